"""Notice ranges that come from a fit in which they measured something else.

Such a fit's `ranges_` is an ordinary array, whose memory belongs to a marked one. So that very
array is recognised, and a copy or an equal one is not.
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
    """The same ranges, which were inferred after these fitted maps."""
    if len(maps) == 1 and not maps[0].whiten:
        return ranges
    owner = (_AfterWhitening if len(maps) == 1 else _AfterLearnedMaps)(ranges.shape)
    owner[:] = ranges
    return owner.view(np.ndarray)


def warn_of_borrowed_ranges(ranges: Any, whiten: bool | None) -> None:
    """For the user's own argument. With `whiten=True`, components are about what they were."""
    owner = getattr(ranges, "base", None)
    if not (
        isinstance(owner, _AfterLearnedMaps) or (isinstance(owner, _AfterWhitening) and not whiten)
    ):
        return
    remark(
        "These ranges are the ranges_ of a fit that whitened, warped or mixed its inputs. They "
        "refer to that fit's axes, which this fit does not have. To add runs and keep what was "
        "learned, call update(X, y) on that fit. Otherwise leave ranges out."
    )
