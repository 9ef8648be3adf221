"""Which candidates have been run already."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._predict.points import Points

_SAME_POINT = 1e-7  # of the inputs' spans, so that single precision hides no repeat


def would_repeat(model: Any, points: Any) -> np.ndarray:
    """A mask of those that would only repeat a run of the highest level, or one that failed.

    A fit may take a hard function for a noisy one, and ask for the same run again and again. So
    a repeat counts as new only if replicates or a known variance show that there is noise.
    """
    inputs, ledger = model._check(points), model._ledger
    states = [one._predictor.state for one in model.estimators_]
    if any(state.runs.scatter.any() or np.any(state.noise) for state in states):
        return np.zeros(len(inputs), bool)
    maps, runs = model._predictor.maps, states[0].runs.without_slopes.X
    others = ledger.inputs
    if ledger.fidelity is not None:
        others = others[ledger.fidelity == ledger.levels[-1]]
    if len(others):
        runs = np.vstack([runs, Points.through(maps, others).X])
    X = Points.through(maps, inputs).X
    return np.isfinite(KDTree(runs).query(X, p=np.inf, distance_upper_bound=_SAME_POINT)[0])
