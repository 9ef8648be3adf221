"""Evaluate any kernel, and its derivatives, on a sparse pattern of pairs of points.

An upper pattern has only the pairs i < j of one set of points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from .._numerics.statistics import TINY
from .._runtime.compilation import compiled
from .._runtime.threads import n_threads, split, spread
from .._typing import Floats, Ints
from ..kernels import Kernel
from . import dense
from .pairs import BoxTree, Pairs

R = TypeVar("R")
_BLOCK = 2**16  # distances given to the kernel at once; its temporaries stay in cache
_BLOCKS_PER_THREAD = 4  # the fewest for which a thread is started
_GRAM_DENSITY = 1 / 8  # with more pairs than this share of n^2, a whole Gram matrix is formed


def reach(kernel: Kernel, ranges: Floats) -> Floats:
    """The distance in each input at which the correlation ends."""
    return ranges if kernel.compact else np.full(len(ranges), 1e300)


def product_values(kernel: Kernel, t: Floats) -> Floats:
    """The product of the correlations along the first axis of the distances t."""
    factors = kernel._factors(t)
    return factors[0] if len(t) == 1 else factors.prod(axis=0)


def product_slopes(kernel: Kernel, t: Floats) -> Floats:
    """The derivative of `product_values` in each of its distances."""
    slopes = kernel._factor_slopes(t).reshape(len(t), -1)
    if len(t) > 1:
        _times_other_factors(slopes, kernel._factors(t).reshape(slopes.shape))
    return slopes.reshape(t.shape)


def full_matrix(kernel: Kernel, left: Floats, right: Floats) -> Floats:
    """All the correlations between two sets of points that are in units of their ranges."""
    n, m = len(left), len(right)
    pairs = Pairs(m * np.arange(n + 1), np.tile(np.arange(m, dtype=np.int32), n))
    return Correlations(kernel, np.ones(left.shape[1]), left, right, pairs).values().reshape(n, m)


@dataclass(frozen=True)
class Correlations:
    """The kernel between the points `left` and `right`, on `pairs` of them."""

    kernel: Kernel
    ranges: Floats
    left: Floats
    right: Floats
    pairs: Pairs

    @classmethod
    def across(cls, kernel: Kernel, ranges: Floats, X: Floats, tree: BoxTree) -> "Correlations":
        """The correlations between the rows of X and the points of a tree, in the tree's order."""
        X = np.array(X, order="C")
        return cls(kernel, ranges, X, tree.points, tree.search(X, reach(kernel, ranges)))

    def values(self) -> Floats:
        """One correlation for each pair."""
        return self.on_pairs(partial(product_values, self.kernel))

    def on_pairs(self, function: Callable[[Floats], Floats], *shape: int) -> Floats:
        """Apply a function to the kernel's distances. Its result has this `shape` for each pair."""
        out = np.empty((*shape, len(self.pairs.indices)))

        def fill(blocks: list[slice]) -> None:
            for rows in blocks:
                t = self._distances(rows)
                t = self._radii(t) if self.kernel._is_radial else t
                out[..., self._entries(rows)] = function(t)

        self._spread(fill)
        return out

    def matrix(self, values: Floats | None = None) -> csr_array:
        """The correlations, or other values on the same pairs, as a sparse matrix."""
        indptr = self.pairs.indptr
        if indptr[-1] < 2**31:
            indptr = indptr.astype(np.int32)
        data = self.values() if values is None else values
        return csr_array(
            (data, self.pairs.indices, indptr), shape=(len(self.left), len(self.right))
        )

    def row_products(self, columns: Floats) -> Floats:
        """The entries of `columns @ columns.T` on an upper pattern."""
        n, indices = len(self.left), self.pairs.indices
        is_dense = len(indices) > _GRAM_DENSITY * n * n
        is_full = (is_dense or n <= columns.shape[1]) and columns.shape[1] > 1
        rows = dense.gram(np.ascontiguousarray(columns.T)) if is_full else columns
        out = np.empty(len(indices))

        def fill(blocks: list[slice]) -> None:
            for some in blocks:
                pattern = (self.pairs.indptr, indices, some.start, some.stop)
                out[self._entries(some)] = _row_products(rows, is_full, *pattern)

        self._spread(fill)
        return out

    def range_derivatives(self, products: Floats, vectors: Floats) -> tuple[Floats, Floats]:
        """Differentiate the symmetric matrix of an upper pattern in each log range.

        Return each derivative's inner product with the symmetric matrix that has `products` on the
        pairs, and its product with the `vectors` as (input, row, column).
        """
        indptr, indices = self.pairs.indptr, self.pairs.indices
        n, d = self.left.shape
        columns = np.ascontiguousarray(vectors.T)

        def accumulate(blocks: list[slice]) -> tuple[Floats, Floats]:
            traces, images = np.zeros(d), np.zeros((len(columns), n, d))
            for rows in blocks:
                t = self._distances(rows)
                slopes = self._slopes(t)
                slopes *= t
                traces -= 2 * (slopes @ products[self._entries(rows)])
                _subtract_symmetric(slopes, indptr, indices, rows.start, rows.stop, columns, images)
            return traces, images

        traces, images = zip(*self._spread(accumulate), strict=True)
        return np.sum(traces, axis=0), np.sum(images, axis=0).T

    def left_slopes(self) -> Floats:
        """(input, pair): the gradient of each correlation in its left point, measured in ranges."""
        slopes = np.empty((self.left.shape[1], len(self.pairs.indices)))

        def fill(blocks: list[slice]) -> None:
            for rows in blocks:
                gaps = self._gaps(rows, signed=True)
                slopes[:, self._entries(rows)] = self._slopes(np.abs(gaps)) * np.sign(gaps)

        self._spread(fill)
        return slopes

    def _spread(self, work: Callable[[list[slice]], R]) -> list[R]:
        """Give each thread its share of the cache-sized blocks of rows."""
        indptr = self.pairs.indptr
        marks = np.arange(0, indptr[-1], max(1, _BLOCK // self.left.shape[1]))
        if len(marks) == 1:
            return [work([slice(0, len(self.left))])]
        ends = np.unique([*np.searchsorted(indptr, marks), len(self.left)]).tolist()
        blocks = [slice(*pair) for pair in pairwise(ends)]
        shares = split(len(blocks), min(n_threads(), len(blocks) // _BLOCKS_PER_THREAD))
        return spread(work, [blocks[share] for share in shares])

    def _entries(self, rows: slice) -> slice:
        return slice(self.pairs.indptr[rows.start], self.pairs.indptr[rows.stop])

    def _gaps(self, rows: slice, signed: bool) -> Floats:
        pattern = (self.pairs.indptr, self.pairs.indices, rows.start, rows.stop)
        limit = 1.0 if self.kernel.compact else np.inf
        return _scaled_gaps(self.left, self.right, 1 / self.ranges, limit, signed, *pattern)

    def _distances(self, rows: slice) -> Floats:
        return self._gaps(rows, signed=False)

    def _radii(self, t: Floats) -> Floats:
        radii = np.sqrt(dense.squared_norms(t, 0))[None]
        return np.minimum(radii, 1) if self.kernel.compact else radii

    def _slopes(self, t: Floats) -> Floats:
        """The derivative of the correlation in the distance along each input."""
        if not self.kernel._is_radial:
            return product_slopes(self.kernel, t)
        radii = self._radii(t)
        return t * (product_slopes(self.kernel, radii) / (radii + TINY))


@compiled
def _scaled_gaps(
    left: Floats,
    right: Floats,
    scale: Floats,
    limit: float,
    signed: bool,
    indptr: Ints,
    indices: Ints,
    start: int,
    stop: int,
) -> Floats:
    """The gaps (input, pair) of the rows `start:stop`, times `scale` and capped at `limit`."""
    out = np.empty((scale.size, indptr[stop] - indptr[start]))
    for i in range(start, stop):
        partners = indices[indptr[i] : indptr[i + 1]]
        for k in range(scale.size):
            row = out[k, indptr[i] - indptr[start] :]
            centre, factor = left[i, k], scale[k]
            for e in range(partners.size):
                gap = (centre - right[np.uint32(partners[e]), k]) * factor
                row[e] = max(-limit, min(gap if signed else abs(gap), limit))
    return out


@compiled
def _times_other_factors(slopes: Floats, factors: Floats) -> None:
    """Multiply row k by all the rows of `factors` but the k-th, without dividing."""
    d, size = factors.shape
    for first, last, step in ((0, d, 1), (d - 1, -1, -1)):
        running = np.ones(size)
        for k in range(first, last, step):
            slope, factor = slopes[k], factors[k]
            for e in range(size):
                slope[e] *= running[e]
                running[e] *= factor[e]


@compiled
def _row_products(
    rows: Floats, is_gram: bool, indptr: Ints, indices: Ints, start: int, stop: int
) -> Floats:
    """The inner product of the two rows of each pair, or its entry in their Gram matrix."""
    out = np.empty(indptr[stop] - indptr[start])
    for i in range(start, stop):
        for e in range(indptr[i], indptr[i + 1]):
            if is_gram:
                total = rows[i, indices[e]]
            else:
                total, a, b = 0.0, rows[i], rows[indices[e]]
                for c in range(a.size):
                    total += a[c] * b[c]
            out[e - indptr[start]] = total
    return out


@compiled
def _subtract_symmetric(
    data: Floats, indptr: Ints, indices: Ints, start: int, stop: int, vectors: Floats, out: Floats
) -> None:
    """out[c, :, k] -= (M_k + M_k') vectors[c], where M_k holds data[k] on these rows."""
    for c in range(vectors.shape[0]):
        vector, image = vectors[c], out[c]
        for i in range(start, stop):
            partners = indices[indptr[i] : indptr[i + 1]]
            for k in range(data.shape[0]):
                row, total, own = data[k, indptr[i] - indptr[start] :], 0.0, vector[i]
                for e in range(partners.size):
                    j = np.uint32(partners[e])
                    total += row[e] * vector[j]
                    image[j, k] -= row[e] * own
                image[i, k] -= total
