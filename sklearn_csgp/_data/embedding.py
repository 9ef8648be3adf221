"""Map a table's columns to the coordinates in which the solvers measure distances.

An unordered category is one-hot encoded, with one more coordinate for any new level. So all levels
are equally far apart, and all their coordinates share one range. An ordered category is its rank.
An input that some runs lack has a fixed value there, and a second coordinate, with a range of its
own, which indicates that it is missing.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Embedding:
    """The map from the inputs, in which a category is a code, to coordinates.

    `inputs` and `factors` give each coordinate's input and factor, both numbered from 0. A factor
    is a set of coordinates that share their parameters: those of one input, the columns of the
    user's own one-hot encoding, or an indicator. `fills` has the value that stands in for each
    input where it is missing, or NaN if no run lacked it.
    """

    inputs: Ints
    factors: Ints
    fills: Floats

    @classmethod
    def of_numbers(cls, n_inputs: int) -> Self:
        return cls(np.arange(n_inputs), np.arange(n_inputs), np.full(n_inputs, np.nan))

    @classmethod
    def of(cls, n_unordered: Sequence[int], fills: Floats, one_hot: Iterable[Ints]) -> Self:
        """Build it from each input's number of levels, which is 0 unless they are unordered.

        Each array in `one_hot` lists the inputs that are to share one range.
        """
        leaders, has_gaps = np.arange(len(fills)), ~np.isnan(fills)
        inputs = leaders.repeat(np.add(n_unordered, 1) + has_gaps)
        for columns in one_hot:
            leaders[columns] = columns[0]
        is_indicator = has_gaps[inputs] & (np.diff(inputs, prepend=-1) == 0)
        factors = np.unique(2 * leaders[inputs] + is_indicator, return_inverse=True)[1]
        return cls(inputs, factors, fills)

    def __call__(self, X: Floats) -> Floats:
        """The coordinates of X. A missing value stays NaN if its input has no fill."""
        if len(self.inputs) == X.shape[1]:
            return X
        out, is_vertex, indicators = X[:, self.inputs], self._is_vertex, self.indicators
        out[:, is_vertex] = out[:, is_vertex] == self._codes[is_vertex]
        out[:, indicators] = is_missing = np.isnan(out[:, indicators])
        fills = self.fills[self.inputs[indicators]]
        out[:, indicators - 1] = np.where(is_missing, fills, out[:, indicators - 1])
        return np.ascontiguousarray(out)

    def inverse(self, coordinates: Floats) -> Floats:
        weights = np.where(self._is_vertex, self._codes, 1)
        sums = np.add.reduceat(coordinates * weights, self.first, axis=1)
        out, gapped = np.where(self._is_vertex[self.first], np.round(sums), sums), self.indicators
        is_missing = coordinates[:, gapped] > 1 / 2
        out[:, self.inputs[gapped]] = np.where(is_missing, np.nan, coordinates[:, gapped - 1])
        return out

    @cached_property
    def indicators(self) -> Ints:
        """The coordinates that are 1 where an input is missing. Each follows that input's own."""
        return self.first[~np.isnan(self.fills)] + 1

    @cached_property
    def first(self) -> Ints:
        """The first coordinate of each input."""
        return np.cumsum(self._widths) - self._widths

    @cached_property
    def is_discrete(self) -> np.ndarray:
        """A mask of the indicators and of unordered categories' coordinates, which no map moves."""
        is_indicator = np.isin(np.arange(len(self.inputs)), self.indicators)
        return is_indicator | (np.bincount(self.factors)[self.factors] > 1)

    @cached_property
    def has_discrete(self) -> bool:
        return bool(self.is_discrete.any())

    @property
    def numeric(self) -> Ints:
        """The coordinates that `is_discrete` does not mark."""
        return np.flatnonzero(~self.is_discrete)

    @cached_property
    def plain(self) -> Ints:
        """The numeric coordinates of inputs that no run lacks, which have no indicator."""
        return np.flatnonzero(~self.is_discrete & (self._widths == 1)[self.inputs])

    def of_coordinates(self, is_kept: np.ndarray) -> Self:
        """The embedding of the kept coordinates. Only `plain` ones may be dropped."""
        kept, inputs = np.unique(self.inputs[is_kept], return_inverse=True)
        factors = np.unique(self.factors[is_kept], return_inverse=True)[1]
        return type(self)(inputs, factors, self.fills[kept])

    @cached_property
    def membership(self) -> Floats:
        """(coordinate, factor): 1 where the coordinate belongs to the factor."""
        return np.eye(self.factors.max() + 1)[self.factors]

    def by_factor(self, values: Floats) -> Floats:
        """The mean of the values over the coordinates of each factor."""
        return np.bincount(self.factors, values) / np.bincount(self.factors)

    @cached_property
    def _is_vertex(self) -> np.ndarray:
        """A mask of the coordinates that each stand for one level of an unordered category."""
        return ((self._widths > 1) & np.isnan(self.fills))[self.inputs]

    @cached_property
    def _widths(self) -> Ints:
        return np.bincount(self.inputs)

    @cached_property
    def _codes(self) -> Ints:
        return np.arange(len(self.inputs)) - self.first[self.inputs]
