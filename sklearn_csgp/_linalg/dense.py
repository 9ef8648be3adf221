"""Dense operations, split over the package's threads when they are large enough."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dpstrf

from .._runtime.compilation import compiled_in_place
from .._runtime.threads import n_threads, split, spread
from .._typing import Floats
from . import blas

_FLOPS_PER_TASK = 2e7  # the least arithmetic that is given a thread of its own
_CHOLESKY_BLOCK = 384  # the rows eliminated in each step of a threaded factorisation
_JITTERS = np.geomspace(1e-16, 1e-4, 13)  # tried in turn, to make up for a covariance's rounding
_SMALL_TRIANGLE, _FEW_COLUMNS = 96, 16  # smaller problems go to BLAS whole, and not by halves


def _tasks(flops: float) -> int:
    wanted = int(flops / _FLOPS_PER_TASK)
    return min(n_threads(), wanted) if wanted > 1 else 1


def matmul(a: Floats, b: Floats) -> Floats:
    """Return a b."""
    if (tasks := _tasks(2.0 * a.size * max(8, b.shape[1]))) == 1:
        return a @ b
    out = np.empty((len(a), b.shape[1]))
    spread(lambda part: np.matmul(a[part], b, out=out[part]), split(len(a), tasks))
    return out


def multiply_by_rows(a: Floats, b: Floats, is_triangle: bool = False) -> Floats:
    """Return a b, for two stacks of matrices. Most zeros of an upper triangle b are not read.

    Unlike in BLAS, the rounding of a row does not depend on the other rows.
    """
    out = np.zeros((*a.shape[:2], b.shape[2]))
    _multiply_by_rows(np.ascontiguousarray(a), np.ascontiguousarray(b), is_triangle, out)
    return out


@compiled_in_place
def _multiply_by_rows(a: Floats, b: Floats, is_triangle: bool, out: Floats) -> None:
    """If b has several columns, four of its rows share each pass over the result."""
    n, t = b.shape[1:]
    for s in range(len(a)):
        for i in range(a.shape[1]):
            if t == 1:
                total = 0.0
                for k in range(n):
                    total += a[s, i, k] * b[s, k, 0]
                out[s, i, 0] = total
                continue
            for k in range(n % 4):
                for j in range(t):
                    out[s, i, j] += a[s, i, k] * b[s, k, j]
            for k in range(n % 4, n, 4):
                a0, a1, a2, a3 = a[s, i, k], a[s, i, k + 1], a[s, i, k + 2], a[s, i, k + 3]
                for j in range(np.uint64(k * is_triangle), np.uint64(t)):
                    first = a0 * b[s, k, j] + a1 * b[s, k + 1, j]
                    out[s, i, j] += first + a2 * b[s, k + 2, j] + a3 * b[s, k + 3, j]


def multiply(b: Floats, upper: Floats) -> None:
    """b = b upper."""
    rows = split(len(b), _tasks(b.size * len(upper)))
    spread(lambda part: blas.multiply(b[part], upper), rows)


def solve(upper: Floats, b: Floats, transpose: bool) -> None:
    """b = upper^-1 b, or upper^-T b."""
    if (tasks := _tasks(b.size * len(upper))) == 1:
        _solve_by_halves(upper, b, transpose)
    else:
        spread(
            lambda part: _solve_by_halves(upper, b[:, part], transpose), split(b.shape[1], tasks)
        )


def _solve_by_halves(upper: Floats, b: Floats, transpose: bool) -> None:
    """A large forward solve is mostly matrix products, which BLAS does faster than solves."""
    if len(upper) <= _SMALL_TRIANGLE or b.shape[1] < _FEW_COLUMNS or not transpose:
        blas.solve(upper, b, transpose)
        return
    half = _half(len(upper))
    _solve_by_halves(upper[:half, :half], b[:half], transpose)
    blas.add_product(b[half:], -1.0, upper[:half, half:], b[:half])
    _solve_by_halves(upper[half:, half:], b[half:], transpose)


def _half(size: int) -> int:
    """About half the size, rounded down to fill whole vector registers."""
    return size // 32 * 16


def add_gram(out: Floats, scale: float, a: Floats) -> None:
    """out += scale * a' a, in the upper triangle."""
    size, tasks = len(out), _tasks(a.size * len(out))
    if tasks == 1:
        blas.add_gram(out, scale, a)
        return

    def band(ends: tuple[int, int]) -> None:
        start, stop = ends
        blas.add_gram(out[start:stop, start:stop], scale, a[:, start:stop])
        blas.add_product(out[start:stop, stop:], scale, a[:, start:stop], a[:, stop:])

    # Bands of rows that hold equal areas of the triangle.
    spread(band, pairwise(size - int(size * (k / tasks) ** 0.5) for k in range(tasks, -1, -1)))


