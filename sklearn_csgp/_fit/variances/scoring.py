"""Score how well the variance factors s^2 and h suit a set of held-out residuals.

Throughout, `logs` holds log s^2 and log h at m sites, with the shape (2, m, t or 1).
"""

import numpy as np

from ..._emulator.variance_model import Factors
from ..._model.validation import Residuals
from ..._numerics.statistics import TINY
from ..._typing import Floats

TAILS = 6.0  # errors are scored as Student's t with these degrees of freedom, against outliers
_OFFSETS = np.linspace(-0.6, 0.9, 6)  # the shifts of both log variances that a score tries
_COPIES = 1e-20  # a scatter this small comes from rows that were copied, and says nothing of noise


def variances(residuals: Residuals, logs: Floats) -> tuple[Floats, Floats]:
    """Return the variances of the errors, and those of one row's noise."""
    factors, nugget, known = Factors(*np.exp(logs)), residuals.nugget, residuals.known + TINY
    of_errors = factors.variance(residuals.latent, nugget, known, residuals.counts)
    return of_errors, factors.row_noise(nugget, known)


def repeats(residuals: Residuals) -> Floats:
    """The degrees of freedom (m, 1) in the scatter of each site's replicates."""
    return (residuals.counts - 1.0) * (residuals.scatter.max(axis=1, keepdims=True) > _COPIES)


def noise_share(residuals: Residuals) -> float:
    """The nugget's share in the variance of a new row, as a median over the sites."""
    total = residuals.latent[:, None] + residuals.nugget + residuals.known + TINY
    return float(np.median(residuals.nugget / total))


def log_densities(residuals: Residuals, logs: Floats) -> Floats:
    """Each site's log density, less a constant, at the best overall size of the factors."""
    dof, at_offsets = repeats(residuals), []
    for offset in _OFFSETS:
        of_errors, in_rows = variances(residuals, logs + offset)
        between = _log_t(residuals.errors**2, of_errors, 1.0)
        at_offsets.append(
            np.mean(between + (dof > 0) * _log_t(residuals.scatter, in_rows, dof), axis=1)
        )
    return max(at_offsets, key=np.sum)


def is_clear(gains: Floats, standard_errors: float, least: float = 0.0) -> bool:
    """A paired test of whether the sites' mean gain passes `least`, and so many standard errors."""
    return bool(gains.mean() > max(least, standard_errors * gains.std() / np.sqrt(len(gains))))


def error_gains(old: Residuals, new: Residuals, logs: Floats) -> Floats:
    """How much smaller each site's new errors are, in the stds that the factors give the old."""
    return np.mean(
        (np.abs(old.errors) - np.abs(new.errors)) / np.sqrt(variances(old, logs)[0]), axis=1
    )


def t_divisor(count: Floats | float) -> Floats:
    """The divisor with which a fitted t recovers about the variance of `count` normal errors."""
    return TAILS - 2 / np.maximum(count, 1)


def _log_t(squares: Floats, variance: Floats, count: Floats | float) -> Floats:
    """The log density of `count` errors with this sum of squares, under one multivariate t."""
    misfit = np.log1p(squares / (t_divisor(count) * variance))
    return -(count * np.log(variance) + (TAILS + count) * misfit) / 2
