"""Whether the columns of a sample of inputs depend on each other."""

import numpy as np
from scipy import stats

from .._typing import Floats, Ints
from .input_table import InputTable
from .pipelines import final_step

_BY_CHANCE = 1e-3
_LEAST_SHARE = 0.05  # of a column's variance; a weaker dependence hardly moves an index
_MOST_ROWS = 20_000


def dependent_inputs(inputs: InputTable, rows: Floats) -> Ints:
    """The numeric ones that a regression on the others clearly predicts.

    Ranks show a curved dependence, and are safe from heavy tails. The values show an exact sum.
    """
    rows, model = rows[:: -(-len(rows) // _MOST_ROWS)], final_step(inputs.estimator)[0]
    is_open = ~np.isin(range(rows.shape[1]), list(inputs.labels)) & ~np.isnan(rows).all(axis=0)
    if model.n_features_in_ == rows.shape[1]:
        is_open &= ~np.isin(range(rows.shape[1]), model.training_.one_hot)
    places = np.flatnonzero(is_open)
    values = np.where(np.isnan(rows[:, places]), np.nanmedian(rows[:, places], 0), rows[:, places])
    places, values = places[varies := np.ptp(values, axis=0) > 0], values[:, varies]
    n, d = values.shape
    if not 1 < d < n - 2:
        return places[:0]
    shares = _explained(stats.rankdata(values, axis=0))
    chances = d * stats.beta.sf(shares, (d - 1) / 2, (n - d) / 2)
    is_clear = (chances < _BY_CHANCE) & (shares - (d - 1) / (n - 1) > _LEAST_SHARE)
    return places[is_clear | (_explained(values) > 1 - _BY_CHANCE**2)]


def _explained(values: Floats) -> Floats:
    """Each column's R squared on the others."""
    correlation = np.corrcoef(values.T) + 1e-12 * np.eye(values.shape[1])
    return 1 - 1 / np.diagonal(np.linalg.inv(correlation))
