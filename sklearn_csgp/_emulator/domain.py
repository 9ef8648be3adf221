"""Warn of new points that vary in a way that the training rows never did."""

from collections.abc import Sequence

import numpy as np

from .._covariance.maps import Subset
from .._data.labels import listed
from .._data.replicates import FEWEST_ROWS
from .._data.schema import Column
from .._runtime.remarks import remark
from .._typing import Floats
from .frozen import Emulator, Process
from .link import LevelScales

_ROUNDING = 1e-14  # values with a smaller relative difference are the same
_AWAY = 0.5  # a point is off the grid where a gap's parabola passes this share of its height
# An input that was screened out gets a warning if more than the share `_MANY_ROWS` of the points
# lie over `_FAR_BEYOND` spans outside the runs.
_FAR_BEYOND, _MANY_ROWS = 0.5, 0.1
_OFF_THE_PLANE = 1e-3  # spans by which a point may leave the subspace that holds the runs


def warn_of_rare_levels(emulator: Emulator, X: Floats) -> None:
    """Warn of categories' levels that few runs had, or none. In X, categories are codes."""
    schema, link = emulator.schema, emulator.link
    scaled = schema.embedding.inputs[link.coordinates[0]] if isinstance(link, LevelScales) else None
    for k, (counts, at_top) in emulator.runs_by_level.items():
        column, asked = schema.inputs[k], np.isin(range(len(counts)), X[:, k])

        def named(is_rare: np.ndarray, column: Column = column) -> str:
            levels = [column.levels[j] for j in np.flatnonzero(is_rare.any(axis=1))]
            return f"{listed(levels)} in column {column.label!r}"

        if k == scaled and (few := asked[:, None] & (counts < FEWEST_ROWS)).any():
            remark(
                f"X has levels with too few runs to show their own scale: {named(few)}. The other "
                "levels differ greatly in size, so the prediction and its error bar there are a "
                "guess. Add runs there, and refit."
            )
        if column.is_ordered:
            continue
        if (is_new := asked[:, None] & (at_top == 0)).any():
            outputs = listed(schema.output_names[is_new.any(axis=0)].tolist())
            assumed = "The prediction of that output is that for any new level."
            if emulator.top or emulator.donors:
                assumed = (
                    "The prediction and its error bar assume that it follows the cheaper runs or "
                    "its donor there as closely as it does at the other levels."
                )
            remark(
                f"X has levels never seen in training with the output {outputs}"
                f"{' at the highest fidelity' * bool(emulator.top)}: {named(is_new)}. {assumed} "
                "Add such runs, and refit."
            )
        if (lone := asked[:, None] & (counts == 1)).any() and X.shape[1] > 1:
            remark(
                f"X has levels that only one run had: {named(lone)}. "
                "One run cannot show how the other inputs act there, so the prediction and its "
                "error bar assume that they act as at the other levels. Add runs there, and refit."
            )


def warn_of_unseen(process: Process, inputs: Floats, names: Sequence[str]) -> None:
    """Warn of changes whose effect the runs could not show. `names` are the coordinates' names."""
    if cause := unseen_change(process, inputs, names):
        remark(
            f"{cause}, but not in X. The emulator knows nothing of that change: its predictions "
            "ignore it, and its error bars do not cover it. Add runs that make the change, and "
            "refit."
        )
    warn_of_screened(process, inputs, names)
    if not len(process.gaps.ends):
        return
    numbers = process.gaps.ends[:, 0].astype(int)
    is_away = np.any(np.abs(process.gaps.loadings(inputs)) > _AWAY, axis=0)
    if len(away := numbers[is_away & (np.bincount(numbers)[numbers] == 1)]):
        remark(
            f"{', '.join(repr(names[k]) for k in away)} took only two values in "
            "training, or nearly so, and X has others. Two values cannot show how the output "
            "bends, so the error bars there are a guess. Add runs at a third value, and refit."
        )


def warn_of_screened(process: Process, inputs: Floats, names: Sequence[str]) -> None:
    """Warn of points far beyond the runs in an input that was screened out, but may act there."""
    if not any(isinstance(one, Subset) for one in process.maps):
        return
    shares = np.mean(np.abs(process.scaling(inputs) - 1 / 2) > 1 / 2 + _FAR_BEYOND, axis=0)
    if len(far := np.flatnonzero((shares > _MANY_ROWS) & ~process.subset.is_kept)):
        named = listed([names[k] for k in far.tolist()])
        remark(
            f"X goes far beyond the runs in {named}, which screening left out. The emulator "
            "ignores any effect that sets in there, and its error bars do not cover one. Call fit "
            "with runs that reach so far."
        )


def unseen_change(process: Process, inputs: Floats, names: Sequence[str]) -> str | None:
    """If the points vary in a direction that the process's scaling drops, say why it drops it."""
    scaling = process.scaling
    if not scaling.may_drop:
        return None
    is_constant = ~scaling.matrix.any(axis=1)
    same = _is_same(inputs[:, is_constant], scaling.origin[is_constant])
    same |= np.isnan(inputs[:, is_constant])
    if len(moved := np.flatnonzero(is_constant)[~same.all(axis=0)]):
        return f"{', '.join(repr(names[k]) for k in moved)} took one value in training"
    if process.anchor is None:
        return None
    if _leaves_plane(scaling.matrix, scaling.logged(inputs) - scaling.logged(process.anchor[None])):
        return "Some inputs were exact combinations of the others in training"
    return None


def _is_same(new: Floats, old: Floats) -> np.ndarray:
    """Equality but for rounding, also where one side is a fraction that went through float32."""
    with np.errstate(over="ignore"):
        as_single = (new == old.astype(np.float32)) | (new.astype(np.float32) == old)
    return np.isclose(new, old, _ROUNDING, atol=0) | (as_single & (old != np.round(old)))


def _leaves_plane(matrix: Floats, steps: Floats) -> bool:
    """Whether some step has a part that the matrix sends to 0, as whitening may."""
    used, varies = matrix.any(axis=0), matrix.any(axis=1)
    if used.sum() == varies.sum():
        return False
    units = np.linalg.norm(matrix[varies], axis=1)
    dropped = np.linalg.svd(matrix[varies][:, used] / units[:, None])[0][:, used.sum() :]
    return bool(np.any(np.abs(steps[:, varies] * units @ dropped) > _OFF_THE_PLANE))
