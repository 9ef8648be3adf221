"""Compiled steps on a lane group: LANES small sets, side by side in vector registers.

A set has m neighbours and then its own point. With K the matrix of the neighbours and k their
correlations with the point, the kriging coefficients are b = K^-1 k, and the conditional variance
is the point's own less k' b. The contrast u = (-b, 1) turns a set's values into the kriging error.

Work arrays are flat, with the lane as their last index. A set's symmetric matrix is stored as its
strict lower triangle, row by row: the pair (a, b) with b < a is at `row(a) + b`.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics.matern import SQUARED, sum_series
from ..._runtime.compilation import compiled, compiled_part
from ..._runtime.lanes import LANES, everywhere, load, pick, sqrt, store
from ..._typing import Floats, Ints


class Sets(NamedTuple):
    """`members` lists rows of `points` and `noise`. Missing neighbours are -1, after the others.

    The points are in units of their ranges. The kernel is given by its `series`, or else by its
    `values` and `rates` on all the pairs. A correlation's derivative in the gap along an input is
    its rate there times that gap. A radial kernel has one rate for all inputs.
    """

    points: Floats  # (n, d)
    noise: Floats  # (n, 1)
    members: Ints  # (set, m + 1)
    series: Floats
    values: Floats  # (lane group, pair and lane)
    rates: Floats  # (1 or d, lane group, pair and lane)


class Work(NamedTuple):
    """The work arrays that `krige_group` fills for one lane group."""

    points: Floats  # (member, input)
    lower: Floats  # (pair): Cholesky's triangle
    rates: Floats  # (1 or d, pair), with no pairs if they are not wanted
    pivots: Floats  # (member): the last is the conditional variance; NaN or negative on failure
    scales: Floats  # (member): one over the square roots of the pivots
    contrast: Floats  # (member)
    starts: Ints  # for `gather`


@compiled
def row(a: int) -> int:
    return a * (a - 1) // 2


@compiled
def new_work(sets: Sets, with_rates: bool) -> Work:
    size = sets.members.shape[1]
    members, pairs = size * LANES, row(size) * LANES
    return Work(
        aligned(members * sets.points.shape[1]),
        aligned(pairs),
        aligned(len(sets.rates) * pairs * with_rates).reshape(len(sets.rates), pairs * with_rates),
        aligned(members),
        aligned(members),
        aligned(members),
        np.empty(LANES, np.int64),
    )


@compiled
def aligned(size: int) -> Floats:
    """An empty array in which no row of lanes straddles two lines of the cache."""
    spare = np.empty(size + LANES)
    skip = -np.int64(spare.ctypes.data // 8) % LANES
    return spare[skip : skip + size]


@compiled
def gather(source: Floats, members: Ints, first: int, starts: Ints, out: Floats) -> None:
    """Copy the members' rows of `source` to `out`, as (member, column). `starts` is work space.

    The last set also fills any spare lanes, and row 0 stands in for any missing neighbour.
    """
    width, flat = source.shape[1], source.reshape(source.size)
    for a in range(members.shape[1]):
        for lane in range(LANES):
            starts[lane] = width * max(
                members[np.uint64(min(first + lane, len(members) - 1)), a], 0
            )
        for k in range(width):
            store(out, a * width + k, pick(flat, starts, k))


@compiled
def pair_squares(points: Floats, size: int, d: int, start: int, stop: int, out: Floats) -> None:
    """The squared distances over the inputs `start:stop`. Four pairs at a time share loads."""
    for a in range(size - 1, 0, -2):
        top, bottom = row(a - 1), row(a)
        for b in range(0, a, 2):
            s0 = s1 = t0 = t1 = everywhere(0.0)
            for k in range(start, stop):
                x0, x1 = load(points, (a - 1) * d + k), load(points, a * d + k)
                p, q = load(points, b * d + k), load(points, (b + 1) * d + k)
                s0, s1 = s0 + (x0 - p) * (x0 - p), s1 + (x1 - p) * (x1 - p)
                t0, t1 = t0 + (x0 - q) * (x0 - q), t1 + (x1 - q) * (x1 - q)
            store(out, bottom + b, s1)
            if b + 1 < a:
                store(out, bottom + b + 1, t1)
                store(out, top + b, s0)
            if b + 2 < a:
                store(out, top + b + 1, t0)


@compiled
def krige_group(sets: Sets, first: int, work: Work) -> None:
    """Factorise the lane group that begins with the set `first`, and find its contrasts."""
    size, lower, contrast = sets.members.shape[1], work.lower, work.contrast
    _correlate(sets, first, work)
    gather(sets.noise, sets.members, first, work.starts, work.pivots)
    _factorise(lower, work.pivots, work.scales, size)
    for a in range(size - 1):
        store(contrast, a, everywhere(0.0) - load(lower, row(size - 1) + a))
    _backward(lower, work.scales, contrast, size - 1)
    store(contrast, size - 1, everywhere(1.0))


@compiled
def solve(work: Work, x: Floats) -> None:
    """Apply K^-1 to the neighbours' entries of x."""
    lower, scales, m = work.lower, work.scales, work.scales.size // LANES - 1
    for a in range(m):
        total = load(x, a)
        for b in range(a):
            total -= load(lower, row(a) + b) * load(x, b)
        store(x, a, total * load(scales, a))
    _backward(lower, scales, x, m)


