"""Compiled loops over many small matrices, LANES of them side by side.

Every array has groups on its first axis and lanes on its last. A set has m neighbours
and then its own point. Its symmetric matrix is stored as the strict lower triangle, row
by row, and a separate diagonal: the pair (a, b) with b < a is at `_row(a) + b`.
"""

import numpy as np

from ..._utils.lanes import LANES, everywhere, load, sqrt, store
from ..._utils.threads import compiled
from ..._utils.typing import Floats, Ints


@compiled
def _row(a: int) -> int:
    return a * (a - 1) // 2


@compiled
def gather(source: Floats, members: Ints) -> Floats:
    """Rows of `source` as (group, member, column, lane). A member of -1 gives zeros."""
    groups, size, _ = members.shape
    out = np.zeros((groups, size, source.shape[1], LANES))
    for g in range(groups):
        for a in range(size):
            for lane in range(LANES):
                row = members[g, a, lane]
                if row >= 0:
                    for k in range(source.shape[1]):
                        out[g, a, k, lane] = source[row, k]
    return out


@compiled
def scatter(values: Floats, members: Ints, out: Floats) -> None:
    """The transpose of `gather`: add the values to rows of `out`."""
    for g in range(members.shape[0]):
        for a in range(members.shape[1]):
            for lane in range(LANES):
                row = members[g, a, lane]
                if row >= 0:
                    for k in range(out.shape[1]):
                        out[row, k] += values[g, a, k, lane]


@compiled
def euclidean_distances(points: Floats) -> Floats:
    """(1, group, pair, lane)."""
    groups, size, d, _ = points.shape
    out = np.empty((1, groups, _row(size), LANES))
    for g in range(groups):
        z, distances = points[g].ravel(), out[0, g].ravel()
        for a in range(1, size):
            for b in range(a):
                total = everywhere(0.0)
                for k in range(d):
                    gap = load(z, a * d + k) - load(z, b * d + k)
                    total += gap * gap
                store(distances, _row(a) + b, sqrt(total))
    return out


@compiled
def axis_distances(points: Floats) -> Floats:
    """(input, group, pair, lane)."""
    groups, size, d, _ = points.shape
    out = np.empty((d, groups, _row(size), LANES))
    for k in range(d):
        for g in range(groups):
            z, gaps = points[g].ravel(), out[k, g].ravel()
            for a in range(1, size):
                for b in range(a):
                    store(gaps, _row(a) + b, load(z, a * d + k) - load(z, b * d + k))
    return np.abs(out)


@compiled
def factorise(lower: Floats, diagonal: Floats) -> tuple[Floats, Floats]:
    """Replace the triangles by Cholesky's; return the pivots, and one over their roots.

    A matrix that is not positive definite gets a pivot that is negative or NaN.
    """
    groups, size, _ = diagonal.shape
    pivots, scales = np.empty_like(diagonal), np.empty_like(diagonal)
    for g in range(groups):
        triangle, own = lower[g].ravel(), diagonal[g].ravel()
        pivot, scale = pivots[g].ravel(), scales[g].ravel()
        done = 0  # how many columns of row a are already final
        for a in range(size):
            if (size - a) % 4 == 0:
                _advance_four_rows(triangle, scale, a)
                done = a
            start, remainder = _row(a), load(own, a)
            for b in range(done, a):
                total, other = load(triangle, start + b), _row(b)
                for k in range(b):
                    total -= load(triangle, start + k) * load(triangle, other + k)
                store(triangle, start + b, total * load(scale, b))
            for k in range(a):
                remainder -= load(triangle, start + k) * load(triangle, start + k)
            store(pivot, a, remainder)
            store(scale, a, everywhere(1.0) / sqrt(remainder))
    return pivots, scales


