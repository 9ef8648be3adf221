"""Sample the outputs of a field, or cut them into blocks.

A field is a y with so many outputs, such as the cells of a map, that a fit makes its choices on a
sample of them.
"""

import numpy as np

from .._runtime.threads import chunks
from .._typing import Floats, Ints

# Up to this many outputs, all take part in every choice. Further outputs would hardly change a
# choice, and would take most of a fit's time.
MOST_IN_A_TABLE = 500
# A block has enough outputs to repay a factorisation of the runs, and its copies are still small.
_OUTPUTS_IN_A_BLOCK = 4096


def is_field(n_outputs: int) -> bool:
    return n_outputs > MOST_IN_A_TABLE


def blocks_of(n_outputs: int) -> list[slice]:
    """Slices of the outputs, of nearly equal size. Each block of a field is itself a field."""
    return chunks(n_outputs, _OUTPUTS_IN_A_BLOCK)


def sample_of(n_outputs: int, size: int, weights: Floats | None = None) -> Ints:
    """A stratified sample: the first output, and a random one from each later stratum.

    The strata have equal weight. Evenly spaced outputs might all lie on one line of a grid.
    """
    totals = np.cumsum(np.ones(n_outputs) if weights is None else weights)
    shares = (np.arange(size) + np.random.default_rng(0).random(size)) / size
    return np.union1d([0], np.searchsorted(totals, shares[1:] * totals[-1]))
