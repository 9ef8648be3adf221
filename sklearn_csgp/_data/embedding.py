"""The distance between the levels of a category.

Level c of a category lies at the c-th vertex of a simplex, and any new level at one more. So all
levels are equally far apart, and the solvers and the search for neighbours need only coordinates.
All the coordinates of one category share its range.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Embedding:
    """From the inputs, in which a category is a code, to coordinates.

    `inputs` has the input of each coordinate. Those of one `factor`, which are numbered from 0,
    share their parameters. A factor is an input, or the columns of the user's own one-hot encoding.
    """

    inputs: Ints
    factors: Ints

    @classmethod
    def of_numbers(cls, n_inputs: int) -> Self:
        return cls(np.arange(n_inputs), np.arange(n_inputs))

    def __call__(self, X: Floats) -> Floats:
        if len(self.inputs) == X.shape[1]:
            return X
        out, is_vertex = X[:, self.inputs], self._widths[self.inputs] > 1
        out[:, is_vertex] = out[:, is_vertex] == self._codes[is_vertex]
        return np.ascontiguousarray(out)

    def inverse(self, coordinates: Floats) -> Floats:
        weights = np.where(self._widths[self.inputs] > 1, self._codes, 1)
        sums = np.add.reduceat(coordinates * weights, self.first, axis=1)
        return np.where(self._widths > 1, np.round(sums), sums)

    @cached_property
    def first(self) -> Ints:
        """The first coordinate of each input."""
        return np.cumsum(self._widths) - self._widths

    @cached_property
    def is_level(self) -> np.ndarray:
        """The coordinates that belong to a category, and so take no map and have no slope."""
        return np.bincount(self.factors)[self.factors] > 1

    @cached_property
    def has_categories(self) -> bool:
        return bool(self.is_level.any())

    @property
    def numeric(self) -> Ints:
        """The other coordinates."""
        return np.flatnonzero(~self.is_level)

    @cached_property
    def membership(self) -> Floats:
        """(coordinate, factor): 1 where the coordinate belongs to the factor."""
        return np.eye(self.factors.max() + 1)[self.factors]

    def by_factor(self, values: Floats) -> Floats:
        """The mean over the coordinates of each."""
        return np.bincount(self.factors, values) / np.bincount(self.factors)

    @cached_property
    def _widths(self) -> Ints:
        return np.bincount(self.inputs)

    @cached_property
    def _codes(self) -> Ints:
        return np.arange(len(self.inputs)) - self.first[self.inputs]
