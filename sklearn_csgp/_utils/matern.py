"""The Matérn function and its derivative, in one vectorised pass for the usual orders."""

from functools import cache, lru_cache
from math import factorial, log
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import gamma, kv

from .compilation import compiled, compiled_part
from .lanes import LANES, ROUNDER, everywhere, halved, load, minimum, store
from .typing import Floats

_HALF_INTEGERS = (0.5, 1.5, 2.5, 3.5, 4.5)
_LARGEST_EXPONENT = 100.0  # keeps products of many values clear of slow subnormal numbers
_SERIES_KEPT = 64
_LOG_2 = log(2)
_TINY = 1e-100  # keeps a slope over its distance finite
# Taylor's series of exp: exact to rounding within log(2) / 2 of zero.
_SERIES = tuple(1 / factorial(k) for k in range(13))


def matern(t: Floats, nu: float, derivative: bool = False) -> Floats:
    """At distances t, in length scales."""
    flat = np.ravel(t)
    if (series := matern_series(nu)) is None:
        return _by_bessel(flat, nu, derivative).reshape(np.shape(t))
    values = np.zeros(-(-flat.size // LANES) * LANES)
    values[: flat.size], rates = flat, np.empty(values.size * derivative)
    sum_series(series, values, rates)
    out = rates[: flat.size] * (flat + _TINY) if derivative else values[: flat.size]
    return out.reshape(np.shape(t))


@lru_cache(maxsize=_SERIES_KEPT)
def matern_series(nu: float, share: float = 1.0, length: float = 1.0) -> Floats | None:
    """`share` times the function of t / `length`, as a row for `sum_series`, if it can be one."""
    if nu == np.inf:
        return np.array([[0.0, 1 / length, share, *np.zeros(9)]])
    if nu not in _HALF_INTEGERS:
        return None
    values, slopes = (np.array(_coefficients(nu, derivative)) for derivative in (False, True))
    return np.array([[1.0, np.sqrt(2 * nu) / length, *share * values, *share * slopes / length]])


@cache
def _coefficients(nu: float, derivative: bool) -> tuple[float, ...]:
    """Of the polynomial in s = sqrt(2 nu) t that multiplies exp(-s), lowest power first."""
    p = int(nu)
    series = Polynomial(
        [
            2**k
            * factorial(p)
            * factorial(2 * p - k)
            / (factorial(2 * p) * factorial(k) * factorial(p - k))
            for k in range(p + 1)
        ]
    )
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
def sum_series(series: Floats, values: Floats, rates: Floats) -> None:
    """Turn rows of distances into a sum of Matérn functions of them, in place.

    `rates`, unless it is empty, gets each slope over its distance. A row of `series` holds 1 (or
    0 for a Gaussian), the rate of decay, and then the quartics of the value and of the slope.
    """
    zero, largest = everywhere(0.0), everywhere(_LARGEST_EXPONENT)
    for i in range(values.size // LANES):
        t, value, slope = load(values, i), zero, zero
        for k in range(len(series)):
            rate = everywhere(series[k, 1])
            if not series[k, 0]:
                exponent = minimum(everywhere(0.5) * rate * rate * t * t, largest)
                bump = everywhere(series[k, 2]) * _decay(exponent)
                value, slope = value + bump, slope - rate * rate * bump
                continue
            s = minimum(rate * t, largest)
            decay = _decay(s)
            value += decay * (everywhere(series[k, 2]) + s * _cubic(series, k, 3, s))
            if rates.size:
                slope += decay * rate * _cubic(series, k, 8, s)
                if series[k, 7]:  # only a kernel with a cusp needs the slow division
                    slope += decay * everywhere(series[k, 7]) / (t + everywhere(_TINY))
        store(values, i, value)
        if rates.size:
            store(rates, i, slope)


@compiled_part
def _cubic(series: Floats, k: int, first: int, s: Any) -> Any:
    high = everywhere(series[k, first + 2]) + s * everywhere(series[k, first + 3])
    return everywhere(series[k, first]) + s * (everywhere(series[k, first + 1]) + s * high)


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
def _line(level: float, slope: float, x: Any) -> Any:
    return everywhere(level) + everywhere(slope) * x
