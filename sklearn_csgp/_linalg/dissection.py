"""Order the points by nested dissection, and predict the size of the factor.

No correlation crosses a slab one range wide, so the points in a slab separate those on
its two sides and no graph partitioner is needed. Each separator, and each piece too
small to cut, is a front: a dense block of consecutive rows of the factor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._runtime.compilation import compiled
from .._runtime.memory import require_memory
from .._typing import Floats, Ints
from .pairs import SPARSER, BoxTree, Pairs

_LEAF = 160  # below this, one dense block beats the bookkeeping of three
_BINS = 64  # the planes that are tried lie at the quantiles between so many equal bins
_SAMPLE_FOR_CUT = 2000  # planes are scored on at most so many points
_SMALLEST_SIDE = 1 / 16  # each side of a cut must hold more than this share of the points
_FULL = 0.4  # above this density no cut pays


@dataclass(frozen=True)
class Front:
    """Rows `start:stop` of the factor, whose later non-zero columns are `border`."""

    start: int
    stop: int
    border: Ints
    children: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def flops(self) -> float:
        p, b = self.size, len(self.border)
        return p**3 / 3 + p * p * b + p * b * b


@dataclass(frozen=True)
class Structure:
    """A pattern in elimination order: row i is point `order[i]`, at `points[i]`.

    `pairs` is the strict upper triangle. Fronts are listed children first.
    """

    order: Ints
    points: Floats
    pairs: Pairs
    fronts: list[Front]

    @property
    def density(self) -> float:
        """The share of off-diagonal entries that are non-zero."""
        n = len(self.order)
        return len(self.pairs.indices) / max(1, n * (n - 1) / 2)

    @cached_property
    def flops(self) -> float:
        """Arithmetic in one factorisation."""
        return sum(front.flops for front in self.fronts)

    @cached_property
    def entries(self) -> float:
        """Non-zeros in the factor."""
        return sum(f.size * (f.size / 2 + len(f.border)) for f in self.fronts)

    @cached_property
    def peak_bytes(self) -> float:
        """The bytes of the factor, and of the largest update matrices that are held together."""
        squares = [len(front.border) ** 2 for front in self.fronts]
        stored = sum(f.size * (f.size + len(f.border)) for f in self.fronts)
        families = (
            own + sum(squares[child] for child in front.children)
            for own, front in zip(squares, self.fronts, strict=True)
        )
        return 8.0 * (stored + max(families))

    def require_memory(self, besides: float = 0.0) -> None:
        """Raise unless the matrix and its factor fit, with some bytes besides."""
        needed = self.peak_bytes + 16 * len(self.pairs.indices) + besides
        require_memory(needed, f"The Cholesky factor for {len(self.order):,} rows", SPARSER)


def analyse(X: Floats, ranges: Floats, reach: Floats, dissect: bool = True) -> Structure:
    """Find the non-zero pairs and an order to eliminate them in."""
    tree = BoxTree(X, ranges)
    pairs, n = tree.upper_pairs(reach), len(X)
    if not dissect or n <= _LEAF or len(pairs.indices) > _FULL * n * n / 2:
        return Structure(tree.order, tree.points, pairs, [Front(0, n, np.empty(0, np.int64), ())])

    pieces, children = _dissect(tree.points, _extents(tree.points, pairs.indptr, pairs.indices))
    order = np.concatenate(pieces)
    rank = np.empty(n, np.int64)
    rank[order] = np.arange(n)
    pairs = Pairs(*_renumber(pairs.indptr, pairs.indices, rank))

    fronts: list[Front] = []
    seen, found, start = np.full(n, -1), np.empty(n, np.int64), 0
    for piece, below in zip(pieces, children, strict=True):
        stop = start + len(piece)
        sources = [pairs.indices[pairs.indptr[start] : pairs.indptr[stop]]]
        sources += [fronts[child].border.astype(np.int32) for child in below]
        count = _distinct_from(np.concatenate(sources), stop, len(fronts), seen, found)
        fronts.append(Front(start, stop, np.sort(found[:count]), below))
        start = stop
    return Structure(tree.order[order], tree.points[order], pairs, fronts)


def _dissect(points: Floats, extents: Floats) -> tuple[list[Ints], list[tuple[int, ...]]]:
    """The points and the children of each front."""
    pieces: list[Ints] = []
    children: list[tuple[int, ...]] = []

    def visit(members: Ints) -> int:
        below: tuple[int, ...] = ()
        if len(members) > _LEAF and (sides := _best_cut(points, extents, members)) is not None:
            below = (visit(members[sides[0]]), visit(members[sides[1]]))
            members = members[~(sides[0] | sides[1])]
        pieces.append(members)
        children.append(below)
        return len(pieces) - 1

    visit(np.arange(len(points)))
    return pieces, children


def _best_cut(points: Floats, extents: Floats, members: Ints) -> tuple[Ints, Ints] | None:
    """Masks of the two sides of the plane with the smallest separator for their sizes.

    The separator is the points on one side of the plane that have a partner on the
    other. Both choices of side are tried: `extents` holds each point's highest partner
    in each input, then minus its lowest.
    """
    sample = members[:: 1 + len(members) // _SAMPLE_FOR_CUT]
    signed = np.hstack([points[sample], -points[sample]]).T
    axis, plane, score = _score_planes(np.sort(signed), np.sort(extents[sample].T.copy()))
    if not np.isfinite(score):
        return None
    d = points.shape[1]
    coordinate = points[members, axis % d] * (1 if axis < d else -1)
    return extents[members, axis] < plane, coordinate >= plane


@compiled
def _score_planes(coordinates: Floats, extents: Floats) -> tuple[int, float, float]:
    """The axis, position and score of the best plane, from arrays sorted along each axis."""
    size = coordinates.shape[1]
    best = (0, 0.0, np.inf)
    for axis in range(coordinates.shape[0]):
        for step in range(1, _BINS):
            plane = coordinates[axis, size * step // _BINS]
            left = np.searchsorted(extents[axis], plane)
            right = size - np.searchsorted(coordinates[axis], plane)
            if min(left, right) > size * _SMALLEST_SIDE:
                score = (size - left - right + 1) * (1 / left + 1 / right)
                if score < best[2]:
                    best = (axis, plane, score)
    return best


@compiled
def _extents(points: Floats, indptr: Ints, indices: Ints) -> Floats:
    """For each point, the highest coordinates of it and its partners, and then minus the lowest."""
    n, d = points.shape
    signed = np.empty((n, 2 * d))
    for i in range(n):
        for k in range(d):
            signed[i, k], signed[i, d + k] = points[i, k], -points[i, k]
    out = signed.copy()
    for i in range(n):
        for e in range(indptr[i], indptr[i + 1]):
            j = np.uint32(indices[e])
            for k in range(2 * d):
                out[i, k] = max(out[i, k], signed[j, k])
                out[j, k] = max(out[j, k], signed[i, k])
    return out


@compiled
def _renumber(indptr: Ints, indices: Ints, rank: Ints) -> tuple[Ints, Ints]:
    """The upper triangle after point i becomes point rank[i]."""
    ends = np.zeros(rank.size + 1, np.int64)
    for i in range(rank.size):
        for e in range(indptr[i], indptr[i + 1]):
            ends[min(rank[i], rank[indices[e]]) + 1] += 1
    ends = np.cumsum(ends)
    cursor, out = ends.copy(), np.empty(indices.size, np.int32)
    for i in range(rank.size):
        for e in range(indptr[i], indptr[i + 1]):
            row = min(rank[i], rank[indices[e]])
            out[cursor[row]] = max(rank[i], rank[indices[e]])
            cursor[row] += 1
    return ends, out


@compiled
def _distinct_from(values: Ints, least: int, mark: int, seen: Ints, out: Ints) -> int:
    """Write the distinct values from `least` upwards to `out`, and count them."""
    count = 0
    for value in values:
        if value >= least and seen[value] != mark:
            seen[value] = mark
            out[count] = value
            count += 1
    return count
