"""Find rows that are copies of others but for rounding, as after a merge of two exports.

They would pass for replicates that agree, and so for proof that there is no noise. Only the user
can know that they are copies, so they stay as they are, and a warning names them.
"""

import numpy as np
from scipy.spatial import KDTree

from .._covariance.maps import unit_scaled
from .._data.observations import Observations
from .._numerics.statistics import LEAST
from .._runtime.remarks import remark
from .._typing import Floats, Ints

_COARSEST = 1e-3  # of a column's span; rows further apart are runs of their own
# Rounding moves a row by less than this share of the usual distance between runs. On a lattice,
# such as one of days, a round value lies a whole step from its neighbour.
_NEAR = 0.1
_RANK = 4  # the usual distance is that to this neighbour, since nearer ones may be copies
_FIRST_LOOK = 2000  # rows that are searched first; the rest only if those show a copy
_MOST_OUTPUTS = 12  # in the search for close rows; the pairs found are checked on all outputs
_DIGITS = 12  # a number with more has not been rounded


def warn_of_rounded_copies(table: Observations) -> None:
    if len(pairs := rounded_copies(table)):
        copy, original = table.numbers[pairs[0]]
        remark(
            f"{len(pairs):,} row(s) repeat others but for rounding: row {copy} repeats row "
            f"{original}, for one. They count as further runs that agree, which hides any noise "
            "and can make the error bars far too narrow. If they are copies, drop them and refit."
        )


def rounded_copies(table: Observations) -> Ints:
    """A row for each copy, with its position and that of its original."""
    values = np.hstack([table.X, table.y[:, :_MOST_OUTPUTS]])
    spans = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values)) + LEAST
    unit = np.nan_to_num((values - np.fmin.reduce(values)) / spans, nan=-1)
    tree = KDTree(unit, balanced_tree=False, compact_nodes=False)

    def close_pairs(rows: Ints) -> Ints:
        gaps, nearest = tree.query(unit[rows], 3, p=np.inf, distance_upper_bound=_COARSEST)
        places, ranks = np.nonzero((gaps > 0) & np.isfinite(gaps))
        pairs = np.column_stack([rows[places], nearest[places, ranks]])
        return np.vstack([pairs, pairs[:, ::-1]])

    pairs = _copies_among(table, close_pairs(np.arange(0, len(unit), 1 + len(unit) // _FIRST_LOOK)))
    if len(pairs) and len(unit) >= _FIRST_LOOK:
        pairs = _copies_among(table, close_pairs(np.arange(len(unit))))
    return pairs[np.unique(pairs[:, 0], return_index=True)[1]]


def _copies_among(table: Observations, pairs: Ints) -> Ints:
    """The pairs whose first row is the second one rounded, and far nearer to it than is usual."""
    for part in (table.X, table.y):
        pairs = pairs[_is_rounded(*part[pairs.T]).all(axis=1)]
    if table.fidelity is not None:
        pairs = pairs[np.equal(*table.fidelity[pairs.T])]
    if not len(pairs):
        return pairs
    X = unit_scaled(table.X)
    spacings = KDTree(np.unique(X, axis=0)).query(X[pairs[:, 0]], [1 + _RANK])[0][:, 0]
    return pairs[np.linalg.norm(np.subtract(*X[pairs.T]), axis=1) < _NEAR * spacings]


def _is_rounded(short: Floats, long: Floats) -> np.ndarray:
    """Whether each `short` is its `long`, rounded to single precision or to some digits."""
    with np.errstate(all="ignore"):
        is_same = (short == long.astype(np.float32)) | (np.isnan(short) & np.isnan(long))
        leading = 10 ** np.ceil(np.log10(np.maximum(np.abs(short), np.abs(long))))
        for digits in range(-_DIGITS // 2, _DIGITS + 1):
            last = leading / 10.0**digits
            is_same |= np.isclose(short, np.round(long / last) * last, rtol=1e-14, atol=0)
    return is_same | (short == long)
