"""Krige each new point from its nearest sites alone."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ..._covariance import Covariance
from ..._data.sites import Pooling, Sites
from ..._numerics.statistics import JITTERS, SMALLEST_PIVOT
from ..._runtime.threads import chunks, spread
from ..._typing import Floats, Ints
from ..assembly import full_matrix
from ..interface import KrigingIndex, not_positive_definite
from .batch import Batch
from .nearest import NearestTree, renumber, searcher
from .root import weigh_rows

_NUMBERS_PER_STRIP = 2**20  # a joint covariance takes the kernel's matrix in strips of this size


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
        return self._on_runs(self._coefficients)

    @property
    def slopes(self) -> list[csr_array]:
        """The derivatives of `matrix` along each input, with the neighbours held as they are."""
        return list(map(self._on_runs, self._derivatives[0].swapaxes(0, 1)))

    @property
    def variance_slopes(self) -> Floats:
        return self._derivatives[1].T

    def times(self, weights: Floats) -> Floats:
        return self.matrix @ weights

    def krige(self, means: Floats) -> Floats:
        """Krige columns that have a row for each site, where `times` takes one for each run."""
        return weigh_rows(self._coefficients, self._neighbours, means)

    @cached_property
    def _derivatives(self) -> tuple[Floats, Floats]:
        """The gradients of the coefficients (point, input, neighbour) and of the variance."""
        (m, size), d = self._neighbours.shape, len(self._ranges)
        of_coefficients, of_variance = np.empty((m, d, size)), np.empty((m, d))
        for jitter in np.unique(self._jitters):
            batch = self._batch(same := np.flatnonzero(self._jitters == jitter), jitter)
            gradients = batch.point_gradients() / self._ranges[:, None]
            of_variance[same] = -2 * np.einsum("mkj,mj->mk", gradients, self._coefficients[same])
            batch.contrasts(gradients)
            of_coefficients[same] = gradients
        return of_coefficients, of_variance

    def _on_runs(self, values: Floats) -> csr_array:
        """Spread a value for each point and neighbour over a sparse matrix (point, run)."""
        m, size = self._neighbours.shape
        pattern = (self._neighbours.flatten(), size * np.arange(m + 1))
        on_sites = csr_array((values.flatten(), *pattern), (m, len(self._pooling.noise)))
        return on_sites @ self._pooling.matrix if len(self._pooling.sites.replicated) else on_sites

    def covariance(self) -> Floats:
        """The upper triangle of the covariance of the kriging errors, under the exact model.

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


@dataclass(frozen=True, eq=False)
class VecchiaIndex(KrigingIndex[VecchiaWeights]):
    """Finds the `count` nearest sites. `tree` holds their `centres` in `metric`'s coordinates.

    If it holds only some of the sites, those are its `members`.
    """

    centres: Floats
    sites: Sites
    tree: NearestTree
    metric: Covariance
    count: int
    members: Ints | None = None

    @classmethod
    def among(cls, X: Floats, members: Ints, metric: Covariance, count: int) -> Self:
        """An index of the distinct sites X, of which only the `members` may be neighbours."""
        tree, count = searcher(metric.coordinates(X[members])), min(count, len(members) - 1)
        return cls(X, Sites.distinct(len(X)), tree, metric, count, members)

    def __call__(self, points: Floats, covariance: Covariance, noise: Floats) -> VecchiaWeights:
        return next(self.under_each(points, [(covariance, noise)]))

    def under_each(
        self, points: Floats, draws: Iterable[tuple[Covariance, Floats]]
    ) -> Iterator[VecchiaWeights]:
        neighbours = self._nearest(points, self.count)
        for covariance, noise in draws:
            yield VecchiaWeights(self, points, neighbours, covariance, Pooling(self.sites, noise))

    @property
    def joint_bytes(self) -> float:
        return 100.0 * self.count

    def typical_count(self, covariance: Covariance) -> float:
        return self.count * float(np.mean(self.sites.counts))

    def others(self, chosen: Ints, blocks: Ints | None = None) -> Ints:
        """The neighbours of the chosen sites, other than themselves and those of their blocks."""
        spare = 1 if blocks is None else int(np.bincount(blocks).max())
        found = self._nearest(self.centres[chosen], self.count + spare)
        is_own = (
            found == chosen[:, None] if blocks is None else blocks[found] == blocks[chosen, None]
        )
        return np.take_along_axis(found, is_own.argsort(axis=1, kind="stable")[:, :-spare], axis=1)

    def from_others(
        self, chosen: Ints, covariance: Covariance, pooling: Pooling, blocks: Ints | None = None
    ) -> VecchiaWeights:
        """Krige the chosen sites from their `others`."""
        others = self.others(chosen, blocks)
        return VecchiaWeights(self, self.centres[chosen], others, covariance, pooling)

    def _nearest(self, points: Floats, count: int) -> Ints:
        found = self.tree.nearest(self.metric.coordinates(points), min(count, len(self.tree.order)))
        return (found if self.members is None else self.members[found]).astype(np.int32, copy=False)
