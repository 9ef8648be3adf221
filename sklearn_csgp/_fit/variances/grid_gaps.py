"""How far off a fit may be between the grid values of an input that took few values.

Many rows at L grid values say no more about the curve along that input than L points do. A
likelihood over all rows can still be sure of it: on a grid, an additive function pushes the ranges
far out, and the std collapses. So each gap is judged by a one-input Gaussian process through the
fit's own means at the grid values, and gets whatever variance the fit lacks.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from ..._emulator.discrepancy import LevelGaps
from ..._inference.quick import on_a_grid
from ..._model.kriging import point_moments
from ..._numerics.statistics import SMALLEST_PIVOT
from ..._typing import Floats
from ..selection.grids import MOST_GRID_VALUES, Grid

_PROFILES = 8  # training rows along which each input is swept
# The one-input kernels that are averaged. Their ranges are in spans of the input.
_ORDERS, _N_RANGES, _LONGEST_RANGE = (1.5, 2.5, 4.5, np.inf), 16, 300.0
_JITTER = 2 * SMALLEST_PIVOT
_OPEN_ENDS = ((-np.inf,), (np.inf,))  # for a gap whose parabola does not go on outside the grid
_SAME_VALUE = 1e-6  # a new value within this share of a gap's width of its end does not cut it
_UNSEEN_BEND = 0.35  # of the outputs' sd; two grid values say nothing of how a curve bends
_UNSEEN_TWIST = 0.15  # of the sd across the grid values; three cannot tell a line from an S


def measure_gaps(
    grids: dict[int, Grid], inputs: Floats, moments: Callable[[Floats], tuple[Floats, Floats]]
) -> LevelGaps:
    """The sd that the fit lacks in the middle of each gap. The `inputs` are in random order.

    `moments` gives the fit's means, and its variances without noise, at any inputs.
    """
    gaps, sizes = [], []
    for k, own in grids.items():
        centres = (own.low + own.high) / 2
        places = np.append(centres, (centres[:-1] + centres[1:]) / 2)
        swept = np.tile(inputs[:_PROFILES], (len(places), 1, 1))
        swept[:, :, k] = places[:, None]
        means, variances = (
            values.reshape(*swept.shape[:2], -1)
            for values in moments(swept.reshape(-1, inputs.shape[1]))
        )
        on_grid, between = np.split(means, [len(centres)])
        expected, variance = _interpolate((places - places[0]) / np.ptp(places), on_grid)
        wanted = variance + np.mean((between - expected) ** 2, axis=1)
        if len(centres) == 2:
            wanted += _UNSEEN_BEND**2 * means.any(axis=(0, 1))
        elif len(centres) == 3:
            wanted += _UNSEEN_TWIST**2 * on_grid.var(axis=0).mean(axis=0)
        sizes.append(np.sqrt(np.maximum(wanted - variances[len(centres) :].mean(axis=1), 0)))
        gaps.append(_gaps(k, own))
    return LevelGaps(np.vstack(gaps), np.vstack(sizes))


def split_gaps(gaps: LevelGaps, inputs: Floats) -> LevelGaps:
    """Cut the gaps at the inputs of new runs. Each piece keeps the curvature of its parabola."""
    if not len(gaps.ends):
        return gaps
    each = (
        (gaps.ends[:, 0] == k, np.unique(inputs[:, int(k)])) for k in np.unique(gaps.ends[:, 0])
    )
    parts = [_split(gaps.ends[own], gaps.sds[own], values) for own, values in each]
    return LevelGaps(*map(np.vstack, zip(*parts, strict=True)))


def _split(gaps: Floats, sizes: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Cut one input's gaps at these values. Of many, keep the outermost and the least certain."""
    number, starts, stops, below, above = gaps.T
    # What lies outside the grid is cut like a gap, up to the farthest new value.
    lowest, highest = min(below[0], values[0]), max(above[-1], values[-1])
    spans = [(lowest, below[0], 0), *zip(starts, stops, range(len(gaps)), strict=True)]
    pieces = []
    for start, stop, parent in [*spans, (above[-1], highest, -1)]:
        margin = _SAME_VALUE * (stops[parent] - starts[parent])
        cuts = values[(values > start + margin) & (values < stop - margin)]
        ends = pairwise([start, *cuts, stop])
        pieces += [(left, right, parent) for left, right in ends if right - left > margin]
    left, right, parents = map(np.array, zip(*pieces, strict=True))
    new_sizes = sizes[parents] * ((right - left) / (stops - starts)[parents])[:, None] ** 2
    out = np.column_stack([number[parents], left, right, *np.full((2, len(left)), _OPEN_ENDS)])
    out[0, 3], out[-1, 4] = lowest, highest
    largest = np.argsort(-new_sizes.max(axis=1), kind="stable")[:MOST_GRID_VALUES]
    kept = np.union1d(largest, [0, len(out) - 1])
    return out[kept], new_sizes[kept]


def _gaps(number: int, grid: Grid) -> Floats:
    """The rows of `LevelGaps.ends` for the input of this number.

    Each cluster of values is padded by its own width, so that new points in it lie in no gap.
    """
    widths = grid.high - grid.low
    low, high = grid.low - widths, grid.high + widths
    below, above = np.full((2, len(low) - 1), _OPEN_ENDS)
    below[0], above[-1] = low[0], high[-1]
    return np.column_stack([np.full(len(below), number), high[:-1], low[1:], below, above])


def _interpolate(places: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Krige values (grid value, profile, output) at the first `places` to the other places.

    Return means (gap, profile, output) and variances (gap, output), averaged over the posterior of
    the kernels. The profiles are alike, so together they count as one.
    """
    n, *shape = values.shape
    known, between = np.split(places[:, None], [n])
    ranges = np.geomspace(np.median(np.diff(places[:n])), _LONGEST_RANGE, _N_RANGES)
    log_weights, means, variances = [], [], []
    for fit in on_a_grid(known, (values - values[0]).reshape(n, -1), _ORDERS, ranges, [_JITTER]):
        covariance, squares = fit.parameters.covariance, fit.squares.reshape(shape).mean(axis=0)
        at_gaps = fit.model.solver.index(covariance.ranges)(between, covariance, fit.diagonal)
        mean, variance = point_moments(fit, at_gaps, np.ones(between.shape))
        log_weights.append(-(fit.log_volume + (n - 1) * np.log(squares)) / 2)
        means.append(values[0] + mean.reshape(n - 1, *shape))
        variances.append(np.outer(variance[:, 0] / fit.scale[0], squares / max(1, n - 3)))
    posterior = softmax(log_weights, axis=0)
    mean = np.einsum("kt,kgpt->gpt", posterior, means)
    scatter = np.mean((np.array(means) - mean) ** 2, axis=2)
    # Average the stds, since an unlikely rough kernel would dominate a mean of the variances.
    return mean, np.einsum("kt,kgt->gt", posterior, np.sqrt(variances + scatter)) ** 2
