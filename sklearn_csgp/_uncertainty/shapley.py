"""Designs for Shapley effects (Owen 2014), by random orders of the inputs (Song et al. 2016).

A path starts from a point, and resamples its inputs one at a time, from the last in the order,
conditionally on those that are still kept. Half the squared change of the output then estimates the
variance that the kept inputs leave, and each input is credited with the rise at its step.
"""

from dataclasses import dataclass
from itertools import permutations
from math import factorial

import numpy as np
from scipy.stats import rankdata

from .._data.frames import evenly_thinned
from .._inspection.distribution import BLOCKS, UncertainInputs, sobol_normals
from .._typing import Floats, Ints

_ORDERS = 24  # random orders of the inputs in a block; if there are no more, all are used
_MOST_ROWS = 5000  # of a table, among which neighbours are sought


@dataclass(frozen=True)
class Paths:
    """`points` is (step, path, input). Step k keeps the first k inputs in the path's order."""

    points: Floats
    orders: Ints

    def first(self, count: int) -> "Paths":
        return Paths(self.points[:, :count], self.orders[:count])

    @property
    def rows(self) -> Floats:
        return self.points.reshape(-1, self.points.shape[2])

    def credits(self, values: Floats) -> Floats:
        """Each input's Shapley effect, in units of the variance, from the values at `rows`."""
        values = values.reshape(*self.points.shape[:2], *values.shape[1:])
        rises = -np.diff((values - values[-1]) ** 2 / 2, axis=0)
        steps = np.argsort(self.orders, axis=1).T
        return rises[steps, np.arange(steps.shape[1])].mean(axis=1)


def paths_of(space: UncertainInputs, size: int, block: int, rng: np.random.Generator) -> Paths:
    """About `size` paths. Their orders alternate, so the first few paths are a fair sample too."""
    d = len(space.inputs.names)
    if factorial(d) <= _ORDERS:
        orders = np.array(list(permutations(range(d))))
    else:  # each order comes with its reverse, as an antithetic pair
        orders = rng.permuted(np.tile(np.arange(d), (_ORDERS // 2, 1)), axis=1)
        orders = np.stack([orders, orders[:, ::-1]], axis=1).reshape(-1, d)
    count = -(-size // len(orders))
    if space.rows is None:
        each = [_under_a_copula(space, order, count, rng) for order in orders]
    else:
        rows = evenly_thinned(space.rows, _MOST_ROWS)
        starts = rng.permutation(np.arange(block, len(rows), BLOCKS))
        starts = np.resize(starts, (len(orders), count))
        ranks, labels = rankdata(np.nan_to_num(rows, nan=np.inf), axis=0), space.inputs.labels
        each = [
            _among_neighbours(rows, ranks, np.isin(range(d), [*labels]), order, own, rng)
            for order, own in zip(orders, starts, strict=True)
        ]
    points = np.stack(each, axis=2).reshape(d + 1, -1, d)
    return Paths(points, np.resize(orders, points.shape[1:]))


def _under_a_copula(
    space: UncertainInputs, order: Ints, count: int, rng: np.random.Generator
) -> Floats:
    """Exact paths. By Cholesky's factor, an input depends only on the innovations up to its own."""
    d = len(order)
    kept, new = np.hsplit(sobol_normals(count, 2 * d, rng), 2)
    innovations = np.where((np.arange(d) < np.arange(d + 1)[:, None])[:, None], kept, new)
    root = np.linalg.cholesky(space.correlation[np.ix_(order, order)])
    return space.of_deviates((innovations @ root.T)[..., np.argsort(order)])


def _among_neighbours(
    rows: Floats,
    ranks: Floats,
    is_category: np.ndarray,
    order: Ints,
    starts: Ints,
    rng: np.random.Generator,
) -> Floats:
    """Paths whose resampled inputs are the nearest row's, in the kept ones (Broto et al. 2020)."""
    distances = rng.random((len(starts), len(rows)))  # less than one rank, to break ties
    distances[np.arange(len(starts)), starts] = np.inf
    out = [rows[distances.argmin(axis=1)]]
    for step, k in enumerate(order, start=1):
        gaps = ranks[starts, k, None] - ranks[:, k]
        distances += (gaps != 0) * float(len(rows)) ** 2 if is_category[k] else gaps**2
        out.append(rows[distances.argmin(axis=1)])
        out[-1][:, order[:step]] = rows[np.ix_(starts, order[:step])]
    return np.array(out)
