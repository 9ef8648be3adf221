"""Sort outputs by the rows that they lack.

A "pattern" is a set of outputs with exactly the same rows. A "band" is a set with most rows in
common, which can still share one search for a model.
"""

import numpy as np

from .._typing import Ints

# The share of an output's rows that its band must have in common. The rest are added as an update
# adds them, which learns no new ranges.
_IN_COMMON = 0.75


def patterns(is_there: np.ndarray) -> list[Ints]:
    """The sets of identical columns of a mask (row, output), from the set with the most rows."""
    if is_there.all():
        return [np.arange(is_there.shape[1])]
    labels = np.unique(np.packbits(is_there, axis=0), axis=1, return_inverse=True)[1].ravel()
    found = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    return sorted(found, key=lambda columns: (-is_there[:, columns[0]].sum(), columns[0]))


def bands(is_there: np.ndarray, is_value: np.ndarray, fewest: int) -> list[Ints]:
    """Sets of columns that have most of their rows in common, and at least the `fewest` values."""
    found: list[Ints] = []
    for columns in patterns(is_there):
        for k, band in enumerate(found):
            common = is_there[:, np.append(band, columns[0])].all(axis=1)
            has_most = common.sum() >= _IN_COMMON * is_there[:, band[0]].sum()
            if has_most and np.sum(common & is_value) >= fewest:
                found[k] = np.append(band, columns)
                break
        else:
            found.append(columns)
    return [np.sort(band) for band in found]
