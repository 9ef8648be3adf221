"""How wide intervals must be, to suit held-out residuals."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from ..._emulator.variance_model import Factors
from ..._model.validation import Residuals
from ..._numerics.statistics import TINY
from ..._typing import Floats
from .scoring import repeats

_COVERAGES = np.array([0.5, 0.95])
_WEIGHT_OF_MIDDLE = 0.3  # the 95% interval has the rest, since users judge an interval by its tail
_LEAST_MIDDLE = 0.6  # of the tail's multiple: errors that mostly vanish must not shrink the rest
_SITES_TO_TRUST = 30  # with so many sites, the log of the multiple is shrunk to a half
_DEVIATIONS = 16  # rows that are simulated at each site, if any site has replicates
# The outer sites are this share, with the largest latent variances. The rim begins at their median.
# At so many times that variance, the function's std has risen by up to this factor.
_OUTER_SHARE, _RIM_WIDTH, _RIM_FACTOR = 0.2, 10.0, 2.0
_EASY_SHARE = 0.25  # of the sites of new site groups; the others get the whole of the factor
_LARGEST_LOG_FACTOR, _NEAR_ENOUGH = 20.0, 0.03  # the end and the tolerance of the search for it
_LEAST_RISE = 2.0  # the factor rises over at least this span of the log latent variance


def standardised(residuals: Residuals, factors: Factors) -> Floats:
    """The errors (site, any number) of single new rows, in the stds that the factors give."""
    counts, known = residuals.counts, residuals.known + TINY
    size = _DEVIATIONS if counts.max() > 1 else 1
    deviations = np.random.default_rng(0).standard_normal((size, len(counts), 1))
    errors = residuals.errors + deviations * np.sqrt(residuals.scatter / counts)
    # A row that was copied adds no scatter, and so leaves the noise of the mean.
    variance = factors.variance(
        residuals.latent, residuals.nugget, known, counts / (1 + repeats(residuals))
    )
    return np.hstack(list(errors / np.sqrt(variance)))


def std_multiple(z: Floats) -> float:
    """The multiple of the stds that suits both the 50% and the 95% intervals of the errors z.

    z is standardised, with a row for each site. For normal errors the two intervals agree. For
    heavier tails this misses both by about the same odds.
    """
    middle, tail = np.quantile(np.abs(z), _COVERAGES) / norm.ppf((1 + _COVERAGES) / 2)
    middle = max(middle, _LEAST_MIDDLE * tail)
    wanted = middle**_WEIGHT_OF_MIDDLE * tail ** (1 - _WEIGHT_OF_MIDDLE)
    return float((wanted + 1e-6) ** (len(z) / (len(z) + _SITES_TO_TRUST)))


def at_the_rim(left_out: Residuals, factors: Factors) -> Floats:
    """`Factors.rise`, for points that are more remote than nearly all of the sites.

    Every choice was made where the runs are, and is less sure beyond them. No site can show by how
    much, so the factor is a prior judgement. Stds that are already too wide for the outer sites'
    errors get less of it.
    """
    outer = left_out.latent >= np.quantile(left_out.latent, 1 - _OUTER_SHARE)
    needed = np.sqrt(np.mean(standardised(left_out, factors)[outer] ** 2))
    factor = np.clip(_RIM_FACTOR * needed, 1, _RIM_FACTOR)
    start = np.log(np.quantile(left_out.latent, 1 - _OUTER_SHARE / 2) + TINY)
    return np.array([[start, start + np.log(_RIM_WIDTH)], [0, 2 * np.log(factor)]])


def larger_rise(one: Floats, other: Floats | None) -> Floats:
    """A `Factors.rise` that takes the higher of these two at each corner of either."""
    if other is None:
        return one
    corners = np.union1d(one[0], other[0])
    return np.array([corners, np.maximum(np.interp(corners, *one), np.interp(corners, *other))])


def for_new_groups(
    single: Residuals, grouped: Residuals, factors: Factors, n_groups: int
) -> Floats | None:
    """`Factors.rise`, if sites need wider intervals when their whole site group is held out.

    `grouped` has those residuals, and `single` the ordinary folds'. The same site groups chose the
    model, so they get a standard error to spare.
    """
    near = np.log(np.median(single.latent) + TINY)
    far = np.log(np.quantile(grouped.latent, _EASY_SHARE) + TINY)
    # A model that is too sure of new groups cannot tell them from old ones. Then all are widened.
    near = min(near, far - _LEAST_RISE)

    def rising_to(log_factor: float) -> Floats:
        return np.array([[near, far], [0, log_factor]])

    def shortfall(log_factor: float) -> float:
        widened = replace(factors, rise=rising_to(log_factor))
        return float(np.log(std_multiple(standardised(grouped, widened))) + n_groups**-0.5)

    # The rise cannot widen sites whose latent variance is below `near`. So it aims only at what the
    # largest factor could achieve.
    goal = max(0, shortfall(_LARGEST_LOG_FACTOR) + _NEAR_ENOUGH)
    if shortfall(0) <= goal:
        return None
    return rising_to(
        brentq(lambda x: shortfall(x) - goal, 0, _LARGEST_LOG_FACTOR, xtol=_NEAR_ENOUGH)
    )
