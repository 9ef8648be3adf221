"""Find each point's nearest neighbours in a k-d tree, among all its points or the earlier ones."""

import numpy as np
from scipy.spatial.distance import cdist

from ..._runtime.compilation import compiled
from ..._runtime.lanes import LANES, below, everywhere, load, lowest_bit, store
from ..._runtime.progress import Progress, silent
from ..._runtime.threads import chunks, spread
from ..._typing import Floats, Ints
from ..pairs import BoxTree

_QUERIES_PER_TASK = 256
_ROWS_PER_SEARCH = 2**18
_SMALLEST_TREE = 1024  # `earlier_sets` stops halving its tree at so many points
_MOST_SORTED = 500  # up to so many points, `searcher` sorts all the distances
_LEAVES_PER_NEIGHBOUR, _FEWEST_LEAVES = 4, 128  # a search is exact if it needs no more leaves
_LARGEST_SLACK = 256.0  # a search ends here, which is at four times as many leaves


class NearestTree:
    """Finds neighbours by Euclidean distance, among points that are in units of their ranges.

    In many inputs an exact search visits most of the tree. So unless it `is_exhaustive`, a search
    that has used its `effort` opens a box only if it is nearer than the worst neighbour by a
    growing factor, the slack.
    """

    def __init__(self, points: Floats, is_exhaustive: bool = False) -> None:
        tree = BoxTree(points, np.ones(points.shape[1]))
        self.order, self._boxes = tree.order, (tree.leaves, tree.low, tree.high, tree.order)
        self._is_exhaustive = is_exhaustive

    def nearest(self, queries: Floats, count: int, before: Ints | None = None) -> Ints:
        """Row numbers (query, count), nearest first, with -1 where there are too few.

        With `before`, a query sees only the rows numbered below its entry there.
        """
        queries, n = np.ascontiguousarray(queries), len(self.order)
        limits = np.full(len(queries), n) if before is None else before
        effort, out = self.effort(count), np.empty((len(queries), count), np.int32)

        def search(rows: slice) -> None:
            _search(*self._boxes, effort, queries[rows], limits[rows], out[rows])

        spread(search, chunks(len(queries), _QUERIES_PER_TASK))
        return out

    def effort(self, count: int) -> int:
        """The number of leaves that a search may visit before it becomes approximate."""
        if self._is_exhaustive:
            return len(self.order)
        return max(_FEWEST_LEAVES, _LEAVES_PER_NEIGHBOUR * count)

    def others(self, queries: Floats, own: Ints, count: int) -> Ints:
        """As `nearest`, but each query skips its `own` row, if that is among them."""
        found = self.nearest(queries, count + 1)
        is_past = np.logical_or.accumulate(found[:, :-1] == own[:, None], axis=1)
        return np.where(is_past, found[:, 1:], found[:, :-1])


class _AllDistances(NearestTree):
    """Sorts all the distances, which is quick among few points and needs nothing compiled."""

    def __init__(self, points: Floats) -> None:
        self._points, self.order = points, np.arange(len(points))

    def nearest(self, queries: Floats, count: int, before: Ints | None = None) -> Ints:
        assert before is None
        parts = chunks(len(queries), _MOST_SORTED)
        squares = (cdist(queries[rows], self._points, "sqeuclidean") for rows in parts)
        if count == 1:
            return np.concatenate([one.argmin(axis=1) for one in squares])[:, None]
        return np.concatenate([one.argsort(axis=1)[:, :count] for one in squares])


def searcher(points: Floats) -> NearestTree:
    """The quickest way to search these points, for at most as many neighbours as there are points.

    It may break ties otherwise than a tree, so it is not for a search that a saved emulator
    repeats.
    """
    return _AllDistances(points) if len(points) <= _MOST_SORTED else NearestTree(points)


def earlier_sets(
    points: Floats,
    rows: Ints,
    count: int,
    is_exhaustive: bool = False,
    progress: Progress = silent,
) -> Ints:
    """The set of each of the `rows`: its nearest earlier points, and then itself.

    The sets are not in the order of `rows`: nearby ones come together. The tree is halved as the
    rows get earlier, so that a row may use at least half of the points that are searched.
    """
    out, stop = np.empty((len(rows), count + 1), np.int32), len(points)
    places = np.full(len(points), -1, np.int32)
    places[rows] = 0
    while stop:
        start = 0 if is_exhaustive or stop <= _SMALLEST_TREE else stop // 2
        tree = NearestTree(points[:stop], is_exhaustive)
        wanted = tree.order[places[tree.order] >= 0]
        if stop == len(points):
            places[wanted], out[:, -1] = np.arange(len(rows)), wanted
        wanted = wanted[wanted >= start]
        for part in chunks(len(wanted), _ROWS_PER_SEARCH):
            some = wanted[part]
            out[places[some], :-1] = tree.nearest(points[some], count, before=some)
            progress(len(some))
        stop = start
    return out


