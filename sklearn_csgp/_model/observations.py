"""What was observed, as one value.

Replicates, which have the same input and the same known noise, are pooled into one run: their
mean. Their count and their scatter about it are sufficient for the rest of the likelihood.

A known slope is a further run, a short step from its owner along one input. No validation may part
the two, and only the owners, which are the `values`, are ever held out and scored.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from .._linalg.interface import JITTERS, SMALLEST_PIVOT
from .._linalg.sites import Sites
from .._utils.typing import Floats, Ints


@dataclass(frozen=True)
class Observations:
    """For n runs and t outputs. Every field has a row for each run, or is None.

    Variances are those of a single row.
    """

    X: Floats  # (n, d)
    y: Floats  # (n, t): the mean of the run's rows
    counts: Ints  # (n,): the rows in each run
    scatter: Floats  # (n, t): their sum of squares about the mean
    known_noise: Floats | None = None  # (n,): the variance that the user gave
    noise_shape: Floats | None = None  # (n,): what multiplies the nugget, if the noise varies
    site_groups: Ints | None = None  # (n,): labels of the profiles or tracks that runs come in
    owners: Ints | None = None  # (n,): with slopes, a label that each shares with its owner
    is_slope: np.ndarray | None = None  # (n,)

    @classmethod
    def of_single_rows(cls, X: Floats, y: Floats, known_noise: Floats | None = None) -> Self:
        return cls(X, y, np.ones(len(y), int), np.zeros(y.shape), known_noise)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, runs: np.ndarray | slice) -> Self:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[runs] for k, v in columns.items() if v is not None})

    def at(self, X: Floats) -> Self:
        """The same runs, with their inputs in other coordinates."""
        return replace(self, X=X)

    def of_output(self, output: int) -> Self:
        return replace(self, y=self.y[:, [output]], scatter=self.scatter[:, [output]])

    def by_site(self, sites: Sites) -> Self:
        """With one run at each site, whose known noise is the mean of its rows'."""
        if not len(sites.replicated):
            return self
        at = sites.of_rows
        counts = np.bincount(at, self.counts).astype(int)
        sums = csr_array((np.ones(len(at)), (at, np.arange(len(at)))))
        means = sums * (self.counts / counts[at])
        y = means @ self.y
        scatter = sums @ (self.scatter + self.counts[:, None] * (self.y - y[at]) ** 2)
        known = None if self.known_noise is None else means @ self.known_noise
        return replace(self[sites.first], y=y, counts=counts, scatter=scatter, known_noise=known)

    @cached_property
    def values(self) -> Ints:
        """The runs that are no slopes."""
        return np.arange(len(self)) if self.is_slope is None else np.flatnonzero(~self.is_slope)

    @property
    def without_slopes(self) -> Self:
        if self.is_slope is None:
            return self
        return replace(self[self.values], owners=None, is_slope=None)

    @cached_property
    def places_of_owners(self) -> Ints:
        """For each run, its owner's place among the `values`; -1 if that is not here."""
        if self.owners is None:
            return self.values
        places = np.full(self.owners.max() + 1, -1)
        places[self.owners[self.values]] = np.arange(len(self.values))
        return places[self.owners]

    def with_their_slopes(self, places: Ints) -> Ints:
        """The runs that are these, among the `values`, or their slopes."""
        if self.owners is None:
            return places
        return np.flatnonzero(np.isin(self.places_of_owners, places))

    @cached_property
    def n_rows(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def replicated(self) -> Ints:
        """The runs of more than one row."""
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
