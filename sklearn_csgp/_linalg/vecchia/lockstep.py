"""Compiled steps on one group of LANES small sets, side by side.

A set has m neighbours and then its own point. With K the matrix of the neighbours and k their
correlations with the point, the kriging coefficients are b = K^-1 k, and the variance left is
the point's own less k' b. The contrast u = (-b, 1) turns a set's values into that error.

Work arrays are flat, with the lane as their last index. A set's symmetric matrix is stored as
its strict lower triangle, row by row: the pair (a, b) with b < a is at `row(a) + b`.
"""

from typing import NamedTuple

import numpy as np

from ..._utils.compilation import compiled
from ..._utils.lanes import LANES, everywhere, load, pick, sqrt, store
from ..._utils.matern import sum_series
from ..._utils.typing import Floats, Ints


class Sets(NamedTuple):
    """`members` lists rows of `points`, in ranges, and of `noise`. Neighbours may end in -1s.

    The kernel is given by its `series`, or else by its `values` and `rates` on all the pairs. A
    correlation's derivative in the gap along an input is its rate there times that gap. A radial
    kernel has one rate for all inputs.
    """

    points: Floats  # (n, d)
    noise: Floats  # (n, 1)
    members: Ints  # (set, m + 1)
    series: Floats
    values: Floats  # (group, pair and lane)
    rates: Floats  # (1 or d, group, pair and lane)


class Work(NamedTuple):
    """What `condition` leaves of one group."""

    points: Floats  # (member, input)
    lower: Floats  # (pair): Cholesky's triangle
    rates: Floats  # (1 or d, pair), with no pairs if they are not wanted
    pivots: Floats  # (member): the last is the variance left; NaN or negative on failure
    scales: Floats  # (member): one over their roots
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
    """The rows of `source` as (member, column). `starts` is work space.

    The last set also fills any spare lanes, and the first row any missing neighbour.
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
def pair_distances(points: Floats, size: int, d: int, start: int, stop: int, out: Floats) -> None:
    """Over the inputs from `start` to `stop`."""
    for a in range(1, size):
        for b in range(0, a, 2):  # two sums at once keep the processor busy
            c = min(b + 1, a - 1)
            to_b, to_c = everywhere(0.0), everywhere(0.0)
            for k in range(start, stop):
                here = load(points, a * d + k)
                from_b, from_c = here - load(points, b * d + k), here - load(points, c * d + k)
                to_b += from_b * from_b
                to_c += from_c * from_c
            store(out, row(a) + b, sqrt(to_b))
            store(out, row(a) + c, sqrt(to_c))


@compiled
def condition(sets: Sets, first: int, work: Work) -> None:
    """Factorise the group that begins with the set `first`, and find its contrasts."""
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
        pair_distances(work.points, size, d, 0, d, lower)
        sum_series(sets.series, lower, rates[0])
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
    for b in range(size):
        if b != a:
            pair = (row(max(a, b)) + min(a, b)) * LANES + lane
            lower[pair] = 0.0
            for k in range(len(rates) if rates.size else 0):
                rates[k, pair] = 0.0


@compiled
def _factorise(lower: Floats, pivots: Floats, scales: Floats, size: int) -> None:
    """`pivots` enters as the noise on the unit diagonal."""
    done = 0  # how many columns of row a are already final
    for a in range(size):
        if (size - a) % 4 == 0:
            done = a - a % 2
            _advance_four_rows(lower, scales, a, done)
        start, remainder = row(a), everywhere(1.0) + load(pivots, a)
        for b in range(done, a):
            total, other = load(lower, start + b), row(b)
            for k in range(b):
                total -= load(lower, start + k) * load(lower, other + k)
            store(lower, start + b, total * load(scales, b))
        for k in range(a):
            remainder -= load(lower, start + k) * load(lower, start + k)
        store(pivots, a, remainder)
        store(scales, a, everywhere(1.0) / sqrt(remainder))


@compiled
def _advance_four_rows(lower: Floats, scales: Floats, a: int, columns: int) -> None:
    """Finish an even number of columns in rows a to a + 3. Eight sums share their loads."""
    r0, r1, r2, r3 = row(a), row(a + 1), row(a + 2), row(a + 3)
    for b in range(0, columns, 2):
        left, right = row(b), row(b + 1)
        s0, t0 = load(lower, r0 + b), load(lower, r0 + b + 1)
        s1, t1 = load(lower, r1 + b), load(lower, r1 + b + 1)
        s2, t2 = load(lower, r2 + b), load(lower, r2 + b + 1)
        s3, t3 = load(lower, r3 + b), load(lower, r3 + b + 1)
        for k in range(b):
            p, q = load(lower, left + k), load(lower, right + k)
            x0, x1 = load(lower, r0 + k), load(lower, r1 + k)
            x2, x3 = load(lower, r2 + k), load(lower, r3 + k)
            s0, s1, s2, s3 = s0 - x0 * p, s1 - x1 * p, s2 - x2 * p, s3 - x3 * p
            t0, t1, t2, t3 = t0 - x0 * q, t1 - x1 * q, t2 - x2 * q, t3 - x3 * q
        p, q, between = load(scales, b), load(scales, b + 1), load(lower, right + b)
        for start, s, t in ((r0, s0, t0), (r1, s1, t1), (r2, s2, t2), (r3, s3, t3)):
            store(lower, start + b, s * p)
            store(lower, start + b + 1, (t - s * p * between) * q)


@compiled
def _backward(lower: Floats, scales: Floats, x: Floats, m: int) -> None:
    """Apply the inverse of the transposed triangle to the first m entries of x."""
    for a in range(m - 1, -1, -1):
        value = load(x, a) * load(scales, a)
        store(x, a, value)
        for b in range(a):
            store(x, b, load(x, b) - load(lower, row(a) + b) * value)
