"""Test whether the calibrated model describes the experiments, for the warnings of `calibrate`."""

import numpy as np
from scipy import stats
from scipy.linalg import orth, solve_triangular

from .._numerics.statistics import TINY
from .._typing import Floats
from .emulator_error import Simulator
from .history_matching import as_deviates
from .parameters import Parameters
from .residuals import Residuals

_STEP = 0.1  # of the emulator's finite differences, in posterior sds
_RANGE = 0.5  # of the smooth patterns that are sought, in spans
_N_PATTERNS = (1, 2, 4, 8, 16)  # the test is made with each of these numbers of patterns
_NEGLIGIBLE = 1e-9  # a pattern with less than this share of the total variance is not used
# Replicates scatter too widely if the p value is below the first, and the ratio of sds above the
# second.
_SIGNIFICANCE, _TOO_WIDE = 1e-4, 1.5


def implausibilities(residuals: Residuals, mean: Floats, std: Floats, given: Parameters) -> Floats:
    """Each draw's misfit, as a number of sds."""
    squares = residuals.forms(residuals.coordinates(mean), residuals.sizes(std), given.strict)[0]
    return as_deviates(squares, len(residuals))


def pattern_p_value(
    residuals: Residuals, simulator: Simulator, draws: Floats, best: int, given: Parameters
) -> float:
    """The p value of Neyman's smooth test, for the residuals at the `best` of the draws.

    It asks whether too much of them lies along the first few smooth functions of the controls and
    of the positions on the curves. Whatever a change of the inputs could remove is left out.
    """
    given, m = given[[best]].strict, residuals.n_leading
    free = np.flatnonzero(np.nan_to_num(np.ptp(draws, axis=0)))
    towards = np.where(draws[best] > draws.mean(axis=0), -_STEP, _STEP) * draws.std(axis=0)
    points = np.tile(draws[best], (len(free) + 1, 1))
    points[np.arange(len(free)) + 1, free] += towards[free]
    mean, std = simulator.moments(points, residuals.settings)
    covariance = residuals.covariance(residuals.sizes(std[:1]), given)
    root, z = np.linalg.cholesky(covariance.lead[0]), residuals.coordinates(mean).T
    white = np.vstack(
        [solve_triangular(root, z[:m], lower=True), z[m:] / np.sqrt(covariance.rest.T)]
    )
    slopes = white[:, 1:] - white[:, :1]
    tangents = orth(slopes / (np.linalg.norm(slopes, axis=0) + TINY))

    def beyond_the_inputs(columns: Floats) -> Floats:
        return columns - tangents @ (tangents.T @ columns)

    n_controls = len(simulator.controls.places)
    ranges = np.full((1, n_controls), _RANGE * np.sqrt(n_controls))
    eigenvalues, axes = np.linalg.eigh(residuals.smooth_covariance(ranges, _RANGE))
    smooth = np.zeros((len(residuals), m))
    smooth[:m] = solve_triangular(root, axes * np.sqrt(np.maximum(eigenvalues, 0)), lower=True)
    patterns, sizes, _ = np.linalg.svd(beyond_the_inputs(smooth), full_matrices=False)
    left, dof = beyond_the_inputs(white[:, 0]), len(residuals) - tangents.shape[1]
    most = min(dof, np.sum(sizes**2 > _NEGLIGIBLE * np.sum(smooth**2)))
    counts = np.unique(np.minimum(_N_PATTERNS, most))
    along = np.append(0, np.cumsum((left @ patterns) ** 2))[counts]
    if given.noise.size:  # a learned noise is estimated from the rest and the replicates
        rest = left @ left - along + np.sum(residuals.scatter / given.noise**2)
        dofs = dof - counts + residuals.scatter_dof.sum()
        p_values = stats.f.sf(along * dofs / (counts * rest + TINY), counts, dofs)
    else:
        p_values = stats.chi2.sf(along, counts)
    return float(len(counts) * np.min(np.nan_to_num(p_values, nan=1.0)))


def excess_scatter(residuals: Residuals) -> float | None:
    """The replicates' sd over that of a given noise, or None unless it is clearly larger."""
    squares, dof = residuals.scatter.sum(), residuals.scatter_dof.sum()
    if residuals.experiments.is_learned or not dof or stats.chi2.sf(squares, dof) > _SIGNIFICANCE:
        return None
    return ratio if (ratio := float(np.sqrt(squares / dof))) > _TOO_WIDE else None
