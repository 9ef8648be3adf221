"""The Matérn function and its derivative, in one vectorised pass for the usual orders."""

from functools import cache, lru_cache
from math import comb, factorial, log, perm
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import gamma, kv

from .._runtime.compilation import compiled, compiled_part
from .._runtime.lanes import LANES, ROUNDER, everywhere, halved, load, minimum, sqrt, store
from .._typing import Floats

_HALF_INTEGERS = (0.5, 1.5, 2.5, 3.5, 4.5)
_LARGEST_EXPONENT = 100.0  # keeps products of many values clear of slow subnormal numbers
_SERIES_KEPT = 64
# The values of `are_squared`. For Python's True and False, numba would compile a version each.
SQUARED, PLAIN = np.True_, np.False_
_LOG_2 = log(2)
_TINY = 1e-100  # keeps a slope over its distance finite
# Taylor's series of exp: exact to rounding within log(2) / 2 of zero.
_SERIES = tuple(1 / factorial(k) for k in range(13))


def matern(t: Floats, nu: float, derivative: bool = False) -> Floats:
    """The Matérn correlation of order nu, or its derivative, at distances t in length scales."""
    flat = np.ravel(t)
    if (series := matern_series(nu)) is None:
        return _by_bessel(flat, nu, derivative).reshape(np.shape(t))
    values = np.zeros(-(-flat.size // LANES) * LANES)
    values[: flat.size], rates = flat, np.empty(values.size * derivative)
    sum_series(series, values, rates, PLAIN)
    out = rates[: flat.size] * (flat + _TINY) if derivative else values[: flat.size]
    return out.reshape(np.shape(t))


@lru_cache(maxsize=_SERIES_KEPT)
def matern_series(nu: float, share: float = 1.0, length: float = 1.0) -> Floats | None:
    """`share` times the function of t / `length`, as a row for `sum_series`.

    It is None unless the order is one of the usual half-integers, or infinite.
    """
    if nu == np.inf:
        return np.array([[0.0, 1 / length, share, *np.zeros(5), -share / length, *np.zeros(3)]])
    if nu not in _HALF_INTEGERS:
        return None
    values, slopes = (np.array(_coefficients(nu, derivative)) for derivative in (False, True))
    return np.array([[1.0, np.sqrt(2 * nu) / length, *share * values, *share * slopes / length]])


@cache
def _coefficients(nu: float, derivative: bool) -> tuple[float, ...]:
    """The polynomial in s = sqrt(2 nu) t that multiplies exp(-s), lowest power first."""
    p = int(nu)
    series = Polynomial([2**k * comb(p, k) / perm(2 * p, k) for k in range(p + 1)])
    if derivative:
        series = np.sqrt(2 * nu) * (series.deriv() - series)
    return tuple(np.pad(series.coef, (0, 5 - len(series.coef))).tolist())


def _by_bessel(t: Floats, nu: float, derivative: bool) -> Floats:
    s = np.clip(np.sqrt(2 * nu) * t, 1e-14, _LARGEST_EXPONENT)
    scaled = 2 ** (1 - nu) / gamma(nu) * s**nu
    if derivative:
        return -np.sqrt(2 * nu) * scaled * kv(nu - 1, s)
    return np.where(t > 0, scaled * kv(nu, s), 1.0)


@compiled
def sum_series(series: Floats, values: Floats, rates: Floats, are_squared: bool) -> None:
    """Turn rows of distances, or of their squares, into a sum of Matérn functions, in place.

    `rates`, unless it is empty, gets each slope over its distance. A row of `series` holds 1 (or
    0 for a Gaussian), the rate of decay, and then the quartics of the value and of the slope.
    There are one or two rows. Each square root is begun a step early, to be ready when needed.
    """
    count = len(values) // LANES
    if not count:
        return
    first, last = _term(series[0]), _term(series[-1])
    has_two, wants_rates = len(series) > 1, len(rates) > 0
    root = sqrt(load(values, 0))
    for i in range(count):
        t = root if are_squared else load(values, i)
        if are_squared and i + 1 < count:
            root = sqrt(load(values, i + 1))
        value, rate = _evaluate(first, t, wants_rates)
        if has_two:
            more, its_rate = _evaluate(last, t, wants_rates)
            value, rate = value + more, rate + its_rate
        store(values, i, value)
        if wants_rates:
            store(rates, i, rate)


@compiled_part
def _term(r: Floats) -> tuple[float, ...]:
    """A row of `series` as a tuple, which the compiler need not read again after each store."""
    return r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9], r[10], r[11]


@compiled_part
def _evaluate(term: tuple[float, ...], t: Any, wants_rate: bool) -> tuple[Any, Any]:
    is_matern, speed, c0, c1, c2, c3, c4, d0, d1, d2, d3, d4 = term
    s = everywhere(speed) * t
    s = minimum(s if is_matern else everywhere(0.5) * s * s, everywhere(_LARGEST_EXPONENT))
    decay, square = _decay(s), s * s
    value = rate = decay * (
        _line(c0, c1, s) + square * (_line(c2, c3, s) + square * everywhere(c4))
    )
    if wants_rate:
        rate = decay * everywhere(speed) * (_line(d1, d2, s) + square * _line(d3, d4, s))
        if d0:  # only a kernel with a cusp needs the slow division
            rate += decay * everywhere(d0) / (t + everywhere(_TINY))
    return value, rate


@compiled_part
def _decay(s: Any) -> Any:
    """exp(-s) for s >= 0, by Estrin's scheme: its products do not wait for each other."""
    halvings = s * everywhere(1 / _LOG_2) + everywhere(ROUNDER)
    x, c = (halvings - everywhere(ROUNDER)) * everywhere(_LOG_2) - s, _SERIES
    x2 = x * x
    x4 = x2 * x2
    low = _line(c[0], c[1], x) + x2 * _line(c[2], c[3], x)
    middle = _line(c[4], c[5], x) + x2 * _line(c[6], c[7], x)
    high = _line(c[8], c[9], x) + x2 * _line(c[10], c[11], x) + x4 * everywhere(c[12])
    return halved(low + x4 * (middle + x4 * high), halvings)


@compiled_part
def _line(intercept: float, slope: float, x: Any) -> Any:
    return everywhere(intercept) + everywhere(slope) * x
