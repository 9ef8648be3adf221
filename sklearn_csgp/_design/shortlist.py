"""Cut many candidates down to a few, without letting one region take all the places."""

import numpy as np

from .._typing import Floats, Ints

_MOST_HALVINGS = 30  # the most times that the box is halved along each input


def shortlisted(points: Floats, scores: Floats, size: int, least_leaders: int) -> Ints:
    """The positions of up to `size` points, from the highest score down.

    Half of the places, and at least `least_leaders`, go to the highest scores overall. The rest go
    to the highest in each region.
    """
    ranked = np.argsort(-scores, kind="stable")
    if len(ranked) <= size:
        return ranked
    n_leaders = max(least_leaders, size // 2)
    is_listed = np.arange(len(ranked)) < n_leaders
    if size > n_leaders:
        regions = _regions(points, size - n_leaders)[ranked]
        is_listed[np.unique(regions, return_index=True)[1]] = True
    is_listed[np.flatnonzero(~is_listed)[: size - is_listed.sum()]] = True
    return ranked[is_listed]


def _regions(points: Floats, most: int) -> Ints:
    """Label the points by cell, halving their box along each input in turn.

    The halving stops before more than `most` cells hold points.
    """
    points = np.where(np.isnan(points), np.nan_to_num(np.fmin.reduce(points)), points)
    low, spans = points.min(axis=0), np.ptp(points, axis=0)
    labels = np.zeros(len(points), int)
    for count in 2 ** np.arange(1, _MOST_HALVINGS + 1):
        for k in np.flatnonzero(spans):
            cells = np.minimum((points[:, k] - low[k]) / spans[k] * count, count - 1)
            halves = 2 * labels + cells.astype(int) % 2
            is_used = np.bincount(halves) > 0
            if is_used.sum() > most:
                return labels
            labels = (np.cumsum(is_used) - 1)[halves]
    return labels