@compiled
def _correlate(sets: Sets, first: int, work: Work) -> None:
    members, lower, rates, d = sets.members, work.lower, work.rates, sets.points.shape[1]
    size = members.shape[1]
    gather(sets.points, members, first, work.starts, work.points)
    if len(sets.series):
        pair_squares(work.points, size, d, 0, d, lower)
        sum_series(sets.series, lower, rates[0], SQUARED)
    else:
        for e in range(lower.size):
            lower[e] = sets.values[first // LANES, e]
        for k in range(len(rates)):
            for e in range(rates.shape[1]):
                rates[k, e] = sets.rates[k, first // LANES, e]
    for lane in range(LANES):
        a = size - 2
        while a >= 0 and members[min(first + lane, len(members) - 1), a] < 0:
            _isolate(a, lane, size, lower, rates)
            a -= 1


@compiled
def _isolate(a: int, lane: int, size: int, lower: Floats, rates: Floats) -> None:
    """Make the missing neighbour a uncorrelated with the rest of its set, so it gets no weight."""
    for b in range(size):
        if b != a:
            pair = (row(max(a, b)) + min(a, b)) * LANES + lane
            lower[pair] = 0.0
            for k in range(len(rates) if rates.size else 0):
                rates[k, pair] = 0.0


@compiled
def _factorise(lower: Floats, pivots: Floats, scales: Floats, size: int) -> None:
    """Cholesky's factorisation, in place. On entry, `pivots` holds the noise on the unit diagonal.

    Two rows and two columns go together: their four sums share loads, and fit in the registers.
    """
    if size % 2:
        _set_pivot(pivots, scales, 0, everywhere(1.0) + load(pivots, 0))
    for a in range(size % 2, size, 2):
        top, bottom = row(a), row(a + 1)
        if size % 2:
            store(lower, top, load(lower, top) * load(scales, 0))
            store(lower, bottom, load(lower, bottom) * load(scales, 0))
        for b in range(size % 2, a, 2):
            left, right = row(b), row(b + 1)
            s0, t0 = load(lower, top + b), load(lower, top + b + 1)
            s1, t1 = load(lower, bottom + b), load(lower, bottom + b + 1)
            for k in range(b):
                p, q = load(lower, left + k), load(lower, right + k)
                x0, x1 = load(lower, top + k), load(lower, bottom + k)
                s0, s1, t0, t1 = s0 - x0 * p, s1 - x1 * p, t0 - x0 * q, t1 - x1 * q
            p, q, between = load(scales, b), load(scales, b + 1), load(lower, right + b)
            s0, s1 = s0 * p, s1 * p
            store(lower, top + b, s0)
            store(lower, bottom + b, s1)
            store(lower, top + b + 1, (t0 - s0 * between) * q)
            store(lower, bottom + b + 1, (t1 - s1 * between) * q)
        s0, s1 = everywhere(1.0) + load(pivots, a), everywhere(1.0) + load(pivots, a + 1)
        between = load(lower, bottom + a)
        for k in range(a):
            x0, x1 = load(lower, top + k), load(lower, bottom + k)
            s0, s1, between = s0 - x0 * x0, s1 - x1 * x1, between - x0 * x1
        _set_pivot(pivots, scales, a, s0)
        between *= load(scales, a)
        store(lower, bottom + a, between)
        _set_pivot(pivots, scales, a + 1, s1 - between * between)


@compiled_part
def _set_pivot(pivots: Floats, scales: Floats, a: int, pivot: Any) -> None:
    store(pivots, a, pivot)
    store(scales, a, everywhere(1.0) / sqrt(pivot))


@compiled
def _backward(lower: Floats, scales: Floats, x: Floats, m: int) -> None:
    """Apply the inverse of the transposed triangle to the first m entries of x.

    Two rows share each pass over the earlier entries.
    """
    for a in range(m - 1, 0, -2):
        top, bottom = row(a - 1), row(a)
        last = load(x, a) * load(scales, a)
        before = (load(x, a - 1) - load(lower, bottom + a - 1) * last) * load(scales, a - 1)
        store(x, a, last)
        store(x, a - 1, before)
        for b in range(a - 1):
            store(x, b, load(x, b) - load(lower, bottom + b) * last - load(lower, top + b) * before)
    if m % 2:
        store(x, 0, load(x, 0) * load(scales, 0))
