"""The compact correlation functions (1 - u)^m p(u), for a cubic p, in compiled form.

u is the distance t, or t^(3/2). These cover Wendland's functions and the usual truncated powers.
"""

from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from .._runtime.compilation import compiled, compiled_part
from .._typing import Floats

LARGEST_EXPONENT = 7  # `_power` reads three bits of m
_TINY = 1e-100  # keeps a slope over its distance finite


@cache
def coefficients(exponent: int, cubic: tuple[int, ...], has_root: bool = False) -> Floats:
    """Pack a function into the vector that `evaluate_cubic` takes.

    It holds whether u is t^(3/2), then m, then p, and last the cubic q for which the slope in u is
    (1 - u)^(m - 1) q.
    """
    slope = polynomial.polymul([1, -1], polynomial.polyder(cubic))
    q = [*polynomial.polysub(slope, np.multiply(exponent, cubic)), 0, 0, 0]
    return np.array([has_root, exponent, *cubic, *q[:4]], float)


def damped_cubic(t: Floats, function: Floats, derivative: bool = False) -> Floats:
    """Evaluate the `function` from `coefficients`, or its derivative, at distances of any shape."""
    values = np.array(t, float).ravel()
    slopes = np.empty(values.size * derivative)
    evaluate_cubic(function, values, slopes, False)
    return (slopes if derivative else values).reshape(np.shape(t))


@compiled
def evaluate_cubic(function: Floats, values: Floats, slopes: Floats, over_distance: bool) -> None:
    """Turn distances into values in place. Fill the `slopes` too, unless they are empty."""
    has_root, m = function[0] > 0, int(function[1])
    p0, p1, p2, p3 = function[2], function[3], function[4], function[5]
    q0, q1, q2, q3 = function[6], function[7], function[8], function[9]
    for i in range(len(values) if len(slopes) else 0):
        t = values[i] if values[i] < 1 else 1.0
        root = np.sqrt(t) if has_root else 1.0
        u = t * root
        slope = _power(1 - u, m - 1) * (q0 + u * (q1 + u * (q2 + u * q3)))
        slope *= 1.5 * root if has_root else 1.0
        slopes[i] = slope / (t + _TINY) if over_distance else slope
    for i in range(len(values)):
        t = values[i] if values[i] < 1 else 1.0
        u = t * np.sqrt(t) if has_root else t
        values[i] = _power(1 - u, m) * (p0 + u * (p1 + u * (p2 + u * p3)))


@compiled_part
def _power(base: float, exponent: int) -> float:
    """The power, for an exponent up to `LARGEST_EXPONENT`, in a form that vectorises."""
    square = base * base
    out = (base if exponent & 1 else 1.0) * (square if exponent & 2 else 1.0)
    return out * (square * square if exponent & 4 else 1.0)
