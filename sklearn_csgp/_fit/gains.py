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
from .missing import patterns

_MOST_RUNS = 200
_KERNELS = Matern(2.5), Matern(np.inf)
_RANGES = np.geomspace(0.25, 256, 6)  # in radii of the design; the longest make d a plane
_NUGGETS = np.geomspace(1e-10, 1, 6)


def estimate_gains(views: list[Floats], y: Floats, mean: Floats, std: Floats) -> Floats:
    """(2, output): the gain, and the sd that its own error adds at a typical new point.

    For each output, from its values, which may be NaN, and the cheaper level's moments there.

    `views` are the runs' inputs in any coordinates in which d may be isotropic.
    """
    order = np.lexsort([*np.nan_to_num(y).T, *views[0].T])
    gains = np.zeros((2, y.shape[1]))
    is_there = ~np.isnan(y[order])
    for columns in patterns(is_there):
        rows = order[is_there[:, columns[0]]]
        rows = rows[:: -(-len(rows) // _MOST_RUNS)]
        own, cheap, unsure = (values[np.ix_(rows, columns)] for values in (y, mean, std))
        # In these units a gain of 1 would explain all of y, which makes it the prior sd.
        of_own = own.std(axis=0) + LEAST
        of_cheap = np.hypot(cheap.std(axis=0), unsure.mean(axis=0)) + LEAST
        own, cheap = (own - own.mean(axis=0)) / of_own, (cheap - cheap.mean(axis=0)) / of_cheap
        gain, added = _posterior([view[rows] for view in views], own, cheap)
        gains[:, columns] = gain * of_own / of_cheap, added * of_own
    return gains


def _posterior(views: list[Floats], y: Floats, m: Floats) -> tuple[Floats, Floats]:
    """With the constant and the variance of d integrated out, and the gain by Laplace's method."""
    n, evidences, moments = len(y), [], []
    for kernel, view, length, nugget in product(_KERNELS, views, _RANGES, _NUGGETS):
        points = view / (length * np.sqrt(view.var(axis=0).sum()) + TINY)
        root = np.linalg.cholesky(kernel(cdist(points, points)) + nugget * np.eye(n))
        whitening = solve_triangular(root, np.eye(n), lower=True)
        one = whitening.sum(axis=1, keepdims=True)
        whitening -= one * (one.T @ whitening) / (one.T @ one)
        white_y, white_m = whitening @ y, whitening @ m
        # An error in the gain matters as far as d cannot make up for it: by m's held-out errors.
        missed = np.mean(
            (whitening.T @ white_m / np.sum(whitening**2, axis=0)[:, None]) ** 2, axis=0
        )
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
        moments += [[0 * best, 0 * best, missed], [best / (1 + error), error / (1 + error), missed]]
    weights, (means, variances, missed) = softmax(evidences, axis=0), np.swapaxes(moments, 0, 1)
    gain = np.sum(weights * means, axis=0)
    # The mean of the sds, since an unlikely rough kernel would dominate that of the variances.
    return gain, np.sum(weights * np.sqrt((variances + (means - gain) ** 2) * missed), axis=0)
