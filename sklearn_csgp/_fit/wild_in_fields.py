"""Find a field's wild values, without judging each of its outputs.

Among thousands of outputs, some always have a value that would be wild in that output alone: at
the rim of a plume, only one run may reach a cell. So a field has just two kinds of wild value.
A run is wild throughout if it is so in much of a sample of the outputs. A single value is judged in
its own output only if it lies far outside the range of the whole sample.

On either side of a sharp front, an output repeats one value far from its others, as it would a code
for failure. That value is a plateau, not a code, if other outputs have ordinary values as far out.
"""

from collections.abc import Callable

import numpy as np

from .._data.fields import MOST_IN_A_TABLE, is_field, sample_of
from .._typing import Floats, Ints

_SAMPLE = 250  # outputs; so many estimate a share to about 0.03
# The share of the varying outputs in which a run must be wild, to be wild throughout. Beside a
# front or a plume, a few outputs in a hundred take a real run for wild.
MUCH_OF_A_FIELD = 0.25
_FAR_OUTSIDE = 1.0  # in spans of the sample's values
_NEARLY = 0.01  # in those spans; the values beside a plateau come close, but need not reach it


def judged(y: Floats, judge: Callable[[Ints | slice], np.ndarray]) -> np.ndarray:
    """Mask the wild values of y. `judge` masks them in some columns, taking each by itself."""
    if not is_field(y.shape[1]):
        return judge(slice(None))
    out = np.zeros(y.shape, bool)
    if not len(varies := np.flatnonzero(np.fmax.reduce(y) > np.fmin.reduce(y))):
        return out
    sample = varies[sample_of(len(varies), _SAMPLE)]
    found, is_there = judge(sample), ~np.isnan(y[:, sample])
    found &= ~_at_a_plateau(y[:, sample], is_there & ~found)
    throughout = found.sum(axis=1) > MUCH_OF_A_FIELD * is_there.sum(axis=1)
    out[throughout] = ~np.isnan(y[throughout])

    if not len(real := y[:, sample][is_there & ~found & ~throughout[:, None]]):
        return out
    reach = _FAR_OUTSIDE * np.ptp(real)
    is_far = ((y < real.min() - reach) | (y > real.max() + reach)) & ~out
    suspects = np.intersect1d(np.flatnonzero(is_far.any(axis=0)), varies)
    for start in range(0, len(suspects), MOST_IN_A_TABLE):
        some = suspects[start : start + MOST_IN_A_TABLE]
        out[:, some] |= judge(some) & is_far[:, some]
    return out


def _at_a_plateau(y: Floats, is_ordinary: np.ndarray) -> np.ndarray:
    """Mask the repeated values within the range of the ordinary ones. A zero is never a code."""
    if not len(ordinary := y[is_ordinary]):
        return np.zeros(y.shape, bool)
    order, margin = np.argsort(y, axis=0), _NEARLY * np.ptp(ordinary)
    ties = np.pad(np.diff(np.take_along_axis(y, order, axis=0), axis=0) == 0, ((1, 1), (0, 0)))
    recurs = np.empty(y.shape, bool)
    np.put_along_axis(recurs, order, ties[1:] | ties[:-1], axis=0)
    return recurs & (y != 0) & (y >= ordinary.min() - margin) & (y <= ordinary.max() + margin)
