"""Warn if the user passes `ranges` from a fit that whitened, warped or mixed its inputs.

Those ranges refer to other axes. Such a fit's `ranges_` is an ordinary array, but a view of one
whose class marks it. So that very array is recognised, and a copy or an equal one is not.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime.remarks import remark
from .._typing import Floats


class _AfterWhitening(np.ndarray):
    """Ranges of principal components."""


class _AfterLearnedMaps(np.ndarray):
    """Ranges of warped or mixed inputs."""


def marked(ranges: Floats, maps: Sequence[Any]) -> Floats:
    """Mark the ranges, if the fitted `maps` that come before them do more than scale the inputs."""
    if len(maps) == 1 and not maps[0].whiten:
        return ranges
    owner = (_AfterWhitening if len(maps) == 1 else _AfterLearnedMaps)(ranges.shape)
    owner[:] = ranges
    return owner.view(np.ndarray)


def warn_of_borrowed_ranges(ranges: Any, whiten: bool | None) -> None:
    """Check the user's argument. `whiten=True` gives about the same principal components again."""
    owner = getattr(ranges, "base", None)
    if isinstance(owner, _AfterLearnedMaps) or (isinstance(owner, _AfterWhitening) and not whiten):
        remark(
            "These ranges are the ranges_ of a fit that whitened, warped or mixed its inputs. They "
            "refer to that fit's axes, which this fit does not have. To add runs and keep what was "
            "learned, call update(X, y) on that fit. Otherwise leave ranges out."
        )
