"""Notice new points that vary in a way that the training rows never did."""

from collections.abc import Sequence

import numpy as np

from .._utils.typing import Floats
from ..features import InputScaler
from .discrepancy import gap_loadings

_ROUNDING = 1e-14  # relative
_AWAY = 0.5  # of the discrepancy in the middle of the gap
_OFF_THE_PLANE = 1e-3  # of the inputs' spans


def unseen_variation(
    scaler: InputScaler, anchor: Floats | None, inputs: Floats, names: Sequence[str]
) -> str | None:
    """What to say of an `unseen_change` in points to predict."""
    if (cause := unseen_change(scaler, anchor, inputs, names)) is None:
        return None
    return (
        f"{cause}, but not in X. The emulator knows nothing of that change: its predictions "
        "ignore it, and its error bars do not cover it. Add runs that make the change, and refit."
    )


def unseen_change(
    scaler: InputScaler, anchor: Floats | None, inputs: Floats, names: Sequence[str]
) -> str | None:
    """Why the scaler drops a part of these inputs, if it does. `anchor` is a training row."""
    is_constant = ~scaler.matrix_.any(axis=1)
    if not (is_constant.any() or scaler.whiten):
        return None
    same = _is_same(inputs[:, is_constant], scaler.origin_[is_constant])
    if len(moved := np.flatnonzero(is_constant)[~same.all(axis=0)]):
        return f"{', '.join(repr(names[k]) for k in moved)} took one value in training"
    if anchor is None:
        return None
    if _leaves_plane(scaler.matrix_, scaler._logged(inputs) - scaler._logged(anchor[None])):
        return "Some inputs were exact combinations of the others in training"
    return None


def between_two_levels(gaps: Floats, inputs: Floats, names: Sequence[str]) -> str | None:
    """What to say if points lie well away from both levels of an input that took only two."""
    if not len(gaps):
        return None
    numbers = gaps[:, 0].astype(int)
    only = gaps[np.bincount(numbers)[numbers] == 1]
    if not (is_away := np.any(np.abs(gap_loadings(only, inputs)) > _AWAY, axis=0)).any():
        return None
    return (
        f"{', '.join(repr(names[int(k)]) for k in only[is_away, 0])} took only two values in "
        "training, or nearly so, and X has others. Two values cannot show how the output bends, "
        "so the error bars there are a guess. Add runs at a third value, and refit."
    )


def _is_same(new: Floats, old: Floats) -> np.ndarray:
    """But for rounding, also where one side is a fraction that has been through float32."""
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
    return bool(np.abs(steps[:, varies] * units @ dropped).max() > _OFF_THE_PLANE)
