"""Decide which rows are replicates and which are copies, and pool them. `fit` and `update` agree.

A copy repeats both an input and its output. It says nothing new, and beside true replicates it
would pass for proof that there is no noise. So it joins its run, but does not count there.
"""

from dataclasses import replace

import numpy as np

from .._typing import Floats, Ints
from .observations import Observations
from .sites import first_alike

FEWEST_ROWS = 4
SAME_OUTPUT = 1e-6  # of an output's standard deviation
_FEW_VALUES = 0.5  # distinct outputs for each site; with fewer, outputs agree by chance
_PAIRS_NAMED = 3


def pool_replicates(
    rows: Observations,
    sites: Floats,
    nugget: float | None,
    counts_copies: bool = False,
    n_pooled: int = 0,
) -> tuple[Observations, Ints]:
    """The runs, in the order of their first rows, and the run of each row.

    The outputs are standardised. Copies have the same `sites`, and replicates the same X, too.
    `nugget` is None if it is learned. The first `n_pooled` rows are runs already, and stay apart.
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
    """For each row, the first with these keys and its known noise."""
    leaders = first_alike(keys if rows.known_noise is None else np.c_[keys, rows.known_noise])
    leaders[:n_pooled] = np.arange(n_pooled)
    return leaders


def _find_copies(
    rows: Observations, sites: Floats, nugget: float | None, counts_copies: bool, n_pooled: int
) -> tuple[Ints, np.ndarray]:
    """The first row at each one's site, and whether it is a copy of that."""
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
