"""Pareto fronts, and the region that they leave undominated. Every objective is to be low."""

import numpy as np

from .._numerics.statistics import LEAST
from .._typing import Floats

_MARGIN = 0.1  # the reference point lies beyond the front's worst values by this share of its span
_LEAST_TRADE = 0.02  # an end of the front counts only if it gains about this share of what it loses


def is_undominated(values: Floats) -> np.ndarray:
    """A mask of the rows that no other dominates. Of equal rows, only the first counts."""
    out, left = np.zeros(len(values), bool), np.lexsort(values.T[::-1])
    while len(left):
        out[left[0]] = True
        left = left[(values[left] < values[left[0]]).any(axis=1)]
    return out


def reference_point(values: Floats) -> Floats:
    """The hypervolume's corner: a little beyond the front's worst values, so that its ends count.

    An end that gains next to nothing at a great loss is left out, by the alpha-domination of Ikeda
    et al. (2001). While the front is one point, the margin is a share of the span of all the rows.
    """
    front = values[is_undominated(values)]
    scaled = (front - front.min(axis=0)) / (np.ptp(front, axis=0) + LEAST)
    front = front[is_undominated(scaled + _LEAST_TRADE * scaled.sum(axis=1, keepdims=True))]
    extent = np.ptp(front, axis=0)
    return front.max(axis=0) + _MARGIN * np.where(extent > 0, extent, np.ptp(values, axis=0))


def undominated_boxes(front: Floats, reference: Floats) -> tuple[Floats, Floats]:
    """The lower and upper corners of disjoint boxes that fill the undominated region.

    That region ends at the reference point.
    """
    low, high = np.full((1, len(reference)), -np.inf), reference[None].copy()
    for point in front[np.argsort(front[:, 0])]:
        is_cut = (point < high).all(axis=1)
        lows, highs = [low[~is_cut]], [high[~is_cut]]
        low, high = low[is_cut], high[is_cut]
        for k, value in enumerate(point):
            below = low[:, k] < value
            lows.append(low[below])
            highs.append(high[below])
            highs[-1][:, k], low[:, k] = value, np.maximum(low[:, k], value)
        low, high = np.vstack(lows), np.vstack(highs)
    return low, high


def hypervolume(values: Floats, reference: Floats) -> float:
    """The volume that these rows dominate, below the reference point."""
    values = values[(values < reference).all(axis=1)]
    if not len(values):
        return 0.0
    low, high = undominated_boxes(values[is_undominated(values)], reference)
    ideal = values.min(axis=0)
    left = np.maximum(high - np.maximum(low, ideal), 0).prod(axis=1).sum()
    return float(np.prod(reference - ideal) - left)
