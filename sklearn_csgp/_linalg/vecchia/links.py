"""Krige each new point from its nearest sites alone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..._utils.threads import chunks, spread
from ..._utils.typing import Floats, Ints
from ...kernels import Kernel
from ..assembly import full_matrix
from ..interface import JITTERS, SMALLEST_PIVOT, Linker, not_positive_definite
from ..sites import Pooling, Sites
from .block import Block, distances_per_pair, over_blocks
from .nearest import NearestTree

_NUMBERS_PER_STRIP = 2**20


class VecchiaLinks:
    """The kriging coefficients of each point on its `neighbours`, and the variance they leave."""

    def __init__(
        self,
        linker: "VecchiaLinker",
        points: Floats,
        neighbours: Ints,
        ranges: Floats,
        pooling: Pooling,
    ) -> None:
        self._kernel, self._ranges, self._pooling = linker.kernel, ranges, pooling
        self._neighbours, n_sites = neighbours, len(linker.centres)
        # The new points follow the sites, as rows without noise.
        self._points = np.vstack([linker.centres, points]) / ranges
        self._noise = np.append(pooling.noise, np.zeros(len(points)))
        own = np.arange(n_sites, len(self._points), dtype=np.int32)
        self._sets = np.column_stack([neighbours, own])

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
        on_sites = self.on_sites
        return on_sites @ self._pooling.matrix if len(self._pooling.sites.replicated) else on_sites

    @property
    def on_sites(self) -> csr_array:
        """As `matrix`, with a column for each site."""
        return self._sparse(self._coefficients)

    def gradient(self, weights: Floats) -> Floats:
        """With the neighbours held as they are."""
        slopes = np.empty((*self._neighbours.shape, len(self._ranges)))

        def keep(rows: Ints, block: Block) -> None:
            slopes[rows] = block.rows(block.coefficient_gradients())[:, :-1] / self._ranges

        for jitter in np.unique(self._jitters):
            self._each_block(np.flatnonzero(self._jitters == jitter), jitter, keep)
        means = self._pooling.means(weights)
        return np.stack([self._sparse(s) @ means for s in slopes.transpose(2, 0, 1)], axis=1)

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
        is_sound = np.zeros(len(self._sets), bool)

        def keep(rows: Ints, block: Block) -> None:
            self._coefficients[rows] = -block.rows(block.contrast)[:, :-1]
            self.variance[rows] = np.maximum(block.rows(block.variance), 0)
            is_sound[rows] = block.rows(block.least_pivot) > SMALLEST_PIVOT

        self._each_block(chosen, jitter, keep)
        return is_sound[chosen]

    def _each_block(self, chosen: Ints, jitter: float, use: Callable[[Ints, Block], None]) -> None:
        noise = self._noise.copy()
        noise[: len(self._pooling.noise)] += jitter

        def work(blocks: list[slice]) -> None:
            for rows in (chosen[part] for part in blocks):
                use(rows, Block(self._kernel, self._points, noise, self._sets[rows]))

        width = distances_per_pair(self._kernel, len(self._ranges))
        over_blocks(work, len(chosen), self._neighbours.shape[1], width)

    def _sparse(self, values: Floats) -> csr_array:
        m, size = self._neighbours.shape
        pattern = (self._neighbours.flatten(), size * np.arange(m + 1))
        return csr_array((values.flatten(), *pattern), (m, len(self._pooling.noise)))


class VecchiaLinker(Linker[VecchiaLinks]):
    """Links to the `count` nearest sites, with distances measured in the ranges `metric`."""

    def __init__(self, kernel: Kernel, X: Floats, sites: Sites, metric: Floats, count: int) -> None:
        self.kernel, self.centres = kernel, X[sites.first]
        self._sites, self._metric, self._count = sites, metric, min(count, len(sites))
        self._tree = NearestTree(self.centres / metric)

    def __call__(self, points: Floats, ranges: Floats, noise: Floats) -> VecchiaLinks:
        neighbours = self._tree.nearest(points / self._metric, self._count)
        return VecchiaLinks(self, points, neighbours, ranges, Pooling(self._sites, noise))

    @property
    def joint_bytes(self) -> float:
        return 100.0 * self._count

    def typical_links(self, ranges: Floats) -> float:
        return self._count * float(np.mean(self._sites.counts))

    def from_others(self, chosen: Ints, ranges: Floats, pooling: Pooling) -> VecchiaLinks:
        """Link the chosen sites to the nearest of the other sites."""
        points, count = self.centres[chosen], min(self._count, len(self._sites) - 1)
        others = self._tree.others(points / self._metric, chosen, count)
        return VecchiaLinks(self, points, others, ranges, pooling)
