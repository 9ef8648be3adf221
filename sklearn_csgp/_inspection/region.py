"""Whether points lie in the region of an emulator's runs."""

import numpy as np

from .._data.frames import evenly_thinned
from .._data.labels import listed
from .._data.validation import input_names
from .._runtime.remarks import remark
from .._typing import Floats
from .input_table import InputTable

# A point may lie this / n spans past the runs. One in 20 designs of n uniform runs ends further
# than that from its bound.
_SPACINGS = 3
# The ellipsoid is this many times as wide as the furthest run needs, which takes in the corners of
# a box that the runs fill.
_RADII = 1.5
_FLAT = 1e-10  # the runs do not vary along an axis with less than this share of the most variance
_OFF_THE_PLANE = 1e-3  # how far a point may lie along such axes, in spans
_MOST_OUTSIDE = 0.05  # the share of a distribution that may lie beyond the runs without a warning
_MOST_CHECKED = 4096  # rows that are compared with the region of the runs


def warn_if_outside(
    inputs: InputTable, rows: Floats, what: str = "the inputs", most: float = _MOST_OUTSIDE
) -> None:
    """Warn if more than the share `most` of the rows lie outside the region of the runs."""
    share, where = beyond_the_runs(inputs, evenly_thinned(rows, _MOST_CHECKED))
    if share > most:
        remark(
            f"The answer rests on points outside the region of the runs: {share:.0%} of {what} "
            f"lie {where}. The emulator extrapolates there, so the interval may be too "
            "narrow. Add runs there, and refit."
        )


def beyond_the_runs(inputs: InputTable, rows: Floats) -> tuple[float, str]:
    """The share of these rows of numbers that lie outside the region, and words for where.

    The region is the runs' box, cut by the ellipsoid of their covariance, since correlated runs
    leave the corners of their box empty.
    """
    model, points = inputs.final_step(rows)
    runs, points = model.training_.X, InputTable.of(model, points).numbers(points)
    runs = np.where(np.isnan(runs), model.training_.fills, runs)
    points = np.where(np.isnan(points), np.median(runs, axis=0), points)
    used = ~model.is_categorical_ & (np.ptp(runs, axis=0) > 0)
    if not used.any():
        return 0.0, ""
    low, spans = runs[:, used].min(axis=0), np.ptp(runs[:, used], axis=0)
    runs, points = np.unique((runs[:, used] - low) / spans, axis=0), (points[:, used] - low) / spans
    is_past = np.abs(points - 1 / 2) > 1 / 2 + _SPACINGS / len(runs)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(runs.T)))
    kept = variances > _FLAT * variances[-1]
    of_runs, of_points = (
        np.linalg.norm((X - runs.mean(axis=0)) @ (axes[:, kept] / np.sqrt(variances[kept])), axis=1)
        for X in (runs, points)
    )
    is_outside = is_past.any(axis=1) | (of_points > _RADII * of_runs.max())
    if len(runs) > 2 * runs.shape[1]:  # enough to show an exact relation, such as a sum of one
        off = (points - runs.mean(axis=0)) @ axes[:, ~kept]
        is_outside |= np.linalg.norm(off, axis=1) > _OFF_THE_PLANE
    names = input_names(model)[used][is_past.any(axis=0)].tolist()
    where = f"past their span in {listed(names)}" if names else "in combinations that none has"
    return float(is_outside.mean()), where
