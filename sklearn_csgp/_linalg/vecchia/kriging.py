"""Predictive variances and leave-one-out errors, from each point's own neighbours.

They need no factor of all the runs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._covariance import Covariance
from ..._data.sites import Pooling
from ..._numerics.statistics import SMALLEST_PIVOT, TINY
from ..._runtime.threads import chunks
from ..._typing import Floats, Ints
from .. import dense
from ..interface import L, Predictive
from ..pairs import BoxTree
from .weights import VecchiaIndex, VecchiaWeights

_SITES_PER_CHUNK = 2**14


class LocalPredictive(Predictive[L]):
    """For weights that find their own variances as they krige from their neighbours."""

    def variance(self, at_points: Any) -> Floats:
        return at_points.variance

    def covariance(self, at_points: Any) -> Floats:
        return at_points.covariance()

    def variance_slopes(self, at_points: Any) -> Floats:
        return at_points.variance_slopes


def with_mean_refitted(errors: Floats, variances: Floats, n_outputs: int) -> tuple[Floats, Floats]:
    """Inflate leave-one-out errors and their variances, for estimating the coefficients again.

    `errors` has a column for each output, and then the errors of any columns of F A^-1/2.
    """
    inflation = 1 / np.maximum(1 - dense.squared_norms(errors[:, n_outputs:], 1) / variances, TINY)
    return errors[:, :n_outputs] * inflation[:, None], variances * inflation


class LocalKriging(LocalPredictive[VecchiaWeights]):
    """Kriging from the nearest sites. `index` is called only when leaving out needs neighbours."""

    def __init__(
        self, index: Callable[[], VecchiaIndex], covariance: Covariance, pooling: Pooling
    ) -> None:
        self._index, self._covariance, self._pooling = index, covariance, pooling

    def leave_out(
        self, residuals: Floats, leverages: Floats, runs: Ints, blocks: Ints | None
    ) -> tuple[Floats, Floats]:
        """Predict each run from the nearest other sites, and from the other runs at its own site.

        With `blocks`, each site must have one run.
        """
        pooling, at, t = self._pooling, self._pooling.sites.of_rows[runs], residuals.shape[1]
        columns = np.hstack([residuals, leverages]) if leverages.size else residuals
        means = pooling.means(columns)
        kriged, unexplained = self._from_other_sites(means, at, blocks)
        errors, noise = columns[runs] - kriged, pooling.row_noise[runs]
        if len(pooling.sites.replicated):
            # The share of the unexplained variance that the site's other runs leave.
            kept = 1 / (1 + unexplained * np.maximum(1 / pooling.noise[at] - 1 / noise, 0))
            errors += (unexplained / pooling.noise[at])[:, None] * (columns[runs] - means[at])
            errors, unexplained = kept[:, None] * errors, kept * unexplained
        return with_mean_refitted(errors, np.maximum(unexplained + noise, SMALLEST_PIVOT), t)

    def _from_other_sites(
        self, means: Floats, sites: Ints, blocks: Ints | None
    ) -> tuple[Floats, Floats]:
        """The `means` kriged to these sites, and the variance left."""
        kriged, variance = np.zeros((len(sites), means.shape[1])), np.ones(len(sites))
        index = self._index()
        order: Ints = np.arange(len(sites))
        if len(sites) > _SITES_PER_CHUNK:  # nearby sites then find their neighbours in cache
            order = BoxTree(index.centres[sites], index.metric.ranges).order
        for chunk in chunks(len(sites), _SITES_PER_CHUNK) if len(means) > 1 else []:
            rows = order[chunk]
            at_points = index.from_others(sites[rows], self._covariance, self._pooling, blocks)
            kriged[rows], variance[rows] = at_points.krige(means), at_points.variance
        return kriged, variance
