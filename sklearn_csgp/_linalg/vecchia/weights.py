"""Krige each new point from its nearest sites alone."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..._covariance import Covariance
from ..._utils.threads import chunks, spread
from ..._utils.typing import Floats, Ints
from ..assembly import full_matrix
from ..interface import JITTERS, SMALLEST_PIVOT, KrigingIndex, not_positive_definite
from ..sites import Pooling, Sites
from .batch import Batch
from .nearest import NearestTree, renumber
from .root import weigh_rows

_NUMBERS_PER_STRIP = 2**20


class VecchiaWeights:
    """The kriging coefficients of each point on its `neighbours`, and the variance they leave."""

    def __init__(
        self,
        index: "VecchiaIndex",
        points: Floats,
        neighbours: Ints,
        covariance: Covariance,
        pooling: Pooling,
    ) -> None:
        self._kernel, self._ranges, self._pooling = covariance.kernel, covariance.ranges, pooling
        self._neighbours, local = neighbours, neighbours.copy()
        used = renumber(local)
        # The new points follow the sites that they use, as rows without noise.
        self._points = covariance.coordinates(np.vstack([index.centres[used], points]))
        self._noise = np.append(pooling.noise[used], np.zeros(len(points)))
        own = np.arange(len(used), len(self._points), dtype=np.int32)
        self._sets = np.column_stack([local, own])
        self._coefficients, self.variance = np.empty(neighbours.shape), np.empty(len(points))
        self._jitters = np.zeros(len(points))
        # A point gets the jitter that it needs itself, whatever else is in the batch.
        failed = np.arange(len(points))
        for jitter in JITTERS:
            self._jitters[failed] = jitter
            failed = failed[~self._solve(failed, jitter)]
            if not len(failed):
                return
        raise not_positive_definite(self._kernel)

    @cached_property
    def matrix(self) -> csr_array:
        m, size = self._neighbours.shape
        pattern = (self._neighbours.flatten(), size * np.arange(m + 1))
        on_sites = csr_array(
            (self._coefficients.flatten(), *pattern), (m, len(self._pooling.noise))
        )
        return on_sites @ self._pooling.matrix if len(self._pooling.sites.replicated) else on_sites

    def times(self, weights: Floats) -> Floats:
        return self.matrix @ weights

    def krige(self, means: Floats) -> Floats:
        """From values at the sites."""
        return weigh_rows(self._coefficients, self._neighbours, means)

    def gradient(self, weights: Floats) -> Floats:
        """With the neighbours held as they are."""
        means, out = self._pooling.means(weights), []
        for part in chunks(len(self._sets), _NUMBERS_PER_STRIP // self._points[self._sets[0]].size):
            rows, values = np.arange(part.start, part.stop), means[self._neighbours[part]]
            slopes = np.empty((len(rows), len(self._ranges), values.shape[1]))
            for jitter in np.unique(self._jitters[part]):
                batch = self._batch(rows[same := self._jitters[part] == jitter], jitter)
                batch.contrasts(pulls := batch.pulls_on_point())
                slopes[same] = pulls
            out.append(slopes @ values / self._ranges[:, None])
        return np.concatenate(out)

    def covariance(self) -> Floats:
        """That of the points' kriging errors under the exact model, as an upper triangle.

        Each error is a contrast of the point and its neighbours, so the matrix is positive
        semi-definite, with `variance` on its diagonal.
        """
        m, size = self._sets.shape
        used, columns = np.unique(self._sets, return_inverse=True)
        entries = np.column_stack([-self._coefficients, np.ones(m)]).ravel()
        contrasts = csr_array((entries, columns.ravel(), size * np.arange(m + 1)), (m, len(used)))
        points, noise, by_column = self._points[used], self._noise[used], contrasts.tocsc()

        def strip(rows: slice) -> Floats:
            matrix = full_matrix(self._kernel, points, points[rows])
            matrix[rows][np.diag_indices(matrix.shape[1])] += noise[rows]
            return (contrasts @ matrix).T

        out = np.zeros((m, m))
        for band in chunks(len(used), max(m, _NUMBERS_PER_STRIP // m)):
            strips = chunks(band.stop - band.start, max(16, _NUMBERS_PER_STRIP // len(used)))
            shifted = [slice(band.start + s.start, band.start + s.stop) for s in strips]
            out += by_column[:, band] @ np.vstack(spread(strip, shifted))
        np.fill_diagonal(out, self.variance)
        return np.triu(out)

    def _solve(self, chosen: Ints, jitter: float) -> np.ndarray:
        """Fill in the chosen points; return which of them had a sound factor."""
        found = self._batch(chosen, jitter).contrasts()
        self._coefficients[chosen] = -found.weights[:, :-1]
        self.variance[chosen] = np.maximum(found.variances, 0)
        return found.least_pivots > SMALLEST_PIVOT

    def _batch(self, chosen: Ints, jitter: float) -> Batch:
        noise = self._noise.copy()
        noise[: -len(self._sets)] += jitter
        return Batch(self._kernel, self._points, noise, self._sets[chosen])


class VecchiaIndex(KrigingIndex[VecchiaWeights]):
    """For the `count` nearest sites. `tree` holds their `centres` in `metric`'s coordinates."""

    def __init__(
        self,
        centres: Floats,
        sites: Sites,
        tree: NearestTree,
        metric: Covariance,
        count: int,
    ) -> None:
        self.centres, self._tree = centres, tree
        self._sites, self._metric, self._count = sites, metric, min(count, len(sites))

    def __call__(self, points: Floats, covariance: Covariance, noise: Floats) -> VecchiaWeights:
        return next(self.under_each(points, [(covariance, noise)]))

    def under_each(
        self, points: Floats, draws: Iterable[tuple[Covariance, Floats]]
    ) -> Iterator[VecchiaWeights]:
        neighbours = self._tree.nearest(self._metric.coordinates(points), self._count)
        for covariance, noise in draws:
            yield VecchiaWeights(self, points, neighbours, covariance, Pooling(self._sites, noise))

    @property
    def joint_bytes(self) -> float:
        return 100.0 * self._count

    def typical_count(self, covariance: Covariance) -> float:
        return self._count * float(np.mean(self._sites.counts))

    def from_others(self, chosen: Ints, covariance: Covariance, pooling: Pooling) -> VecchiaWeights:
        """Krige the chosen sites from the nearest of the other sites."""
        points, count = self.centres[chosen], min(self._count, len(self._sites) - 1)
        others = self._tree.others(self._metric.coordinates(points), chosen, count)
        return VecchiaWeights(self, points, others, covariance, pooling)
