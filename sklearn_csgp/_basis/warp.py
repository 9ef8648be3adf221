"""Increasing functions whose slope is piecewise linear between knots, and constant beyond."""

import numpy as np

from .._utils.threads import chunks
from .._utils.typing import Floats

_ROWS_AT_ONCE = 4096  # their basis stays in cache


def place_knots(x: Floats, count: int) -> Floats:
    """At quantiles of the distinct values, so that ties cannot make two knots meet."""
    levels = np.unique(x)
    if len(levels) < 2:
        return levels[0] + np.linspace(0, 1, count)
    return np.quantile(levels, np.linspace(0, 1, count))


def warp_basis(x: Floats, knots: Floats) -> Floats:
    """The matrix (value, knot) that turns the slopes at the knots into the function at x.

    The function is 0 at the first knot.
    """
    widths = np.diff(knots)
    shares = np.clip((x[:, None] - knots[:-1]) / np.maximum(widths, 1e-300), 0, 1)
    out = np.zeros((len(x), len(knots)))
    out[:, :-1] = widths * (shares - shares**2 / 2)
    out[:, 1:] += widths * shares**2 / 2
    out[:, 0] += np.minimum(x - knots[0], 0)
    out[:, -1] += np.maximum(x - knots[-1], 0)
    return out


def warp(X: Floats, knots: Floats, slopes: Floats) -> Floats:
    """Apply to each column of X the function with that row of knots and of slopes."""
    out = np.empty(X.shape)
    for rows in chunks(len(X), _ROWS_AT_ONCE):
        for k, (own, steepness) in enumerate(zip(knots, slopes, strict=True)):
            out[rows, k] = warp_basis(X[rows, k], own) @ steepness
    return out
