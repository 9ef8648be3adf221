"""Find each point's nearest neighbours in a k-d tree, among all its points or the earlier ones."""

import numpy as np

from ..._utils.threads import chunks, compiled, spread
from ..._utils.typing import Floats, Ints
from ..pairs import BoxTree

_QUERIES_PER_TASK = 512


class NearestTree:
    """Euclidean distances between points that are already in units of their ranges."""

    def __init__(self, points: Floats) -> None:
        self._points = points
        self._tree = BoxTree(points, np.ones(points.shape[1]))

    def nearest(self, queries: Floats, count: int, before: Ints | None = None) -> Ints:
        """Row numbers (query, count), nearest first, with -1 where there are too few.

        With `before`, a query sees only the rows numbered below its entry there.
        """
        tree, queries = self._tree, np.ascontiguousarray(queries)
        limits = np.full(len(queries), len(self._points)) if before is None else before
        out = np.empty((len(queries), count), np.int32)

        def search(rows: slice) -> None:
            boxes = (tree.leaves, tree.low, tree.high, tree.order)
            _search(*boxes, queries[rows], limits[rows], out[rows])

        spread(search, chunks(len(queries), _QUERIES_PER_TASK))
        return out

    def others(self, queries: Floats, own: Ints, count: int) -> Ints:
        """As `nearest`, but each query skips its `own` row, if that is among them."""
        found = self.nearest(queries, count + 1)
        places = np.argsort(found == own[:, None], axis=1, kind="stable")[:, :-1]
        return np.take_along_axis(found, places, 1)

    def earlier(self, rows: Ints, count: int) -> Ints:
        """For each of the tree's own `rows`, its nearest earlier ones and then itself."""
        # Queries in the tree's order find their leaves in cache.
        order = np.argsort(np.argsort(self._tree.order)[rows])
        out = np.empty((len(rows), count + 1), np.int32)
        out[order, :-1] = self.nearest(self._points[rows[order]], count, before=rows[order])
        out[:, -1] = rows
        return out


@compiled
def _search(
    leaves: Floats, low: Floats, high: Floats, order: Ints, queries: Floats, limits: Ints, out: Ints
) -> None:
    """Depth first, the nearer child first, skipping boxes beyond the worst neighbour so far."""
    width, count, leaf_size = low.shape[0] // 2, out.shape[1], leaves.shape[2]
    nodes, gaps = np.empty(64, np.int64), np.empty(64)
    squares, heap = np.empty(leaf_size), np.empty(count)
    for i in range(queries.shape[0]):
        query, found = queries[i], out[i]
        heap[:], found[:] = np.inf, -1
        nodes[0], gaps[0], top = 1, 0.0, 1
        while top:
            top -= 1
            node = nodes[top]
            if gaps[top] >= heap[0]:
                continue
            if node < width:
                left = _gap_to_box(query, low, high, 2 * node)
                right = _gap_to_box(query, low, high, 2 * node + 1)
                nodes[top], gaps[top] = 2 * node + (left <= right), max(left, right)
                nodes[top + 1], gaps[top + 1] = 2 * node + (left > right), min(left, right)
                top += 2
                continue
            squares[:] = 0.0
            for k in range(query.size):
                centre = query[k]
                for j in range(leaf_size):
                    squares[j] += (leaves[node - width, k, j] - centre) ** 2
            start = (node - width) * leaf_size
            for j in range(min(leaf_size, order.size - start)):
                if squares[j] < heap[0] and order[start + j] < limits[i]:
                    _replace_worst(heap, found, count, squares[j], order[start + j])
        for size in range(count - 1, 0, -1):  # heapsort
            square, row, found[size] = heap[size], found[size], found[0]
            _replace_worst(heap, found, size, square, row)


@compiled
def _gap_to_box(query: Floats, low: Floats, high: Floats, node: int) -> float:
    total = 0.0
    for k in range(query.size):
        total += max(low[node, k] - query[k], query[k] - high[node, k], 0.0) ** 2
    return total


@compiled
def _replace_worst(heap: Floats, rows: Ints, size: int, square: float, row: int) -> None:
    """In a heap with its largest entry first."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            child += heap[child + 1] > heap[child]
        if heap[child] <= square:
            break
        heap[at], rows[at], at = heap[child], rows[child], child
    heap[at], rows[at] = square, row