def renumber(sets: Ints) -> Ints:
    """Number the members anew from 0, in place. Return their old numbers.

    They go in the order of first use, so that a pass over the sets stays in cache.
    """
    places = np.zeros(sets.max() + 1, np.int32)  # NumPy clears only the pages that are touched
    used = np.empty(min(sets.size, len(places)), np.int32)
    return used[: _renumber(sets, places, used)].copy()


@compiled
def _renumber(sets: Ints, places: Ints, used: Ints) -> int:
    """`places` counts from 1, so that 0 marks a member that is yet to come."""
    count = 0
    for i in range(sets.shape[0]):
        for a in range(sets.shape[1]):
            site = sets[i, a]
            if site >= 0:
                if not places[site]:
                    used[count] = site
                    count += 1
                    places[site] = count
                sets[i, a] = places[site] - 1
    return count


@compiled
def _search(
    leaves: Floats,
    low: Floats,
    high: Floats,
    order: Ints,
    effort: int,
    queries: Floats,
    limits: Ints,
    out: Ints,
) -> None:
    """Depth first, the nearer child first, skipping boxes beyond the worst neighbour so far."""
    width, count, (_, d, leaf_size) = low.shape[0] // 2, out.shape[1], leaves.shape
    nodes, gaps, flat = np.empty(64, np.int64), np.empty(64), leaves.reshape(leaves.size)
    squares, heap, found = np.empty(leaf_size), np.empty(count), np.empty(count, np.int32)
    for i in range(queries.shape[0]):
        query = queries[i]
        heap[:], found[:] = np.inf, -1
        nodes[0], gaps[0], top, visited, slack = 1, 0.0, 1, 0, 1.0
        while top and not (slack > _LARGEST_SLACK and found[0] >= 0):
            top -= 1
            node = nodes[top]
            if gaps[top] * slack >= heap[0]:
                continue
            if node < width:
                left, right = _gaps_to_children(query, low, high, node)
                nodes[top], gaps[top] = 2 * node + (left <= right), max(left, right)
                nodes[top + 1], gaps[top + 1] = 2 * node + (left > right), min(left, right)
                top += 2
                continue
            visited += 1
            slack = max(1.0, visited / effort) ** 4
            start, hits, rows = (node - width) * leaf_size, 0, leaf_size // LANES
            for part in range(rows):  # a leaf's padding is infinitely far
                total, first = everywhere(0.0), (node - width) * d * rows + part
                for k in range(d):
                    gap = load(flat, first + k * rows) - everywhere(query[k])
                    total += gap * gap
                store(squares, part, total)
                hits |= below(total, everywhere(heap[0])) << (part * LANES)
            while hits:
                j, hits = lowest_bit(hits), hits & (hits - 1)
                if squares[j] < heap[0] and order[start + j] < limits[i]:
                    _replace_worst(heap, found, count, squares[j], order[start + j])
        for size in range(count - 1, 0, -1):  # heapsort
            out[i, size] = found[0]
            _replace_worst(heap, found, size, heap[size], found[size])
        out[i, 0] = found[0]


@compiled
def _gaps_to_children(query: Floats, low: Floats, high: Floats, node: int) -> tuple[float, float]:
    """The squared distances from the query to the boxes of the node's two children."""
    left, right, a, b = 0.0, 0.0, np.uint64(2 * node), np.uint64(2 * node + 1)
    for k in range(query.size):
        left += max(low[a, k] - query[k], query[k] - high[a, k], 0.0) ** 2
        right += max(low[b, k] - query[k], query[k] - high[b, k], 0.0) ** 2
    return left, right


@compiled
def _replace_worst(heap: Floats, rows: Ints, size: int, square: float, row: int) -> None:
    """Replace the largest entry of a max-heap. Unsigned indices spare the checks for negatives."""
    at, one, last = np.uint64(0), np.uint64(1), np.uint64(size - 1)
    while at + at < last:
        child = at + at + one
        child += np.uint64(heap[min(child + one, last)] > heap[child])
        if heap[child] <= square:
            break
        heap[at], rows[at], at = heap[child], rows[child], child
    heap[at], rows[at] = square, row
