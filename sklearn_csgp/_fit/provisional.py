"""Decide when an update should replace a fit that was made on very few runs.

An update only reweighs the draws. After such a fit the weights soon collapse onto one draw, which
is merely the least bad, of a kernel that was chosen on next to nothing.
"""

import numpy as np

from .._emulator.frozen import Emulator, Process

_RUNS_PER_INPUT = 10  # Loeppky, Sacks and Welch (2009); a fit on so many is no longer provisional
_GROWTH = 1.5  # the factor by which the runs must have grown since the fit
_MOST_RUNS = 500  # up to here, a new fit takes seconds
_FEWEST_EFFECTIVE = 2  # draws; weights that leave fewer have collapsed


def is_outgrown(emulator: Emulator) -> bool:
    """Whether to fit anew. A fit with a link, donors, fidelities or slopes never is."""
    table = emulator.table
    is_plain = emulator.link is None and emulator.donors is None and table.fidelity is None
    is_plain = is_plain and bool(table.is_value.all()) and len(table) <= _MOST_RUNS
    return is_plain and any(map(_has_collapsed, emulator.processes))


def _has_collapsed(process: Process) -> bool:
    weights, n_inputs = process.draws.updated_weights, process.runs.X.shape[1]
    is_provisional = process.n_fitted < _RUNS_PER_INPUT * n_inputs
    if weights is None or not is_provisional or len(process.runs) < _GROWTH * process.n_fitted:
        return False
    return bool(1 / np.sum(weights**2) < _FEWEST_EFFECTIVE)
