"""The autoregressive coefficient rho in y = rho m + d, for the emulator m of the level below.

The difference d is a Gaussian process. Its kernel is not yet chosen, so rho is averaged over a grid
of them. It is 0 with probability one half a priori, and otherwise normal.
"""

from itertools import chain

import numpy as np
from scipy.special import softmax

from .._inference.quick import on_a_grid
from .._model.kriging import Kriging
from .._numerics.statistics import LEAST, TINY
from .._typing import Floats
from .missing import patterns

_MOST_RUNS = 200
_ORDERS = (2.5, np.inf)
_RANGES = np.geomspace(0.25, 256, 6)  # in radii of the design; the longest make d a plane
_NUGGETS = np.geomspace(1e-10, 1, 6)


def estimate_coefficients(views: list[Floats], y: Floats, mean: Floats, std: Floats) -> Floats:
    """(2, output): rho, and the sd that its own error adds at a typical new point.

    For each output, from its values, which may be NaN, and the cheaper level's moments there.

    `views` are the runs' inputs in any coordinates in which d may be isotropic.
    """
    order = np.lexsort([*np.nan_to_num(y).T, *views[0].T])
    out = np.zeros((2, y.shape[1]))
    is_there = ~np.isnan(y[order])
    for columns in patterns(is_there):
        rows = order[is_there[:, columns[0]]]
        rows = rows[:: -(-len(rows) // _MOST_RUNS)]
        own, cheap, unsure = (values[np.ix_(rows, columns)] for values in (y, mean, std))
        # In these units a coefficient of 1 would explain all of y, which makes it the prior sd.
        of_own = own.std(axis=0) + LEAST
        of_cheap = np.hypot(cheap.std(axis=0), unsure.mean(axis=0)) + LEAST
        own, cheap = (own - own.mean(axis=0)) / of_own, (cheap - cheap.mean(axis=0)) / of_cheap
        rho, added = _posterior([view[rows] for view in views], own, cheap)
        out[:, columns] = rho * of_own / of_cheap, added * of_own
    return out


def _posterior(views: list[Floats], y: Floats, m: Floats) -> tuple[Floats, Floats]:
    """With the constant and the variance of d integrated out, and rho by Laplace's method."""
    (n, t), evidences, moments = y.shape, [], []
    scaled = (view / (np.sqrt(view.var(axis=0).sum()) + TINY) for view in views)
    for fit in chain(
        *(on_a_grid(X, np.hstack([y, m]), _ORDERS, _RANGES, _NUGGETS) for X in scaled)
    ):
        white_y, white_m = np.hsplit(fit.residuals.white, 2)
        # An error in rho matters as far as d cannot make up for it: by m's held-out errors.
        missed = np.mean(Kriging.of(fit).leave_out(np.arange(n))[0][:, t:] ** 2, axis=0)
        log_volume = fit.log_volume / 2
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
    rho = np.sum(weights * means, axis=0)
    # The mean of the sds, since an unlikely rough kernel would dominate that of the variances.
    return rho, np.sum(weights * np.sqrt((variances + (means - rho) ** 2) * missed), axis=0)
