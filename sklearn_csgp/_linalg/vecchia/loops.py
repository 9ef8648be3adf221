"""Compiled passes over many sets: their contrasts, and the derivatives of those.

They take one lane group at a time, so that all the work stays in cache. `lockstep` explains the
layout.
"""

from typing import Any

import numpy as np

from ..._runtime.compilation import compiled
from ..._runtime.lanes import LANES, everywhere, load, minimum, store
from ..._typing import Floats, Ints
from .lockstep import Sets, Work, aligned, gather, krige_group, new_work, pair_squares, row, solve


@compiled
def squared_distances(points: Floats, members: Ints, width: int) -> Floats:
    """The squared distances within the sets, as (`width`, lane group, pair and lane).

    They are Euclidean if `width` is 1, and along each input otherwise.
    """
    size, d = members.shape[1], points.shape[1]
    out = np.empty((width, -(-len(members) // LANES), row(size) * LANES))
    own, starts, step = aligned(size * d * LANES), np.empty(LANES, np.int64), d // width
    for group in range(out.shape[1]):
        gather(points, members, group * LANES, starts, own)
        for k in range(width):
            pair_squares(own, size, d, k * step, (k + 1) * step, out[k, group])
    return out


@compiled
def contrasts(sets: Sets, out: Floats, variances: Floats, least: Floats, columns: Floats) -> None:
    """Fill in each set's contrast, its variance, and the least pivot of its K (NaN on failure).

    Also apply K^-1 to any `columns` (set, column, neighbour).
    """
    (n, size), work = sets.members.shape, new_work(sets, False)
    contrast, pivots, x = work.contrast, work.pivots, np.zeros(size * LANES)
    for first in range(0, n, LANES):
        krige_group(sets, first, work)
        lanes, lowest = min(LANES, n - first), everywhere(np.inf)
        for a in range(size - 1):  # after a pivot of NaN, all are
            lowest = minimum(load(pivots, a), lowest)
        store(x, 0, lowest)
        for lane in range(lanes):
            own, column = out[first + lane], contrast[lane::LANES]
            for a in range(size):
                own[a] = column[a]
            least[first + lane] = x[lane]
            variances[first + lane] = pivots[(size - 1) * LANES + lane]
        for c in range(columns.shape[1]):
            _into_lanes(columns, first, c, x)
            solve(work, x)
            for lane in range(lanes):
                for a in range(size - 1):
                    columns[first + lane, c, a] = x[a * LANES + lane]


@compiled
def changes(
    sets: Sets, n_ranges: int, shapes: Floats, diagonals: Floats, vectors: Floats
) -> Floats:
    """Differentiate each set's conditional distribution. Return (set, 1 + vector, parameter).

    The parameters are the log ranges, those in which the correlations have the slopes `shapes`, and
    one for each column of `diagonals`. The first quantity is log v, for the conditional variance v.
    The others are x' u / sqrt(v), for the contrast u and each of the `vectors` x (set, vector,
    member).
    """
    (n, size), work = sets.members.shape, new_work(sets, n_ranges > 0)
    n_own, u = n_ranges + len(shapes), work.contrast
    p = n_own + diagonals.shape[1]
    images, x = aligned(p * size * LANES).reshape(p, size * LANES), aligned(size * LANES)
    gathered = np.empty(size * diagonals.shape[1] * LANES)
    found, out = np.empty((1 + vectors.shape[1], p * LANES)), np.empty((n, 1 + vectors.shape[1], p))
    for first in range(0, n, LANES):
        krige_group(sets, first, work)
        gather(diagonals, sets.members, first, work.starts, gathered)
        for k in range(p):  # the set's matrix, differentiated, times the contrast
            image = images[k]
            if k < n_ranges:
                _range_image(work, k, image)
            elif k < n_own:
                _symmetric_times(shapes[k - n_ranges, first // LANES], u, image)
            else:
                for a in range(size):
                    own = load(gathered, a * (p - n_own) + k - n_own)
                    store(image, a, own * load(u, a))
            store(found[0], k, _dot(image, u, size) / load(work.pivots, size - 1))
        for c in range(vectors.shape[1]):
            _into_lanes(vectors, first, c, x)
            half = _dot(x, u, size) * everywhere(0.5)
            solve(work, x)
            for k in range(p):
                total = _dot(images[k], x, size - 1) + half * load(found[0], k)
                store(found[c + 1], k, everywhere(0.0) - total * load(work.scales, size - 1))
        _out_of_lanes(found, first, out)
    return out


@compiled
def movements(
    sets: Sets, speeds: Floats, axes: Ints, directions: Floats, vectors: Floats
) -> Floats:
    """As `changes`, for parameters that move the points: see `Tangents`.

    A set's gradient in its members' positions is found once, however many parameters there are.
    """
    (n, size), work = sets.members.shape, new_work(sets, True)
    p, d, u = len(axes), directions.shape[1], work.contrast
    x, products = aligned(size * LANES), aligned(size * LANES)
    gradient, gathered = aligned(size * d * LANES), aligned(size * p * LANES)
    along = aligned(len(directions) * LANES)
    found, out = np.empty((1 + vectors.shape[1], p * LANES)), np.empty((n, 1 + vectors.shape[1], p))
    for first in range(0, n, LANES):
        krige_group(sets, first, work)
        gather(speeds, sets.members, first, work.starts, gathered)
        for a in range(size):
            store(x, a, load(u, a) / load(work.pivots, size - 1))
        _point_gradient(work, x, products, gradient)
        _chain_rule(gradient, gathered, axes, directions, along, found[0])
        for c in range(vectors.shape[1]):
            _into_lanes(vectors, first, c, x)
            half = _dot(x, u, size) * everywhere(0.5)
            solve(work, x)
            store(x, size - 1, everywhere(0.0))
            _point_gradient(work, x, products, gradient)
            _chain_rule(gradient, gathered, axes, directions, along, found[c + 1])
            for k in range(p):
                total = load(found[c + 1], k) + half * load(found[0], k)
                store(found[c + 1], k, everywhere(0.0) - total * load(work.scales, size - 1))
        _out_of_lanes(found, first, out)
    return out


@compiled
def _chain_rule(
    gradient: Floats, speeds: Floats, axes: Ints, directions: Floats, along: Floats, out: Floats
) -> None:
    """Turn a gradient in the positions (member, input) into one in the parameters."""
    p, d = len(axes), directions.shape[1]
    out[:] = 0.0
    for a in range(gradient.size // (d * LANES)):
        for j in range(len(directions)):
            total = everywhere(0.0)
            for k in range(d):
                total += load(gradient, a * d + k) * everywhere(directions[j, k])
            store(along, j, total)
        for k in range(p):
            store(out, k, load(out, k) + load(along, axes[k]) * load(speeds, a * p + k))


@compiled
def _symmetric_times(lower: Floats, x: Floats, out: Floats) -> None:
    """out = M x, where the symmetric M has this strict lower triangle and a diagonal of zeros."""
    for a in range(x.size // LANES):
        total = everywhere(0.0)
        for b in range(a):
            total += load(lower, row(a) + b) * load(x, b)
            store(out, b, load(out, b) + load(lower, row(a) + b) * load(x, a))
        store(out, a, total)


@compiled
def _out_of_lanes(found: Floats, first: int, out: Floats) -> None:
    for lane in range(min(LANES, len(out) - first)):
        for c in range(len(found)):
            for k in range(out.shape[2]):
                out[first + lane, c, k] = found[c, k * LANES + lane]


@compiled
def _into_lanes(vectors: Floats, first: int, c: int, out: Floats) -> None:
    for lane in range(LANES):
        own = min(first + lane, len(vectors) - 1)
        for a in range(vectors.shape[2]):
            out[a * LANES + lane] = vectors[own, c, a]


@compiled
def _dot(left: Floats, right: Floats, size: int) -> Any:
    total = everywhere(0.0)
    for a in range(size):
        total += load(left, a) * load(right, a)
    return total


@compiled
def _range_image(work: Work, k: int, out: Floats) -> None:
    """The set's matrix, differentiated in the log of range k, times the contrast."""
    z, u, rates = work.points, work.contrast, work.rates[k % len(work.rates)]
    size, d = u.size // LANES, z.size // u.size
    for a in range(size):
        total, here, own = everywhere(0.0), load(z, a * d + k), load(u, a)
        for b in range(a):
            gap = here - load(z, b * d + k)
            fall = load(rates, row(a) + b) * gap * gap
            total -= fall * load(u, b)
            store(out, b, load(out, b) - fall * own)
        store(out, a, total)


@compiled
def _point_gradient(work: Work, left: Floats, products: Floats, out: Floats) -> None:
    """The gradient of left' M u in each member's position, as (member, input).

    M is the set's matrix, and u its contrast. `products` is work space.
    """
    z, u = work.points, work.contrast
    size, d = u.size // LANES, z.size // u.size
    rates, stride = work.rates.reshape(work.rates.size), row(size) * (len(work.rates) > 1)
    for a in range(size):
        for b in range(a):
            store(products, b, load(left, a) * load(u, b) + load(left, b) * load(u, a))
        for k in range(d):
            total, here, start = everywhere(0.0), load(z, a * d + k), k * stride + row(a)
            for b in range(a):
                term = load(products, b) * load(rates, start + b) * (here - load(z, b * d + k))
                total += term
                store(out, b * d + k, load(out, b * d + k) - term)
            store(out, a * d + k, total)
