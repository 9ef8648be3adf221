"""Find the sites, which are the distinct rows of inputs, and average the replicates at each.

A site's mean, weighted by the precision of each row's noise, carries all that its rows say of the
function. Their deviations from it are independent of everything else.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from .._typing import Floats, Ints

SAME_SITE = 1e-12  # in spans of an input: a smaller gap is rounding error from the maps
_LEAST_NOISE = 1e-150  # so that replicates without noise still have finite weights
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing: 2^64 over the golden ratio


def first_alike(X: Floats) -> Ints:
    """For each row, the first row equal to it. Only rows that share a hash need the slow sort."""
    hashes, out = np.zeros(len(X), np.uint64), np.arange(len(X))
    for column in X.T:
        hashes ^= (column + 0.0).view(np.uint64)
        hashes *= _HASH_MULTIPLIER
        hashes ^= hashes >> np.uint64(29)
    ordered = np.sort(hashes)
    if len(shared := ordered[1:][ordered[1:] == ordered[:-1]]):
        rows = np.flatnonzero(np.isin(hashes, shared))
        _, first, labels = np.unique(X[rows] + 0.0, axis=0, return_index=True, return_inverse=True)
        out[rows] = rows[first[labels.ravel()]]
    return out


@dataclass(frozen=True, eq=False)
class Sites:
    """The sites of a table, numbered in order of their `first` rows. Row j is at `of_rows[j]`."""

    first: Ints
    of_rows: Ints

    @classmethod
    def of(cls, X: Floats) -> Self:
        leaders = first_alike(np.round(X / SAME_SITE))
        if (is_first := leaders == np.arange(len(X))).all():
            return cls(leaders, leaders)
        return cls(np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[leaders])

    @classmethod
    def distinct(cls, n_rows: int) -> Self:
        """A site for each row."""
        return cls(rows := np.arange(n_rows), rows)

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.of_rows)

    @cached_property
    def replicated(self) -> Ints:
        """The rows that share their site."""
        if len(self) == len(self.of_rows):
            return np.empty(0, int)
        return np.flatnonzero(self.counts[self.of_rows] > 1)


class Pooling:
    """Averages the rows at each site, given their noise variances. `noise` is each mean's."""

    def __init__(self, sites: Sites, row_noise: Floats) -> None:
        self.sites, self.row_noise = sites, np.maximum(row_noise, _LEAST_NOISE)
        self.noise: Floats = self.row_noise
        if len(sites.replicated):
            self.noise = 1 / np.bincount(sites.of_rows, 1 / self.row_noise)

    @cached_property
    def proportions(self) -> Floats:
        """Each row's weight in its site's mean."""
        return self.noise[self.sites.of_rows] / self.row_noise

    @cached_property
    def matrix(self) -> csr_array:
        """The sparse matrix that takes values at the rows to their means at the sites."""
        return csr_array((self.proportions, (self.sites.of_rows, np.arange(len(self.proportions)))))

    def means(self, values: Floats) -> Floats:
        return self.matrix @ values if len(self.sites.replicated) else np.ascontiguousarray(values)

    def deviations(self, values: Floats, means: Floats) -> Floats:
        """The replicated rows' deviations from their sites' means, in sds of their noise."""
        rows = self.sites.replicated
        return (values[rows] - means[self.sites.of_rows[rows]]) / np.sqrt(
            self.row_noise[rows, None]
        )

    def noise_slopes(self, row_slopes: Floats) -> Floats:
        """The derivative of `noise`, given that of `row_noise`."""
        return self.means(self.proportions * row_slopes)

    @property
    def log_determinant(self) -> float:
        """The log determinant of the rows' covariance, less that of the sites' means."""
        sites = self.sites
        return float(
            np.log(self.row_noise[sites.replicated]).sum()
            - np.log(self.noise[sites.counts > 1]).sum()
        )

    def log_determinant_slope(self, row_slopes: Floats) -> float:
        """The derivative of `log_determinant`, given that of `row_noise`."""
        rows = self.sites.replicated
        return float(np.sum(((1 - self.proportions) * row_slopes / self.row_noise)[rows]))
