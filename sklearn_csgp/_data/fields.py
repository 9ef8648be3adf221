"""A field is a table of very many outputs, which are sampled or else taken in blocks."""

import numpy as np

from .._runtime.threads import chunks
from .._typing import Floats, Ints

# Up to here, every output has a say in every choice. Beyond, more outputs hardly change a choice,
# and the time that they take is most of a fit's.
MOST_IN_A_TABLE = 500
# Enough to repay a factorisation of the runs, and few enough for the copies to be small.
_OUTPUTS_IN_A_BLOCK = 4096


def is_field(n_outputs: int) -> bool:
    return n_outputs > MOST_IN_A_TABLE


def blocks_of(n_outputs: int) -> list[slice]:
    """Those of a field are nearly equal, and each is a field too."""
    return chunks(n_outputs, _OUTPUTS_IN_A_BLOCK)


def sample_of(n_outputs: int, size: int, weights: Floats | None = None) -> Ints:
    """The first output, and one at random from each of the strata of equal weight that follow.

    Every so many outputs would not serve, since those might all lie on one line of a grid.
    """
    totals = np.cumsum(np.ones(n_outputs) if weights is None else weights)
    shares = (np.arange(size) + np.random.default_rng(0).random(size)) / size
    return np.union1d([0], np.searchsorted(totals, shares[1:] * totals[-1]))
