"""Which candidates have been run already, and which lie where runs failed."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._data.replicates import SAME_OUTPUT
from .._data.sites import first_alike
from .._inspection.coordinates import scaled
from .._typing import Floats, Ints

_SAFE_ENOUGH = 0.75
_SAME_POINT = 1e-7  # of the inputs' spans, so that single precision hides no repeat


def likely_to_finish(model: Any, points: Any, fewest: int) -> Ints:
    """The bar follows the safest candidate, since runs may also fail at random."""
    chances = 1 - model.predict_failure(points)
    bar = min(_SAFE_ENOUGH * chances.max(), np.sort(chances)[-fewest])
    return np.flatnonzero(chances >= bar)


def would_repeat(model: Any, numbers: Floats) -> np.ndarray:
    """A mask of those that would only repeat a run of the highest level, or one that failed.

    A fit may take a hard function for a noisy one, and ask for the same run again and again. So
    a repeat counts as new only if replicates or a known variance show that there is noise.
    """
    rows = model.training_
    is_top = slice(None) if rows.fidelity is None else rows.fidelity == rows.fidelity.max()
    runs, y = rows.X[is_top], rows.y.reshape(len(rows.y), -1)
    y[model.outliers_] = np.nan
    y = y[is_top]
    scatter = np.abs(y - y[first_alike(runs)]) > SAME_OUTPUT * (
        np.fmax.reduce(y) - np.fmin.reduce(y)
    )
    if model.likelihood != "gaussian":
        return np.zeros(len(numbers), bool)
    if scatter.any() or (
        rows.noise_variance is not None and np.any(rows.noise_variance[is_top] > 0)
    ):
        return np.zeros(len(numbers), bool)
    tree = KDTree(scaled(model, runs))
    return np.isfinite(
        tree.query(scaled(model, numbers), p=np.inf, distance_upper_bound=_SAME_POINT)[0]
    )
