"""What the runs so far say: which points they repeat, which would fail, and which were feasible."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._data.replicates import SAME_OUTPUT
from .._data.sites import first_alike
from .._inspection.coordinates import scaled
from .._numerics.statistics import LEAST
from .._typing import Floats, Ints
from .aim import Aim

_SAFE_ENOUGH = 0.85  # a run's chance to finish should be this share of the safest point's
_BARRIER = 1e200  # multiplies any shortfall from that, so that it outweighs every criterion
_SAME_POINT = 1e-7  # of the inputs' spans, so that single precision hides no repeat


def likely_to_finish(chances: Floats, fewest: int) -> Ints:
    """The positions of the candidates that are safe enough, and of at least the `fewest` safest.

    The threshold is relative to the safest candidate, since runs may also fail at random.
    """
    bar = min(_SAFE_ENOUGH * chances.max(), np.sort(chances)[-fewest])
    return np.flatnonzero(chances >= bar)


def log_weights_of_finishing(chances: Floats, safest: float) -> Floats:
    """The log of each chance to finish, less a barrier if it is not safe enough.

    Where runs fail, no result ever corrects a promising mean, which would outweigh a mere factor.
    """
    shortfall = np.maximum(_SAFE_ENOUGH * safest - chances, 0)
    return np.log(chances + LEAST) - _BARRIER * shortfall


def would_repeat(model: Any, numbers: Floats) -> np.ndarray:
    """A mask of the candidates that only repeat a run of the highest fidelity, failed or not.

    A fit may take a hard function for a noisy one, and ask for the same run again and again. So a
    repeat counts as new only for counts, or if replicates or a known variance show noise.
    """
    rows = model.training_
    is_top = top_fidelity(rows)
    runs, y = rows.X[is_top], rows.y.reshape(len(rows.y), -1)
    y[model.outliers_] = np.nan
    is_noisy = rows.noise_variance is not None and np.any(rows.noise_variance[is_top] > 0)
    if is_noisy or model.likelihood != "gaussian" or scatter_of_repeats(runs, y[is_top]).any():
        return np.zeros(len(numbers), bool)
    return are_among(scaled(model, numbers), scaled(model, runs))


def scatter_of_repeats(runs: Floats, y: Floats) -> np.ndarray:
    """For each output, whether some runs at the same inputs disagree."""
    spans = np.fmax.reduce(y, initial=-np.inf) - np.fmin.reduce(y, initial=np.inf)
    return np.any(np.abs(y - y[first_alike(runs)]) > SAME_OUTPUT * spans, axis=0)


def are_among(points: Floats, runs: Floats) -> np.ndarray:
    """A mask of the points that coincide with some run. Both are in units of each input's span."""
    return np.isfinite(KDTree(runs).query(points, p=np.inf, distance_upper_bound=_SAME_POINT)[0])


def feasible_values(model: Any, aim: Aim) -> Floats:
    """The fitted outputs of the runs of the highest fidelity that met the aim.

    A constraint must hold for the fitted value, and for any observed one. Without objectives the
    result is not needed, and is empty.
    """
    if not aim.objectives:
        return np.empty((0, 0))
    rows = model.training_
    values, y = (one.reshape(len(rows.y), -1) for one in (model.fitted_values(), rows.y))
    is_met = aim.is_met(values) & aim.is_met(np.where(np.isnan(y), values, y)) & ~rows.failed
    is_top = top_fidelity(rows)
    return values[is_top][is_met[is_top]]


def top_fidelity(rows: Any) -> np.ndarray | slice:
    """Index the rows of a regressor's `training_` that are at the highest fidelity."""
    return slice(None) if rows.fidelity is None else rows.fidelity == rows.fidelity.max()
