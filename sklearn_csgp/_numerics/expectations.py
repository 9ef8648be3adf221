"""Expectations of functions of normal variables, by the trapezoidal rule.

It converges as fast as Gauss's on a smooth function, and does better on one with a kink.
"""

from collections.abc import Callable, Iterator
from math import factorial

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import expit, ndtr, softmax

from .._typing import Floats

_Z = np.linspace(-7, 7, 113)
_WEIGHTS = softmax(-(_Z**2) / 2)
_ORDERS = 16  # of Hermite polynomials
_LOGISTIC = np.linspace(-36, 36, 121)  # values of a logistic variable
_STEEP = 3.0  # an sd beside which the logistic function is nearly a step
_NUMBERS_AT_ONCE = 2**18

Function = Callable[[Floats], Floats]


def normal_mean(function: Function, mean: Floats, std: Floats) -> Floats:
    """The function must take arrays that have one more axis than `mean`, in front."""
    return _sums(function, mean, std, _WEIGHTS[None])[0]


def normal_moments(function: Function, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
    """The function's mean and its std. They are summed about its median, so nothing cancels."""
    median = function(mean)
    shift = normal_mean(lambda x: function(x) - median, mean, std)
    return median + shift, np.sqrt(
        normal_mean(lambda x: (function(x) - median - shift) ** 2, mean, std)
    )


def hermite_coefficients(function: Function, mean: Floats, std: Floats) -> Floats:
    """In the orthonormal polynomials of the standardised variable, from the first order."""
    norms = np.sqrt([float(factorial(k)) for k in range(_ORDERS + 1)])
    weights, median = (hermevander(_Z, _ORDERS) / norms).T[1:] * _WEIGHTS, function(mean)
    return _sums(lambda x: function(x) - median, mean, std, weights)


def logistic_mean(mean: Floats, std: Floats) -> Floats:
    """The mean of the logistic function. That is also the chance of passing a logistic variable."""
    out, is_steep = normal_mean(expit, mean, std), std > _STEEP
    weights, mean, std = expit(_LOGISTIC) * expit(-_LOGISTIC), mean[is_steep], std[is_steep]
    passes = (w * ndtr((mean - x) / std) for w, x in zip(weights, _LOGISTIC, strict=True))
    if is_steep.any():
        out[is_steep] = sum(passes) / weights.sum()
    return out


def _sums(function: Function, mean: Floats, std: Floats, weights: Floats) -> Floats:
    out = np.zeros((len(weights), *mean.shape))
    for nodes in _some_nodes(mean.size):
        values = function(mean + np.multiply.outer(_Z[nodes], std))
        out += np.tensordot(weights[:, nodes], values, 1)
    return out


def _some_nodes(size: int) -> Iterator[slice]:
    count = max(1, _NUMBERS_AT_ONCE // max(size, 1))
    return (slice(start, start + count) for start in range(0, len(_Z), count))
