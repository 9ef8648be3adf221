"""What is known of the noise in each run.

Replicates, which have the same input and the same known noise, are pooled into one run: their
mean. Their count and their scatter about it give the rest of the likelihood of all the rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._linalg.interface import JITTERS, SMALLEST_PIVOT
from .._utils.typing import Floats, Ints


@dataclass(frozen=True)
class Noise:
    """For n runs and t outputs. Variances are those of a single row."""

    counts: Ints  # (n,): the rows in each run
    scatter: Floats  # (n, t): their sum of squares about the mean
    known: Floats | None = None  # (n,): the variance that the user gave
    shape: Floats | None = None  # (n,): what multiplies the nugget, if the noise varies

    @classmethod
    def of_single_rows(cls, y: Floats, known: Floats | None = None) -> Self:
        return cls(np.ones(len(y), int), np.zeros(y.shape), known)

    def __getitem__(self, runs: np.ndarray | slice) -> Self:
        known, shape = (None if v is None else v[runs] for v in (self.known, self.shape))
        return type(self)(self.counts[runs], self.scatter[runs], known, shape)

    @cached_property
    def n_rows(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def replicated(self) -> Ints:
        """The runs of more than one row."""
        return np.flatnonzero(self.counts > 1)

    def learned(self, nugget: float) -> Floats:
        """The nugget's part of `in_rows`."""
        return nugget * (np.ones(len(self.counts)) if self.shape is None else self.shape)

    def in_rows(self, nugget: float, variance: float) -> Floats:
        """The noise in each row of a run, as a multiple of the process `variance`."""
        out = self.learned(nugget)
        if self.known is not None:
            out += self.known / variance
        if len(self.replicated):  # without any noise, their scatter would have no likelihood
            out[(out <= SMALLEST_PIVOT) & (self.counts > 1)] = JITTERS[1]
        return out
