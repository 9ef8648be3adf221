"""Notice ranges that come from a fit in which they measured something else.

An array cannot say where it came from, so the process remembers its latest such ranges.
"""

from collections import deque
from typing import Any

from .._utils.typing import Floats
from .settings import Settings

_mapped: deque[tuple[bytes, bool]] = deque(maxlen=256)  # and whether whitening was the only map


def remember_ranges(ranges: Floats, maps: list[Any]) -> None:
    """For ranges that were inferred after these fitted maps."""
    if len(maps) > 1 or maps[0].whiten:
        _mapped.append((ranges.tobytes(), len(maps) == 1))


def on_borrowed_ranges(settings: Settings) -> list[Warning]:
    """With `whiten=True`, principal components are about what they were."""
    if settings.ranges is None:
        return []
    given = settings.ranges.tobytes()
    is_whitened, is_warped = ((given, only) in _mapped for only in (True, False))
    if not (is_warped or (is_whitened and not settings.whiten)):
        return []
    message = (
        "These ranges are the ranges_ of a fit that whitened, warped or mixed its inputs. They "
        "refer to that fit's axes, which this fit does not have. To add runs and keep what was "
        "learned, call update(X, y) on that fit. Otherwise leave ranges out."
    )
    return [UserWarning(message)]
