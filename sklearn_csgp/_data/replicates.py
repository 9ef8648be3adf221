"""Decide which rows are replicates and which are copies, and pool them, for `fit` and `update`.

A copy repeats both an input and its output. It says nothing new, and beside true replicates it
would pass for proof that there is no noise. So it joins its run, but does not count there.
"""

from dataclasses import replace

import numpy as np

from .._typing import Floats, Ints
from .observations import Observations
from .sites import first_alike

FEWEST_ROWS = 4  # that a process can be fitted to
SAME_OUTPUT = 1e-6  # outputs are equal if they differ by at most this many standard deviations
# With fewer distinct values of y than this for each site, replicates may well agree by chance.
_FEW_VALUES = 0.5
_PAIRS_NAMED = 3  # in an error message


def pool_replicates(
    rows: Observations,
    sites: Floats,
    nugget: float | None,
    counts_copies: bool = False,
    n_pooled: int = 0,
) -> tuple[Observations, Ints]:
    """The pooled runs, in the order of their first rows, and the run of each row.

    The outputs must be standardised. `sites` has the inputs after rounding: a copy need only match
    those, but replicates must have exactly the same X. `nugget` is None if it is learned. With
    `counts_copies`, copies count as replicates if the rows at any site differ. The first `n_pooled`
    rows are runs already, and are not merged with each other.
    """
    own = np.arange(len(rows))
    originals, is_copy = _find_copies(rows, sites, nugget, counts_copies, n_pooled)
    if not is_copy.any() and np.array_equal(originals, own):
        return rows, own
    if np.sum(~is_copy) < FEWEST_ROWS:
        is_copy[:] = False
    leaders = _first_with_the_same(rows.X, rows, n_pooled)
    if len(np.unique(leaders[~is_copy])) < FEWEST_ROWS:  # selection needs a few runs
        leaders = first_alike(np.column_stack([leaders, own % FEWEST_ROWS]))
    leaders = np.where(is_copy, leaders[originals], leaders)
    labels = (np.cumsum(leaders == own) - 1)[leaders]
    return replace(rows, counts=rows.counts * ~is_copy).pooled(labels), labels


def _first_with_the_same(keys: Floats, rows: Observations, n_pooled: int) -> Ints:
    """For each row, the first row that has the same keys and the same known noise."""
    leaders = first_alike(keys if rows.known_noise is None else np.c_[keys, rows.known_noise])
    leaders[:n_pooled] = np.arange(n_pooled)
    return leaders


def _find_copies(
    rows: Observations, sites: Floats, nugget: float | None, counts_copies: bool, n_pooled: int
) -> tuple[Ints, np.ndarray]:
    """For each row, the first row at its site, and whether it is a copy of that row."""
    originals = _first_with_the_same(sites, rows, n_pooled)
    is_later = originals != np.arange(len(rows))
    differs = (np.abs(rows.y - rows.y[originals]) > SAME_OUTPUT).any(axis=1)
    is_exact = (nugget == 0) & (True if rows.known_noise is None else rows.known_noise == 0)
    if len(clashes := np.flatnonzero(differs & is_exact)):
        pairs = np.sort(rows.numbers[np.c_[originals[clashes], clashes]][:_PAIRS_NAMED])
        which = f"Rows {'; '.join(f'{i} and {j}' for i, j in pairs)} repeat the same X"
        if n_pooled:
            which = f"Row {rows.numbers[clashes].min()} repeats the X of another run"
        raise ValueError(
            f"{which} with different y ({len(clashes)} such pairs), which nugget=0 cannot "
            'interpolate. Fit with nugget="auto", or average the repeated rows.'
        )
    # Where the noise is given, or replicates may well agree, rows that agree are replicates too.
    may_agree = bool(nugget) or rows.known_noise is not None
    if differs.any():
        is_discrete = len(np.unique(rows.y, axis=0)) < _FEW_VALUES * np.sum(~is_later)
        may_agree |= counts_copies or is_discrete
    has_replicates = np.isin(originals, np.append(originals[differs], rows.replicated))
    return originals, is_later & (is_exact | ~(may_agree | has_replicates))
