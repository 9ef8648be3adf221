"""`Observations`: the training data as one value, from the user's rows to a process's runs.

An observation is the value or a slope of some outputs, at one input and one fidelity. A slope's y
is the derivative along one input, per span of that input. Its owner is the value at the same point.
The slope's X lies a tiny step from its owner's along that input, so that any map of the inputs also
maps its direction. Cross-validation keeps the two together, and scores only the owners, which are
the `values`.

Replicates are `pooled` into one run, which is their mean. Their count and their scatter about it
are sufficient for the rest of the likelihood.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, eye_array

from .._numerics.differences import central_differences
from .._numerics.statistics import JITTERS, SMALLEST_PIVOT
from .._typing import Floats, Ints
from .sites import Sites

# Half the width of a central difference, in spans. It balances truncation against rounding error.
_HALF_WIDTH = 1e-4
_RUNS_AT_ONCE = 4096


@dataclass(frozen=True)
class Observations:
    """The data of n runs and t outputs. Every field has a row for each run, or is None.

    Variances are those of a single row, not of a run's mean.
    """

    X: Floats  # (n, d)
    y: Floats  # (n, t): the mean of the run's rows, or NaN for an output that it lacks
    counts: Ints  # (n,): the rows in each run
    scatter: Floats  # (n, t): their sum of squares about the mean
    noise_variance: Floats | None = None  # (n, t), or (n, 1) if shared: what the user gave
    noise_shape: Floats | None = None  # (n,): what multiplies the nugget, if the noise varies
    fidelity: Floats | None = None  # (n,)
    site_groups: Ints | None = None  # (n,): labels of the profiles or tracks that runs come in
    owners: Ints | None = None  # (n,): with slopes, a label that each shares with its owner
    is_slope: np.ndarray | None = None  # (n,)
    # (n,): a slope's step, in spans, and the coordinate along which it was taken; 0 for a value.
    # Files of format 5 or earlier lack both. There a slope's y is the value after a longer step.
    steps: Floats | None = None
    axes: Ints | None = None
    row_numbers: Ints | None = None  # (n,): before pooling, each row's place in the whole table

    @classmethod
    def of_single_rows(
        cls, X: Floats, y: Floats, noise_variance: Floats | None = None, **others: Any
    ) -> Self:
        noise = None if noise_variance is None else noise_variance.reshape(len(y), -1)
        return cls(X, y, np.ones(len(y), int), np.zeros(y.shape), noise, **others)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, runs: np.ndarray | slice) -> Self:
        if isinstance(runs, np.ndarray) and runs.dtype == bool and runs.all():
            return self
        return self._with({name: column[runs] for name, column in self._informative.items()})

    def among_outputs(self, columns: Ints, n_outputs: int) -> Self:
        """The inverse of `of_outputs`, for single rows. The other outputs are missing."""
        y, noise = np.full((2, len(self), n_outputs), np.nan)
        y[:, columns] = self.y
        if self.noise_variance is None:
            return replace(self, y=y, scatter=np.zeros(y.shape))
        noise[:, columns] = self.noise_variance
        return replace(self, y=y, scatter=np.zeros(y.shape), noise_variance=noise)

    def followed_by(self, more: Self) -> Self:
        """These runs and then `more`. A field that only one side has is filled with its default."""
        both = [one._with_defaults(other._columns) for one, other in ((self, more), (more, self))]
        names = self._informative.keys() | more._informative.keys()
        return self._with({name: np.concatenate([one[name] for one in both]) for name in names})

    def at(self, X: Floats) -> Self:
        """The same runs, with their inputs in other coordinates."""
        return replace(self, X=X)

    def of_outputs(self, columns: Ints | slice) -> Self:
        noise = self.noise_variance
        noise = noise if noise is None or noise.shape[1] == 1 else noise[:, columns]
        y, is_cut = self.y[:, columns], len(self.replicated) or isinstance(columns, slice)
        scatter = self.scatter[:, columns] if is_cut else np.zeros(y.shape)
        return replace(self, y=y, scatter=scatter, noise_variance=noise)

    def by_fidelity(self) -> list[Self]:
        """The runs of each fidelity, from the lowest."""
        if self.fidelity is None:
            return [self]
        return [self[self.fidelity == one] for one in np.unique(self.fidelity)]

    def pooled(self, labels: Ints) -> Self:
        """Pool the rows that share a label, from 0 up, into one run at the first one's input."""
        first = np.empty(labels.max() + 1, int)
        first[labels[::-1]] = np.arange(len(labels))[::-1]
        if len(first) == len(self):
            return self[first]
        counts = np.bincount(labels, self.counts).astype(int)
        sums = csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
        means = sums * (self.counts / counts[labels])
        # The mean is taken about the first row, so that rows which agree have no scatter at all.
        y = self.y[first] + means @ (self.y - self.y[first[labels]])
        scatter = sums @ (self.scatter + self.counts[:, None] * (self.y - y[labels]) ** 2)
        noise = None if self.noise_variance is None else means @ self.noise_variance
        out = replace(self[first], y=y, counts=counts, scatter=scatter, noise_variance=noise)
        if self.owners is None:
            return out
        return replace(out, owners=self.owners[first[labels[self.rows_of_owners]]][first])

    def by_site(self, sites: Sites) -> Self:
        """These observations, pooled into one run at each site."""
        return self.pooled(sites.of_rows) if len(sites.replicated) else self

    @property
    def numbers(self) -> Ints:
        return np.arange(len(self)) if self.row_numbers is None else self.row_numbers

    @property
    def known_noise(self) -> Floats | None:
        """The given noise variances (n,). The outputs must be scaled so that they share them."""
        return None if self.noise_variance is None else self.noise_variance[:, 0]

    @property
    def is_value(self) -> np.ndarray:
        return np.ones(len(self), bool) if self.is_slope is None else ~self.is_slope

    @cached_property
    def values(self) -> Ints:
        """The positions of the runs that are values, not slopes."""
        return np.flatnonzero(self.is_value)

    @property
    def without_slopes(self) -> Self:
        if self.is_slope is None:
            return self
        return replace(self[self.values], owners=None, is_slope=None, steps=None, axes=None)

    @cached_property
    def places_of_owners(self) -> Ints:
        """For each run, its owner's place among the `values`; -1 if that is not here."""
        if self.owners is None:
            return self.values
        places = np.full(self.owners.max() + 1, -1)
        places[self.owners[self.values]] = np.arange(len(self.values))
        return places[self.owners]

    @property
    def rows_of_owners(self) -> Ints:
        return self.values[self.places_of_owners]

    def stencil(self) -> tuple[Floats, csr_array]:
        """Points, and the matrix that takes a function's values there to these observations."""
        if self.steps is None:
            return self.X, eye_array(len(self), format="csr")
        return central_differences(self.X, self.rows_of_owners, self.steps, _HALF_WIDTH)

    def observed(self, function: Callable[[Floats], Floats]) -> Floats:
        """The values or slopes, at these runs, of a function from points to rows of a matrix."""
        if self.steps is None:
            return function(self.X)
        (points, matrix), parts = self.stencil(), []
        for start in range(0, len(self), _RUNS_AT_ONCE):
            used = np.unique((some := matrix[start : start + _RUNS_AT_ONCE]).indices)
            parts.append(some[:, used] @ function(points[used]))
        return np.vstack(parts)

    def with_their_slopes(self, places: Ints) -> Ints:
        """The positions of the runs at these `places` among the `values`, and of their slopes."""
        if self.owners is None:
            return places
        return np.flatnonzero(np.isin(self.places_of_owners, places))

    @cached_property
    def n_rows(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def replicated(self) -> Ints:
        """The positions of the runs that have more than one row."""
        return np.flatnonzero(self.counts > 1)

    def learned_noise(self, nugget: float) -> Floats:
        """The nugget's part of `row_noise`."""
        return nugget * (np.ones(len(self)) if self.noise_shape is None else self.noise_shape)

    def row_noise(self, nugget: float, variance: float) -> Floats:
        """The noise in each row of a run, as a multiple of the process `variance`."""
        out = self.learned_noise(nugget)
        if self.known_noise is not None:
            out += self.known_noise / variance
        if len(self.replicated):  # without any noise, their scatter would have no likelihood
            out[(out <= SMALLEST_PIVOT) & (self.counts > 1)] = JITTERS[1]
        return out

    @property
    def _columns(self) -> dict[str, np.ndarray]:
        found = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: column for name, column in found if column is not None}

    @property
    def _informative(self) -> dict[str, np.ndarray]:
        """The fields that are worth copying. Without replicates, `scatter` is not.

        It is then all zeros, and fresh zeros take no memory, where a copy of them would.
        """
        columns = self._columns
        if not len(self.replicated):
            del columns["scatter"]
        return columns

    def _with(self, columns: dict[str, Any]) -> Self:
        if "scatter" not in columns:
            columns["scatter"] = np.zeros(columns["y"].shape)
        return replace(self, **columns)

    def _with_defaults(self, names: Collection[str]) -> dict[str, np.ndarray]:
        defaults = {"owners": self.numbers, "is_slope": ~self.is_value, "row_numbers": self.numbers}
        defaults |= {"steps": np.zeros(len(self)), "axes": np.zeros(len(self), int)}
        return {name: own for name, own in defaults.items() if name in names} | self._columns
