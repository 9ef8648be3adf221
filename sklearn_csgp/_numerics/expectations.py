"""Expectations of functions of normal variables, by the trapezoidal rule.

It converges as fast as Gauss's on a smooth function, and does better on one with a kink.
"""

from collections.abc import Callable
from math import factorial

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import expit, ndtr, softmax

from .._typing import Floats

_Z = np.linspace(-7, 7, 113)  # the nodes, for a standard normal variable
_WEIGHTS = softmax(-(_Z**2) / 2)
_ORDERS = 16  # the highest order of a Hermite polynomial
_LOGISTIC = np.linspace(-36, 36, 121)  # the nodes for a logistic variable
_STEEP = 3.0  # beyond this sd, the logistic function is nearly a step between the normal nodes
_NUMBERS_AT_ONCE = 2**18

Function = Callable[[Floats], Floats]


def normal_mean(function: Function, mean: Floats, std: Floats) -> Floats:
    """The function's mean. It must take arrays that have one more axis than `mean`, in front."""
    return _sums(function, mean, std, _WEIGHTS[None])[0]


def normal_moments(function: Function, mean: Floats, std: Floats) -> tuple[Floats, Floats]:
    """The function's mean and std, summed about its value at `mean` so that nothing cancels."""
    median = function(mean)
    shift = normal_mean(lambda x: function(x) - median, mean, std)
    variance = normal_mean(lambda x: (function(x) - median - shift) ** 2, mean, std)
    return median + shift, np.sqrt(variance)


def hermite_coefficients(function: Function, mean: Floats, std: Floats) -> Floats:
    """The function's coefficients in the orthonormal Hermite polynomials, from order 1 on."""
    norms = np.sqrt([float(factorial(k)) for k in range(_ORDERS + 1)])
    weights, median = (hermevander(_Z, _ORDERS) / norms).T[1:] * _WEIGHTS, function(mean)
    return _sums(lambda x: function(x) - median, mean, std, weights)


def logistic_mean(mean: Floats, std: Floats) -> Floats:
    """The mean of the logistic function of a normal variable.

    It is also the chance of exceeding a logistic variable, so a large std integrates over that one.
    """
    out, is_steep = normal_mean(expit, mean, std), std > _STEEP
    weights, mean, std = expit(_LOGISTIC) * expit(-_LOGISTIC), mean[is_steep], std[is_steep]
    passes = (w * ndtr((mean - x) / std) for w, x in zip(weights, _LOGISTIC, strict=True))
    if is_steep.any():
        out[is_steep] = sum(passes) / weights.sum()
    return out


def _sums(function: Function, mean: Floats, std: Floats, weights: Floats) -> Floats:
    out = np.zeros((len(weights), *mean.shape))
    count = max(1, _NUMBERS_AT_ONCE // max(mean.size, 1))
    for start in range(0, len(_Z), count):
        nodes = slice(start, start + count)
        values = function(mean + np.multiply.outer(_Z[nodes], std))
        out += np.tensordot(weights[:, nodes], values, 1)
    return out
