"""A fit on very few runs is provisional: an update replaces it once new runs have outgrown it.

Its draws only follow new runs by their weights. Those soon collapse onto one draw, which is
merely the least bad, of a kernel that was chosen on next to nothing.
"""

import numpy as np

from .._emulator.frozen import Emulator, Process

_RUNS_PER_INPUT = 10  # Loeppky, Sacks and Welch (2009); a fit on so many is no longer provisional
_GROWTH = 1.5
_MOST_RUNS = 500  # a new fit then takes seconds


def is_outgrown(emulator: Emulator) -> bool:
    """Only a plain table of values is fitted anew."""
    table = emulator.table
    is_plain = emulator.link is None and emulator.donors is None and table.fidelity is None
    is_plain = is_plain and bool(table.is_value.all()) and len(table) <= _MOST_RUNS
    return is_plain and any(map(_has_collapsed, emulator.processes))


def _has_collapsed(process: Process) -> bool:
    weights, n_inputs = process.draws.updated_weights, process.runs.X.shape[1]
    if (
        process.n_fitted >= _RUNS_PER_INPUT * n_inputs
        or len(process.runs) < _GROWTH * process.n_fitted
    ):
        return False
    return weights is not None and bool(1 / np.sum(weights**2) < 2)