@compiled
def _advance_four_rows(triangle: Floats, scale: Floats, a: int) -> None:
    """Finish the first a columns of rows a to a + 3. Four sums at once keep the processor busy."""
    r0, r1, r2, r3 = _row(a), _row(a + 1), _row(a + 2), _row(a + 3)
    for b in range(a):
        t0, t1 = load(triangle, r0 + b), load(triangle, r1 + b)
        t2, t3 = load(triangle, r2 + b), load(triangle, r3 + b)
        other = _row(b)
        for k in range(b):
            shared = load(triangle, other + k)
            t0 -= load(triangle, r0 + k) * shared
            t1 -= load(triangle, r1 + k) * shared
            t2 -= load(triangle, r2 + k) * shared
            t3 -= load(triangle, r3 + k) * shared
        inverse = load(scale, b)
        store(triangle, r0 + b, t0 * inverse)
        store(triangle, r1 + b, t1 * inverse)
        store(triangle, r2 + b, t2 * inverse)
        store(triangle, r3 + b, t3 * inverse)


@compiled
def forward_solve(lower: Floats, scales: Floats, columns: Floats) -> None:
    """Apply the inverse of the neighbours' factor L to (group, neighbour, column, lane)."""
    groups, m, width, _ = columns.shape
    for g in range(groups):
        triangle, scale, x = lower[g].ravel(), scales[g].ravel(), columns[g].ravel()
        for a in range(m):
            for c in range(width):
                total = load(x, a * width + c)
                for b in range(a):
                    total -= load(triangle, _row(a) + b) * load(x, b * width + c)
                store(x, a * width + c, total * load(scale, a))


@compiled
def backward_solve(lower: Floats, scales: Floats, columns: Floats) -> None:
    """Apply the inverse of L' likewise."""
    groups, m, width, _ = columns.shape
    for g in range(groups):
        triangle, scale, x = lower[g].ravel(), scales[g].ravel(), columns[g].ravel()
        for a in range(m - 1, -1, -1):
            for c in range(width):
                value = load(x, a * width + c) * load(scale, a)
                store(x, a * width + c, value)
                for b in range(a):
                    rest = load(x, b * width + c) - load(triangle, _row(a) + b) * value
                    store(x, b * width + c, rest)


@compiled
def range_images(points: Floats, rates: Floats, vectors: Floats) -> Floats:
    """D_k u as (group, member, k, lane), where D_k is the matrix's derivative in log range k.

    A correlation's derivative in the gap along input k is `rates[k]` times that gap. A
    radial kernel has one rate for all inputs.
    """
    groups, size, d, _ = points.shape
    out = np.zeros_like(points)
    for g in range(groups):
        z, u, image = points[g].ravel(), vectors[g].ravel(), out[g].ravel()
        for k in range(d):
            rate = rates[k % len(rates), g].ravel()
            for a in range(1, size):
                total, here, own = everywhere(0.0), load(z, a * d + k), load(u, a)
                for b in range(a):
                    gap = here - load(z, b * d + k)
                    fall = load(rate, _row(a) + b) * gap * gap
                    total -= fall * load(u, b)
                    store(image, b * d + k, load(image, b * d + k) - fall * own)
                store(image, a * d + k, total)
    return out


@compiled
def point_gradients(points: Floats, rates: Floats, left: Floats, right: Floats) -> Floats:
    """The gradient of left' K right in the points, with `rates` as in `range_images`."""
    groups, size, d, _ = points.shape
    out, products = np.zeros_like(points), np.empty(size * LANES)
    for g in range(groups):
        z, gradient = points[g].ravel(), out[g].ravel()
        u, v = left[g].ravel(), right[g].ravel()
        for a in range(1, size):
            for b in range(a):
                store(products, b, load(u, a) * load(v, b) + load(u, b) * load(v, a))
            for k in range(d):
                rate = rates[k % len(rates), g].ravel()
                total, here = everywhere(0.0), load(z, a * d + k)
                for b in range(a):
                    gap = here - load(z, b * d + k)
                    pull = load(products, b) * load(rate, _row(a) + b) * gap
                    total += pull
                    store(gradient, b * d + k, load(gradient, b * d + k) - pull)
                store(gradient, a * d + k, total)
    return out
