"""Variances and leave-one-out. Each point is kriged from its own neighbours, with no factor."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._covariance import Covariance
from ..._utils.threads import chunks
from ..._utils.typing import Floats
from ..interface import SMALLEST_PIVOT, Predictive
from ..sites import Pooling
from .weights import VecchiaIndex, VecchiaWeights

_SITES_PER_CHUNK = 2**14


class LocalKriging(Predictive[VecchiaWeights]):
    """`index` is the solver's method of that name."""

    def __init__(
        self, index: Callable[[Floats], VecchiaIndex], covariance: Covariance, pooling: Pooling
    ) -> None:
        self._index, self._covariance, self._pooling = index, covariance, pooling

    def variance(self, at_points: VecchiaWeights) -> Floats:
        return at_points.variance

    def covariance(self, at_points: VecchiaWeights) -> Floats:
        return at_points.covariance()

    def leave_one_out(self, weights: Sequence[Floats]) -> tuple[list[Floats], Floats]:
        """As prediction would: from the nearest other sites, and the row's own replicates."""
        pooling, at = self._pooling, self._pooling.sites.of_rows
        means = [pooling.means(v) for v in weights]
        kriged, unexplained = self._from_other_sites(means)
        # The precision of the site's other rows, and what is unexplained once they are seen.
        others = (1 - pooling.proportions) / pooling.noise[at] * (pooling.sites.counts[at] > 1)
        kept = 1 / (1 + unexplained[at] * others)
        precision = 1 / np.maximum(unexplained[at] * kept + pooling.row_noise, SMALLEST_PIVOT)
        out: list[Floats] = []
        for values, mean, afar in zip(weights, means, kriged, strict=True):
            error = kept[:, None] * (values - afar[at])
            error += (kept * unexplained[at] / pooling.noise[at])[:, None] * (values - mean[at])
            out.append(precision[:, None] * error)
        return out, precision

    def _from_other_sites(self, means: list[Floats]) -> tuple[list[Floats], Floats]:
        """Each matrix of `means` kriged to every site from the others, and the variance left."""
        index, n = self._index(self._covariance.ranges), len(self._pooling.sites)
        kriged: list[Floats] = [np.empty(mean.shape) for mean in means]
        variance = np.empty(n)
        if n == 1:
            return [np.zeros(mean.shape) for mean in means], np.ones(1)
        for rows in chunks(n, _SITES_PER_CHUNK):
            at_points = index.from_others(
                np.arange(rows.start, rows.stop), self._covariance, self._pooling
            )
            variance[rows] = at_points.variance
            for out, mean in zip(kriged, means, strict=True):
                out[rows] = at_points.krige(mean)
        return kriged, variance
