"""Thin the posterior: choose a few weighted draws that predict like all of them.

The draws are compared by their means and variances at the monitored points.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from .._emulator.mixture import MixtureWeights
from .._numerics.statistics import TINY
from .._typing import Floats

_MOST_PICKS = 128  # steps of herding, each of which adds a draw
# The largest errors that `thin` allows at the monitored points, as shares of the predictive std.
# They leave room for the points that are not monitored.
_MEAN_TOLERANCE = 0.02
_STD_TOLERANCE = 0.007
_NEGLIGIBLE_STD = 1e-9  # of the standardised y: a fit this exact differs between draws by rounding
_TYPICAL_MEAN_ERROR, _TYPICAL_STD_ERROR = 0.04, 0.015  # root mean squares, for `thin_together`


def standardise(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """How each draw (row) moves the mixture's mean and adds to its std, in units of that std."""
    deviations = means - means.mean(axis=0)
    total = np.mean(variances + deviations**2, axis=0)
    total = np.maximum(total, max(1e-6 * total.mean(), _NEGLIGIBLE_STD**2))
    return deviations / np.sqrt(total), variances / (2 * total)


def thin(means: Floats, variances: Floats, most_factors: int) -> MixtureWeights:
    """Reproduce the mixture of all draws (rows) at the monitored points (columns).

    A mean costs a sparse product and a variance costs a factor, so they are thinned apart.
    """
    shifts, widths = standardise(means, variances)
    spreads = shifts**2 / 2 / _STD_TOLERANCE
    for_means = _herd(np.hstack([shifts / _MEAN_TOLERANCE, spreads]), _MOST_PICKS)
    # The variances make up for whatever spread the thinned means miss.
    missed = spreads.mean(axis=0) - for_means @ spreads
    return MixtureWeights(for_means, _herd(widths / _STD_TOLERANCE, most_factors, missed))


def thin_together(means: Floats, variances: Floats, most_factors: int) -> MixtureWeights:
    """As `thin`, where a mean costs as much as a variance, so that one set serves both.

    Kriging from neighbours is itself approximate, so typical errors count, not the largest.
    """
    shifts, widths = standardise(means, variances)
    values = np.hstack(
        [shifts / _TYPICAL_MEAN_ERROR, (widths + shifts**2 / 2) / _TYPICAL_STD_ERROR]
    )
    weights = _herd(values, most_factors, size=lambda errors: np.sqrt(2 * np.mean(errors**2)))
    return MixtureWeights(weights, weights)


def _herd(
    values: Floats,
    most_distinct: int,
    offset: Floats | float = 0.0,
    size: Callable[[Floats], float] = np.max,
) -> Floats:
    """Weights for a few rows, whose weighted mean is within 1 of the mean of all plus `offset`.

    `size` measures that distance. This is kernel herding with the weights fitted anew after each
    pick (Bach et al. 2012).
    """
    errors = values - values.mean(axis=0) - offset
    norms, weights = np.sum(errors**2, axis=1), np.zeros(len(values))
    weights[np.argmin(norms)] = 1
    for _ in range(_MOST_PICKS):
        left, picked = weights @ errors, np.flatnonzero(weights)
        if size(np.abs(left)) <= 1 or len(picked) >= most_distinct:
            break
        # The gains say how much of the remaining error a step towards each row could remove.
        along = errors @ left
        gains = (left @ left - along) / np.sqrt(np.abs(norms - 2 * along + left @ left) + TINY)
        picked = np.append(picked, np.argmax(np.where(weights > 0, -np.inf, gains)))
        # Once normalised, this solution is the best set of weights that sum to 1.
        terms = np.vstack([errors[picked].T / np.linalg.norm(left), np.ones(len(picked))])
        found = nnls(terms, np.arange(len(terms)) == len(left))[0]
        if weights[picked[-1]] or not found[-1]:
            break
        weights[picked] = found / found.sum()
    return weights
