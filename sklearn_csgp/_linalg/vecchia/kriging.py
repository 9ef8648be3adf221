"""Variances and leaving out. Each point is kriged from its own neighbours, with no factor."""

from collections.abc import Callable

import numpy as np

from ..._covariance import Covariance
from ..._data.sites import Pooling
from ..._numerics.statistics import SMALLEST_PIVOT, TINY
from ..._runtime.threads import chunks
from ..._typing import Floats, Ints
from .. import dense
from ..interface import Predictive
from ..pairs import BoxTree
from .weights import VecchiaIndex, VecchiaWeights

_SITES_PER_CHUNK = 2**14


class LocalKriging(Predictive[VecchiaWeights]):
    """`index` is called when neighbours are first needed."""

    def __init__(
        self, index: Callable[[], VecchiaIndex], covariance: Covariance, pooling: Pooling
    ) -> None:
        self._index, self._covariance, self._pooling = index, covariance, pooling

    def variance(self, at_points: VecchiaWeights) -> Floats:
        return at_points.variance

    def covariance(self, at_points: VecchiaWeights) -> Floats:
        return at_points.covariance()

    def variance_slopes(self, at_points: VecchiaWeights) -> Floats:
        return at_points.variance_slopes

    def leave_out(
        self, residuals: Floats, leverages: Floats, runs: Ints, blocks: Ints | None
    ) -> tuple[Floats, Floats]:
        """As prediction would: from the nearest other sites, and the other runs at its own.

        With `blocks`, each site must have one run.
        """
        pooling, at, t = self._pooling, self._pooling.sites.of_rows[runs], residuals.shape[1]
        columns = np.hstack([residuals, leverages]) if leverages.size else residuals
        means = pooling.means(columns)
        afar, unexplained = self._from_other_sites(means, at, blocks)
        errors, noise = columns[runs] - afar, pooling.row_noise[runs]
        if len(pooling.sites.replicated):
            # The share of the unexplained variance that the site's other runs leave.
            kept = 1 / (1 + unexplained * np.maximum(1 / pooling.noise[at] - 1 / noise, 0))
            errors += (unexplained / pooling.noise[at])[:, None] * (columns[runs] - means[at])
            errors, unexplained = kept[:, None] * errors, kept * unexplained
        variances = np.maximum(unexplained + noise, SMALLEST_PIVOT)
        inflation = 1 / np.maximum(1 - dense.squared_norms(errors[:, t:], 1) / variances, TINY)
        return errors[:, :t] * inflation[:, None], variances * inflation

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
