"""Small statistics and numerical tolerances that several layers share."""

import numpy as np
from scipy.special import erf

from .._typing import Floats

TINY = 1e-100  # keeps a ratio or a logarithm finite, and is lost beside any real quantity
LEAST = 1e-300  # replaces TINY in the user's units, in which a real quantity may be very small
JITTERS = (0.0, 1e-10, 1e-8, 1e-6)  # what may be added to the diagonal of a correlation matrix
SMALLEST_PIVOT = 1e-13  # below this a pivot is rounding error
# A log-normal's mean counts the variance of its logarithm only up to this. Beyond it, the mean lies
# in a tail that no run has seen, ever further above the bulk.
_WIDEST_FOR_MEAN = 4.0


def rounding_of(values: Floats) -> Floats:
    """The most by which numbers of this size may differ, and still be the same but for rounding."""
    return 8 * np.spacing(np.abs(values))


def varying(y: Floats) -> np.ndarray:
    """Which columns differ between rows by more than rounding."""
    return np.ptp(y, axis=0) > rounding_of(np.abs(y).max(axis=0))


def winsorised(X: Floats) -> Floats:
    """Clip each column at its 1% and 99% quantiles."""
    return np.clip(X, *np.quantile(X, [0.01, 0.99], axis=0, method="nearest"))


def robust_spread(X: Floats) -> Floats:
    """A standard deviation for each column that a few wild rows cannot inflate; never 0."""
    spreads = winsorised(X).std(axis=0)
    spreads = np.where(spreads > 1e-12 * X.std(axis=0), spreads, X.std(axis=0))
    return np.where(np.ptp(X, axis=0) > 0, spreads, 1.0)


def normal_crps(errors: Floats, std: Floats) -> Floats:
    """The continuous ranked probability score of each normal prediction."""
    z = errors / std
    with np.errstate(over="ignore"):
        bell = np.sqrt(2) * np.exp(-z * z / 2)
    return errors * erf(z / np.sqrt(2)) + std * (bell - 1) / np.sqrt(np.pi)


def log_normal_lift(variance: Floats) -> Floats:
    """The log of a log-normal's mean over its median, given the variance of its logarithm."""
    return np.minimum(variance, _WIDEST_FOR_MEAN) / 2