def gram(a: Floats) -> Floats:
    """Return the upper triangle of a' a, with zeros below it."""
    out = np.zeros((a.shape[1], a.shape[1]))
    add_gram(out, 1.0, a)
    return out


def eliminate(pivots: Floats, coupling: Floats, rest: Floats) -> None:
    """One block step of Cholesky on [[pivots, coupling], [coupling', rest]]."""
    cholesky(pivots)
    if coupling.size:
        solve(pivots, coupling, transpose=True)
        add_gram(rest, -1.0, coupling)


def cholesky(a: Floats) -> None:
    """Replace the upper triangle of a by U, where a = U' U."""
    if len(a) <= 2 * _CHOLESKY_BLOCK or n_threads() == 1:
        blas.cholesky(a)
        return
    for start in range(0, len(a), _CHOLESKY_BLOCK):
        head, tail = slice(start, start + _CHOLESKY_BLOCK), slice(start + _CHOLESKY_BLOCK, None)
        eliminate(a[head, head], a[head, tail], a[tail, tail])


def cho_solve(upper: Floats, b: Floats) -> Floats:
    """Return (U' U)^-1 b."""
    out = np.array(b, order="C")
    solve(upper, out, transpose=True)
    solve(upper, out, transpose=False)
    return out


def inverse_triangle(upper: Floats, out: Floats | None = None) -> Floats:
    """Return the inverse of an upper triangle, with zeros below it. `out` must be contiguous."""
    out = np.empty(upper.shape) if out is None else out
    out[:] = 0
    blas.copy_triangle(np.ascontiguousarray(upper), out)
    _invert_by_halves(out)
    return out


def _invert_by_halves(upper: Floats) -> None:
    """Invert in place. On a few hundred rows this takes half as long as LAPACK's own blocking."""
    if len(upper) <= _SMALL_TRIANGLE:
        blas.invert_triangle(upper)
        return
    half = _half(len(upper))
    head, corner, tail = upper[:half, :half], upper[:half, half:], upper[half:, half:]
    _invert_by_halves(head)
    _invert_by_halves(tail)
    blas.multiply_from_left(-1.0, head, corner)
    blas.multiply(corner, tail)


def semidefinite_root(a: Floats) -> Floats:
    """Return R with a = R R', by pivoted Cholesky. It has as many columns as a has rank."""
    lower, order, rank, _ = dpstrf(a, lower=True)
    return np.tril(lower[:, :rank])[np.argsort(order)]


def ordered_root(a: Floats) -> Floats:
    """Return the lower triangle L with a = L L', after adding the least jitter that a needs."""
    for jitter in _JITTERS * max(1.0, np.diagonal(a).max()):
        root = a + jitter * np.eye(len(a))
        with suppress(np.linalg.LinAlgError):
            cholesky(root)
            return np.triu(root).T
    raise np.linalg.LinAlgError("The covariance is not positive semi-definite. Raise the nugget.")


def squared_norms(a: Floats, axis: int) -> Floats:
    """Sums of squares of a matrix along one axis, without a temporary."""
    return np.einsum("ij,ij->j" if axis == 0 else "ij,ij->i", a, a)
