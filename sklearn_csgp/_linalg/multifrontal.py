"""The builtin sparse Cholesky factor: the multifrontal method, on LAPACK.

`dissection` divides the rows into fronts. Each front is eliminated as a dense block, and passes its
Schur complement, the update matrix, to its parent. With one front the factor is dense.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from .._runtime.compilation import compiled
from .._runtime.threads import chunks, n_threads, split, spread
from .._typing import Floats, Ints
from . import blas, dense
from .cholesky import Cholesky
from .dissection import Front, Structure

_COLUMNS_PER_SOLVE = 512  # the most right-hand sides that pass through the fronts together
_SERIAL_FLOPS, _FEWEST_TO_SPLIT = 5e7, 16  # less work, or fewer right-hand sides, get one thread
_SUBTREES_PER_THREAD = 8  # a subtree has at most a thread's share of the work, over this
_ROWS_PER_ADDITION, _ROWS_PER_COPY = 512, 2048


class MultifrontalCholesky(Cholesky):
    """Front k stores its rows of U as one dense panel: own columns, then the border's."""

    def __init__(self, structure: Structure, values: Floats, diagonal: Floats) -> None:
        self._order, self._fronts = structure.order, structure.fronts
        self._entries = structure.entries
        self._panels: dict[int, Floats] = {}
        diagonal = diagonal[self._order]
        pattern = (structure.pairs.indptr, structure.pairs.indices)
        updates: dict[int, Floats] = {}

        def factorise(indices: range | list[int]) -> None:
            position = np.empty(len(diagonal), np.int64)
            for index in indices:
                front = self._fronts[index]
                p, b = front.size, len(front.border)
                position[front.start : front.stop] = np.arange(p)
                position[front.border] = np.arange(p, p + b)
                panel, update = np.zeros((p, p + b)), np.zeros((b, b))
                _load_rows(panel, front.start, position, *pattern, values, diagonal)
                for child in front.children:
                    where = position[self._fronts[child].border]
                    _extend_add(panel, update, updates.pop(child), where)
                dense.eliminate(panel[:, :p], panel[:, p:], update)
                self._panels[index], updates[index] = panel, update

        # Subtrees run side by side; above them, each front is split over the threads.
        subtrees, top = _schedule(self._fronts)
        spread(factorise, subtrees)
        factorise(top)

    @property
    def pivots(self) -> Floats:
        """In the order of the fronts, whichever order the threads finished them in."""
        return np.concatenate([np.diagonal(self._panels[k]) for k in sorted(self._panels)]) ** 2

    def whiten(self, b: Floats) -> Floats:
        x = np.empty(b.shape)

        def forward(columns: slice) -> None:
            for rows in chunks(len(x), _ROWS_PER_COPY):
                x[rows, columns] = b[self._order[rows], columns]
            for index, front in enumerate(self._fronts):
                _forward(self._panels[index], x, front.start, front.border, columns)

        spread(forward, self._column_blocks(b))
        return x

    def unwhiten(self, b: Floats) -> Floats:
        out = np.empty(b.shape)

        def backward(columns: slice) -> None:
            x = np.array(b[:, columns], order="C")
            for index, front in reversed(list(enumerate(self._fronts))):
                panel, own = self._panels[index], x[front.start : front.stop]
                if len(front.border):
                    own -= panel[:, front.size :] @ x[front.border]
                blas.solve(panel[:, : front.size], own, transpose=False)
            out[self._order, columns] = x

        spread(backward, self._column_blocks(b))
        return out

    def inverse_norms(self, rows: csr_array) -> Floats:
        """Return r' G^-1 r for each sparse row r.

        Only the fronts that the rows touch, and their ancestors, take part. Rows of
        nearby points touch few.
        """
        rank, owner, parent = self._lookup
        ranks = rank[rows.indices]
        active: set[int] = set()
        for index in np.flatnonzero(np.bincount(owner[ranks])).tolist():
            while index >= 0 and index not in active:
                active.add(index)
                index = parent[index]
        position, starts, used = np.empty(len(rank), np.int64), {}, 0
        for index in sorted(active):
            front = self._fronts[index]
            position[front.start : front.stop] = np.arange(used, used + front.size)
            starts[index], used = used, used + front.size
        m = rows.shape[0]
        x = np.zeros((used, m))
        x[position[ranks], np.repeat(np.arange(m), np.diff(rows.indptr))] = rows.data
        for index, start in starts.items():
            front = self._fronts[index]
            skip = _leading_zero_rows(x[start : start + front.size])
            panel = self._panels[index][skip:, skip:]
            _forward(panel, x, start + skip, position[front.border], slice(0, m))
        return dense.squared_norms(x, axis=0)

    def inverse_diagonal(self) -> Floats:
        """The diagonal of G^-1, by Takahashi's recurrence from the root downwards."""
        out = np.empty(len(self._order))
        inherited: dict[int, Floats] = {len(self._fronts) - 1: np.empty((0, 0))}

        def invert(indices: range | list[int]) -> None:
            for index in reversed(indices):
                front, panel, outer = self._fronts[index], self._panels[index], inherited.pop(index)
                p, rows = front.size, self._order[front.start : front.stop]
                solved = panel[:, p:].copy()
                dense.solve(panel[:, :p], solved, transpose=False)
                cross = dense.matmul(solved, outer)
                if not front.children:
                    out[rows] = dense.squared_norms(dense.inverse_triangle(panel[:, :p]), axis=1)
                    out[rows] += np.einsum("ij,ij->i", cross, solved)
                    continue
                inner = dense.inverse_triangle(panel[:, :p])
                blas.square_triangle(inner)
                inner += np.triu(inner, 1).T + dense.matmul(cross, solved.T)
                out[rows] = np.diagonal(inner)
                for child in front.children:
                    border = self._fronts[child].border
                    own = border[border < front.stop] - front.start
                    rest = np.searchsorted(front.border, border[len(own) :])
                    inherited[child] = _gather_inverse(inner, cross, outer, own, rest)

        subtrees, top = _schedule(self._fronts)
        invert(top)
        spread(invert, subtrees)
        return out

    def _column_blocks(self, b: Floats) -> list[slice]:
        width = b.shape[1]
        is_large = width >= _FEWEST_TO_SPLIT and 2 * self._entries * width > _SERIAL_FLOPS
        threads = n_threads() if is_large else 1
        return split(width, threads * -(-width // (threads * _COLUMNS_PER_SOLVE)))

    @cached_property
    def _lookup(self) -> tuple[Ints, Ints, list[int]]:
        """Each point's row, each row's front, and each front's parent."""
        parent = [-1] * len(self._fronts)
        for index, front in enumerate(self._fronts):
            for child in front.children:
                parent[child] = index
        owner = np.repeat(np.arange(len(parent)), [front.size for front in self._fronts])
        return np.argsort(self._order), owner, parent


def _forward(panel: Floats, x: Floats, start: int, border: Ints, columns: slice) -> None:
    """One front's step of the forward solve; its own rows of x begin at `start`."""
    p = len(panel)
    own = x[start : start + p, columns]
    blas.solve(panel[:, :p], own, transpose=True)
    if p and len(border):
        _subtract_rows(x, border, columns.start, panel[:, p:].T @ own)


def _schedule(fronts: list[Front]) -> tuple[list[range], list[int]]:
    """Independent subtrees, costliest first, and the fronts left above them."""
    work: list[float] = []
    first: list[int] = []
    for index, front in enumerate(fronts):
        work.append(front.flops + sum(work[child] for child in front.children))
        first.append(first[front.children[0]] if front.children else index)
    limit = max(work[-1] / (_SUBTREES_PER_THREAD * n_threads()), _SERIAL_FLOPS)
    top = [index for index in range(len(fronts)) if work[index] > limit or index == len(fronts) - 1]
    roots = [child for index in top for child in fronts[index].children if work[child] <= limit]
    if not roots or work[-1] <= _SERIAL_FLOPS:
        return [], list(range(len(fronts)))
    roots.sort(key=lambda root: -work[root])
    return [range(first[root], root + 1) for root in roots], top


@compiled
def _load_rows(
    panel: Floats,
    start: int,
    position: Ints,
    indptr: Ints,
    indices: Ints,
    values: Floats,
    diagonal: Floats,
) -> None:
    for i in range(panel.shape[0]):
        panel[i, i] = diagonal[start + i]
        for e in range(indptr[start + i], indptr[start + i + 1]):
            panel[i, position[indices[e]]] = values[e]


def _extend_add(panel: Floats, update: Floats, child: Floats, where: Ints) -> None:
    """Add a child's upper triangle to rows and columns `where` of its parent's front."""
    parts = chunks(len(where), _ROWS_PER_ADDITION)
    spread(lambda rows: _add_rows(panel, update, child, where, rows.start, rows.stop), parts)


@compiled
def _add_rows(
    panel: Floats, update: Floats, child: Floats, where: Ints, start: int, stop: int
) -> None:
    p = panel.shape[0]
    for i in range(start, stop):
        shift = 0 if where[i] < p else p
        row = panel[where[i]] if where[i] < p else update[where[i] - p]
        source, columns = child[i, i:], where[i:]
        for j in range(columns.size):
            row[np.uint64(columns[j] - shift)] += source[j]


@compiled
def _leading_zero_rows(x: Floats) -> int:
    for i in range(x.shape[0]):
        if x[i].any():
            return i
    return x.shape[0]


@compiled
def _subtract_rows(x: Floats, rows: Ints, first_column: int, block: Floats) -> None:
    for i in range(rows.size):
        target, source = x[rows[i], first_column:], block[i]
        for j in range(source.size):
            target[j] -= source[j]


@compiled
def _gather_inverse(inner: Floats, cross: Floats, outer: Floats, own: Ints, rest: Ints) -> Floats:
    """Rows and columns (own, rest) of [[inner, -cross], [-cross', outer]]."""
    p = own.size
    out = np.empty((p + rest.size, p + rest.size))
    for i in range(p):
        for j in range(p):
            out[i, j] = inner[own[i], own[j]]
        for j in range(rest.size):
            out[i, p + j] = out[p + j, i] = -cross[own[i], rest[j]]
    for i in range(rest.size):
        for j in range(rest.size):
            out[p + i, p + j] = outer[rest[i], rest[j]]
    return out
