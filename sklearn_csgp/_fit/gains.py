"""How much of a cheaper level's emulator m carries over to the next: the gain in y = gain m + d.

The difference d is a Gaussian process. Its kernel is not yet chosen, so the gain is averaged over a
grid of them. It is 0 with probability one half a priori, and otherwise normal.
"""

from itertools import product

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import softmax

from .._utils.statistics import LEAST, TINY
from .._utils.typing import Floats
from ..kernels import Matern

_MOST_RUNS = 300
_RANGES = np.geomspace(0.25, 256, 6)  # in radii of the design; the longest make d a plane
_NUGGETS = np.geomspace(1e-10, 1, 6)


def estimate_gains(views: list[Floats], y: Floats, mean: Floats, std: Floats) -> Floats:
    """For each output, from its values, which may be NaN, and the cheaper level's moments there.

    `views` are the runs' inputs in any coordinates in which d may be isotropic.
    """
    order = np.lexsort([*np.nan_to_num(y).T, *views[0].T])
    gains = np.zeros(y.shape[1])
    patterns, labels = np.unique(~np.isnan(y[order]), axis=1, return_inverse=True)
    for label, is_there in enumerate(patterns.T):
        rows, columns = order[is_there], np.flatnonzero(labels.ravel() == label)
        rows = rows[:: -(-len(rows) // _MOST_RUNS)]
        own, cheap, doubt = (values[np.ix_(rows, columns)] for values in (y, mean, std))
        # In these units a gain of 1 would explain all of y, which makes it the prior sd.
        of_own = own.std(axis=0) + LEAST
        of_cheap = np.hypot(cheap.std(axis=0), doubt.mean(axis=0)) + LEAST
        own, cheap = (own - own.mean(axis=0)) / of_own, (cheap - cheap.mean(axis=0)) / of_cheap
        found = _posterior_mean([view[rows] for view in views], own, cheap)
        gains[columns] = found * of_own / of_cheap
    return gains


def _posterior_mean(views: list[Floats], y: Floats, m: Floats) -> Floats:
    """With the constant and the variance of d integrated out, and the gain by Laplace's method."""
    n, evidences, means = len(y), [], []
    for view, length, nugget in product(views, _RANGES, _NUGGETS):
        points = view / (length * np.sqrt(view.var(axis=0).sum()) + TINY)
        root = np.linalg.cholesky(Matern()(cdist(points, points)) + nugget * np.eye(n))
        one, *both = (solve_triangular(root, v, lower=True) for v in (np.ones((n, 1)), y, m))
        white_y, white_m = (v - one * (one.T @ v) / (one.T @ one) for v in both)
        log_volume = np.log(np.diagonal(root)).sum() + np.log(np.linalg.norm(one))

        size = np.sum(white_m**2, axis=0) + TINY
        best = np.sum(white_m * white_y, axis=0) / size
        without, left = (np.sum(v**2, axis=0) + TINY for v in (white_y, white_y - best * white_m))
        error = left / ((n - 2) * size)  # the variance of `best`
        occam = (np.log1p(1 / error) + best**2 / (1 + error)) / 2
        evidences += [
            -log_volume - (n - 1) / 2 * np.log(without),
            -log_volume - (n - 1) / 2 * np.log(left) - occam,
        ]
        means += [np.zeros(len(best)), best / (1 + error)]
    return np.sum(softmax(evidences, axis=0) * means, axis=0)
