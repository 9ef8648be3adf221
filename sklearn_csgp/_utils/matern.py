"""The Matérn function and its derivative, in one vectorised pass for the usual orders."""

from functools import cache
from math import factorial, log

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import gamma, kv

from .threads import compiled
from .typing import Floats

_HALF_INTEGERS = (0.5, 1.5, 2.5, 3.5, 4.5)
_LARGEST_EXPONENT = 100.0  # keeps products of many values clear of slow subnormal numbers
_LOG_2 = log(2)
# Taylor's series of exp: exact to rounding within log(2) / 2 of zero.
_SERIES = tuple(1 / factorial(k) for k in range(13))


def matern(t: Floats, nu: float, derivative: bool = False) -> Floats:
    """At distances t, in length scales."""
    flat = np.ascontiguousarray(t, dtype=float).ravel()
    if nu == np.inf:
        out = _gaussian(flat, derivative)
    elif nu in _HALF_INTEGERS:
        out = _damped_quartic(flat, np.sqrt(2 * nu), *_coefficients(nu, derivative))
    else:
        out = _by_bessel(flat, nu, derivative)
    return out.reshape(np.shape(t))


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
def _decay(s: float) -> float:
    """exp(-s) for s >= 0, without the library call that would stop a loop from vectorising."""
    halvings = np.int32(s * (1 / _LOG_2) + 0.5)
    x, c = halvings * _LOG_2 - s, _SERIES
    # Estrin's scheme: its products do not wait for each other, as Horner's would.
    x2 = x * x
    x4 = x2 * x2
    low = c[0] + c[1] * x + x2 * (c[2] + c[3] * x)
    middle = c[4] + c[5] * x + x2 * (c[6] + c[7] * x)
    high = c[8] + c[9] * x + x2 * (c[10] + c[11] * x) + x4 * c[12]
    total = low + x4 * (middle + x4 * high)
    return total * np.int64((1023 - np.int64(halvings)) << 52).view(np.float64)


@compiled
def _damped_quartic(
    t: Floats, rate: float, c0: float, c1: float, c2: float, c3: float, c4: float
) -> Floats:
    out = np.empty(t.size)
    for i in range(t.size):
        s = min(rate * t[i], _LARGEST_EXPONENT)
        out[i] = _decay(s) * (c0 + s * (c1 + s * (c2 + s * (c3 + s * c4))))
    return out


@compiled
def _gaussian(t: Floats, derivative: bool) -> Floats:
    out = np.empty(t.size)
    for i in range(t.size):
        out[i] = _decay(min(t[i] * t[i] / 2, _LARGEST_EXPONENT)) * (-t[i] if derivative else 1.0)
    return out


@compiled
def sum_series(series: Floats, squares: Floats, values: Floats, rates: Floats) -> None:
    """Fill in a sum of Matérn functions of squared distances, and each slope over its distance.

    A row of `series` holds 1 (or 0 for a Gaussian), the rate of decay, and then the quartics
    of the value and of the slope. `rates` may be empty.
    """
    values[:], rates[:] = 0.0, 0.0
    for row in series:
        is_damped, rate, c0, c1, c2, c3, c4, d0, d1, d2, d3, d4 = row
        if not is_damped:
            for i in range(squares.size):
                values[i] += c0 * _decay(min(rate * rate / 2 * squares[i], _LARGEST_EXPONENT))
            for i in range(rates.size):
                exponent = min(rate * rate / 2 * squares[i], _LARGEST_EXPONENT)
                rates[i] -= c0 * rate * rate * _decay(exponent)
        elif rates.size:
            for i in range(squares.size):
                t = np.sqrt(squares[i])
                s = min(rate * t, _LARGEST_EXPONENT)
                decay = _decay(s)
                values[i] += decay * (c0 + s * (c1 + s * (c2 + s * (c3 + s * c4))))
                rates[i] += decay * (d0 + s * (d1 + s * (d2 + s * (d3 + s * d4)))) / (t + 1e-100)
        else:
            for i in range(squares.size):
                s = min(rate * np.sqrt(squares[i]), _LARGEST_EXPONENT)
                values[i] += _decay(s) * (c0 + s * (c1 + s * (c2 + s * (c3 + s * c4))))
