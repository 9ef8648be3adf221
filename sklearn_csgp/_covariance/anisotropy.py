"""Geometric anisotropy: a linear map, so that the ranges lie along oblique axes."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np

from .._typing import Floats, Ints
from .maps import Mixing
from .parts import Map, Tangents

# With more inputs than the first number, the rank is cut to leave about the second in parameters.
_MOST_IN_FULL, _VALUES_AT_LOW_RANK = 20, 120


@dataclass(frozen=True, eq=False)
class Anisotropy(Map):
    """Each axis is one input, plus multiples of the inputs whose ranges are longer.

    That triangular matrix and the ranges give every metric exactly once. The multiples are measured
    in the ranges `units`, so an inert input is hardly mixed in. Each axis is then divided by its
    span.

    With a `rank`, only so many axes take multiples. The metric is then one of that rank plus a
    diagonal one, and has parameters in proportion to the inputs.
    """

    units: Floats  # (d,)
    spans: Floats  # (d,)
    moved: Ints  # the inputs that it mixes
    rank: int | None = None

    name = "metric"
    prior_sd = 0.5
    mixes = True

    @classmethod
    def identity(cls, ranges: Floats, moved: Ints | None = None) -> Self:
        moved = np.arange(len(ranges)) if moved is None else moved
        d = len(moved)
        rank = None if d <= _MOST_IN_FULL else max(1, _VALUES_AT_LOW_RANK // d)
        size = len(_above_diagonal(d, rank)[0])
        return cls(np.zeros(size), ranges, np.ones(len(ranges)), moved, rank)

    def matching(self, metric: Floats) -> tuple[Self, Floats]:
        """The part and the ranges with which a step h has the squared length h' `metric` h."""
        order, root = self._order, np.diag(1 / self.units)
        root[np.ix_(order, order)] = np.linalg.cholesky(metric[np.ix_(order, order)])
        ranges, (inputs, axes) = 1 / np.diagonal(root), self.pairs
        values = (root * ranges)[inputs, axes] * self.units[inputs] / self.units[axes]
        return self.at(values), ranges

    @cached_property
    def fixed(self) -> Mixing:
        matrix, (inputs, axes) = np.eye(len(self.units)), self.pairs
        matrix[inputs, axes] = self.values * self.units[axes] / self.units[inputs]
        return Mixing(matrix / self.spans)

    def tangents(self, X: Floats) -> Tangents:
        inputs, axes = self.pairs
        speeds = X[:, inputs] * (self.units[axes] / self.units[inputs])
        return Tangents(speeds, axes, np.diag(1 / self.spans))

    @cached_property
    def _order(self) -> Ints:
        """The inputs that it mixes, from the shortest range to the longest."""
        return self.moved[self.units[self.moved].argsort(kind="stable")]

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """For each value, the input that it adds, and the axis that it adds it to."""
        axes, inputs = _above_diagonal(len(self._order), self.rank)
        return self._order[inputs], self._order[axes]


@cache
def _above_diagonal(size: int, n_rows: int | None) -> tuple[Ints, ...]:
    return np.triu_indices(n_rows or size, 1, size)
