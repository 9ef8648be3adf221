"""Find rows that are copies of others but for rounding, as after a merge of two exports.

They would pass for replicates that agree, and so for proof that there is no noise.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .._data.observations import Observations
from .._numerics.statistics import LEAST
from .._typing import Floats

_COARSEST = 1e-3  # of a column's span; rows further apart are runs of their own
_FIRST_LOOK = 2000  # rows
_MOST_OUTPUTS = 12  # in the search for close rows; what it finds is checked on them all
_DIGITS = 12  # a number with more has not been rounded


def with_exact_copies(table: Observations) -> Observations:
    """Give each rounded copy the values of its original. What follows then counts them once."""
    values = np.hstack([table.X, table.y[:, :_MOST_OUTPUTS]])
    spans = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values)) + LEAST
    unit = np.nan_to_num((values - np.fmin.reduce(values)) / spans, nan=-1)
    tree = KDTree(unit, balanced_tree=False, compact_nodes=False)
    for rows in (np.arange(0, len(unit), 1 + len(unit) // _FIRST_LOOK), np.arange(len(unit))):
        gaps, nearest = tree.query(unit[rows], 3, p=np.inf, distance_upper_bound=_COARSEST)
        places, ranks = np.nonzero((gaps > 0) & np.isfinite(gaps))
        copies, originals = rows[places], nearest[places, ranks]
        is_copy = np.ones(len(copies), bool)
        for part in (table.X, table.y):
            is_copy &= _is_rounded(part[copies], part[originals]).all(axis=1)
        if table.fidelity is not None:
            is_copy &= table.fidelity[copies] == table.fidelity[originals]
        if not is_copy.any() and len(rows) == len(unit):
            return table
        if not (is_copy.any() or _is_rounded(values[originals], values[copies]).all(axis=1).any()):
            return table
    sources = np.arange(len(unit))
    sources[copies[is_copy]] = originals[is_copy]
    sources = sources[sources]  # a copy may have been rounded again
    return replace(table, X=table.X[sources], y=table.y[sources])


def _is_rounded(short: Floats, long: Floats) -> np.ndarray:
    """Whether each is the other in single precision, or to some number of digits."""
    with np.errstate(all="ignore"):
        is_same = (short == long.astype(np.float32)) | (np.isnan(short) & np.isnan(long))
        leading = 10 ** np.ceil(np.log10(np.maximum(np.abs(short), np.abs(long))))
        for digits in range(-_DIGITS // 2, _DIGITS + 1):
            last = leading / 10.0**digits
            is_same |= np.isclose(short, np.round(long / last) * last, rtol=1e-14, atol=0)
    return is_same | (short == long)
