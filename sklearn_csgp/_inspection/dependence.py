"""Whether the columns of a sample of inputs depend on each other."""

import numpy as np
from scipy import stats

from .._data.frames import evenly_thinned
from .._typing import Floats, Ints
from .input_table import InputTable

_SIGNIFICANCE = 1e-3  # after Bonferroni's correction for the number of columns
_LEAST_SHARE = 0.05  # of a column's variance; a weaker dependence hardly moves a Sobol index
_EXACT = 1e-6  # a regression that leaves less of the variance shows an exact relation
_MOST_ROWS = 20_000


def dependent_inputs(inputs: InputTable, rows: Floats) -> Ints:
    """The positions of the numeric inputs that a regression on the others clearly predicts.

    A regression on the ranks finds a curved dependence, and is safe from heavy tails. One on the
    values finds an exact sum.
    """
    rows, model = evenly_thinned(rows, _MOST_ROWS), inputs.model
    is_tested = ~np.isin(range(rows.shape[1]), list(inputs.labels)) & ~np.isnan(rows).all(axis=0)
    if model.n_features_in_ == rows.shape[1]:
        is_tested &= ~np.isin(range(rows.shape[1]), model.training_.one_hot)
    places = np.flatnonzero(is_tested)
    values = np.where(np.isnan(rows[:, places]), np.nanmedian(rows[:, places], 0), rows[:, places])
    places, values = places[varies := np.ptp(values, axis=0) > 0], values[:, varies]
    n, d = values.shape
    if not 1 < d < n - 2:
        return places[:0]
    shares = _explained(stats.rankdata(values, axis=0))
    p_values = d * stats.beta.sf(shares, (d - 1) / 2, (n - d) / 2)
    is_clear = (p_values < _SIGNIFICANCE) & (shares - (d - 1) / (n - 1) > _LEAST_SHARE)
    return places[is_clear | (_explained(values) > 1 - _EXACT)]


def _explained(values: Floats) -> Floats:
    """Each column's R squared on the others."""
    correlation = np.corrcoef(values.T) + 1e-12 * np.eye(values.shape[1])
    return 1 - 1 / np.diagonal(np.linalg.inv(correlation))
