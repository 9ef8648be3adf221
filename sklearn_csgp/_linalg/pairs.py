"""Find the pairs of points that are closer than one range in every input."""

from dataclasses import dataclass

import numpy as np

from .._runtime.compilation import compiled
from .._runtime.memory import require_memory
from .._runtime.threads import chunks, spread
from .._typing import Floats, Ints

_LEAF = 32  # the points in a leaf of the tree
_QUERIES_PER_TASK = 1024
# Among more points than this, the number of pairs is first estimated from a sample of them,
# since counting a pattern that is far too large for memory would itself take minutes.
_ESTIMATE_ABOVE, _SAMPLE_FOR_ESTIMATE = 20_480, 200
BYTES_PER_PAIR = 40  # indices, values and the work arrays of a gradient
SPARSER = (
    "Lower C or density (or ranges, if they are fixed), with a compact kernel and a sparse solver."
)


@dataclass(frozen=True)
class Pairs:
    """Row i is paired with `indices[indptr[i]:indptr[i + 1]]`."""

    indptr: Ints
    indices: Ints


class BoxTree:
    """A k-d tree for box queries. It serves any ranges; those given only shape it.

    Results number the points in tree order: point j is `points[j]`, or `X[order[j]]`.
    `leaves` holds them again as (leaf, input, point), and `low` and `high` bound each node.
    """

    def __init__(self, X: Floats, ranges: Floats) -> None:
        self.order = _kd_order(np.ascontiguousarray(X / ranges))
        self.points = X[self.order]
        leaves = -(-len(X) // _LEAF)
        padded = np.full((leaves * _LEAF, X.shape[1]), np.inf)
        padded[: len(X)] = self.points
        self.leaves = np.ascontiguousarray(padded.reshape(leaves, _LEAF, -1).transpose(0, 2, 1))

        # Bounding boxes in heap order: node k has the children 2k and 2k + 1.
        width = 1 << (leaves - 1).bit_length()
        self.low = np.full((2 * width, X.shape[1]), np.inf)
        self.high = -self.low
        starts = np.arange(0, len(X), _LEAF)
        for box, extreme in ((self.low, np.minimum), (self.high, np.maximum)):
            box[width : width + leaves] = extreme.reduceat(self.points, starts)
            for depth in range(width.bit_length() - 2, -1, -1):
                children = box[2 << depth : 4 << depth]
                box[1 << depth : 2 << depth] = extreme(children[::2], children[1::2])

    def count(self, queries: Floats, reach: Floats) -> Ints:
        """The number of points within `reach` of each query."""
        return self._scan(queries, np.zeros(len(queries), np.int64), reach)

    def search(self, queries: Floats, reach: Floats) -> Pairs:
        """The points within `reach` of each query."""
        return self._collect(queries, np.zeros(len(queries), np.int64), reach)

    def upper_pairs(self, reach: Floats) -> Pairs:
        """The pairs i < j among the tree's own points."""
        n = len(self.points)
        if n > _ESTIMATE_ABOVE:
            counts = self.count(self.points[:: n // _SAMPLE_FOR_ESTIMATE], reach)
            _require_pairs(0.4 * n * counts.mean())  # a low estimate: 0.5 would be unbiased
        return self._collect(self.points, np.arange(1, n + 1), reach)

    def _collect(self, queries: Floats, first: Ints, reach: Floats) -> Pairs:
        indptr = np.concatenate([[0], np.cumsum(self._scan(queries, first, reach))])
        _require_pairs(indptr[-1])
        pairs = Pairs(indptr, np.empty(indptr[-1], np.int32))
        self._scan(queries, first, reach, pairs)
        return pairs

    def _scan(self, queries: Floats, first: Ints, reach: Floats, into: Pairs | None = None) -> Ints:
        queries, reach = np.array(queries, float, order="C"), np.array(reach, float)
        into = into or Pairs(np.zeros(len(queries), np.int64), np.empty(0, np.int32))
        tree = (self.leaves, self.low, self.high, len(self.points))

        def scan(rows: slice) -> Ints:
            return _walk(*tree, queries[rows], first[rows], reach, into.indptr[rows], into.indices)

        return np.concatenate(spread(scan, chunks(len(queries), _QUERIES_PER_TASK)))


def _require_pairs(n_pairs: float) -> None:
    what = f"A correlation matrix with {n_pairs:,.0f} non-zero pairs"
    require_memory(BYTES_PER_PAIR * float(n_pairs), what, SPARSER)


def _kd_order(scaled: Floats) -> Ints:
    """The order of the points in a k-d tree. Each node is split along its most scattered input.

    A node's first child gets a whole power of two of leaves.
    """
    order = np.arange(len(scaled))
    width = _LEAF << (-(-len(scaled) // _LEAF) - 1).bit_length()
    while width > _LEAF:
        keys = _widest_coordinate(scaled, order, width)
        blocks = np.argpartition(keys.reshape(-1, width), width // 2, axis=1)
        moved = (blocks + np.arange(0, len(keys), width)[:, None]).ravel()
        order = order[moved[moved < len(order)]]
        width //= 2
    return order


@compiled
def _widest_coordinate(scaled: Floats, order: Ints, width: int) -> Floats:
    """Each point's most scattered input within its block of `width` points, padded with inf."""
    keys = np.full(-(-order.size // width) * width, np.inf)
    for start in range(0, order.size, width):
        stop = min(start + width, order.size)
        sample = order[start : stop : 1 + (stop - start) // 256]
        widest, most = 0, -1.0
        for k in range(scaled.shape[1]):
            centre = scatter = 0.0
            for i in sample:
                centre += scaled[i, k] / sample.size
            for i in sample:
                scatter += abs(scaled[i, k] - centre)
            if scatter > most:
                widest, most = k, scatter
        for i in range(start, stop):
            keys[i] = scaled[order[i], widest]
    return keys


@compiled
def _walk(
    leaves: Floats,
    low: Floats,
    high: Floats,
    n: int,
    queries: Floats,
    first: Ints,
    reach: Floats,
    offsets: Ints,
    out: Ints,
) -> Ints:
    """Count each query's points within reach, among those numbered `first` or later.

    Unless `out` is empty, also list them there, from the query's entry in `offsets`.
    """
    width = low.shape[0] // 2
    counts = np.zeros(queries.shape[0], np.int64)
    nodes, spans = np.empty(64, np.int64), np.empty(64, np.int64)
    excess, hits = np.empty(_LEAF), np.empty(_LEAF + 1, np.int64)
    for i in range(queries.shape[0]):
        nodes[0], spans[0], top, found = 1, width, 1, 0
        while top:
            top -= 1
            node, span = nodes[top], spans[top]
            start = (node * span - width) * _LEAF
            begin, stop = max(start, first[i]), min(start + span * _LEAF, n)
            if begin >= stop:
                continue
            nearest = farthest = -np.inf
            for k in range(reach.size):
                below, above = low[node, k] - queries[i, k], queries[i, k] - high[node, k]
                nearest = max(nearest, max(below, above) - reach[k])
                farthest = max(farthest, -min(below, above) - reach[k])
            if nearest >= 0:
                continue
            if farthest < 0:
                if out.size:
                    for j in range(stop - begin):
                        out[offsets[i] + found + j] = begin + j
                found += stop - begin
            elif span > 1:
                nodes[top], nodes[top + 1] = 2 * node + 1, 2 * node
                spans[top] = spans[top + 1] = span // 2
                top += 2
            else:
                excess[:] = -1.0
                for k in range(reach.size):
                    centre, limit = queries[i, k], reach[k]
                    for j in range(leaves.shape[2]):
                        excess[j] = max(excess[j], abs(leaves[node - width, k, j] - centre) - limit)
                matched = 0
                for j in range(begin, stop):
                    hits[matched] = j
                    matched += excess[j - start] < 0
                if out.size:
                    for j in range(matched):
                        out[offsets[i] + found + j] = hits[j]
                found += matched
        counts[i] = found
    return counts
