"""Rows that repeat an input are replicates at one site.

A site's mean, weighted by the precision of each row's noise, carries all that its rows say
of the function. Their deviations from it are independent of everything else.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from .._utils.typing import Floats, Ints

_SAME_SITE = 1e-12  # of an input's span: rounding error, after the maps of the inputs
_LEAST_NOISE = 1e-150  # so that exact replicates still have weights


class Sites:
    """Numbered in order of their `first` rows. Row j is at the site `of_rows[j]`."""

    def __init__(self, X: Floats) -> None:
        cells = np.round(X / _SAME_SITE) + 0.0
        _, first, labels = np.unique(cells, axis=0, return_index=True, return_inverse=True)
        self.first: Ints = np.sort(first)
        self.of_rows: Ints = np.searchsorted(self.first, first)[labels.ravel()]
        self.counts: Ints = np.bincount(self.of_rows)
        self.replicated: Ints = np.flatnonzero(self.counts[self.of_rows] > 1)

    def __len__(self) -> int:
        return len(self.first)


class Pooling:
    """The sites' means, for rows with the noise variances `row_noise`."""

    def __init__(self, sites: Sites, row_noise: Floats) -> None:
        self.sites, self.row_noise = sites, np.maximum(row_noise, _LEAST_NOISE)
        self.noise: Floats = 1 / np.bincount(sites.of_rows, 1 / self.row_noise)
        self.shares: Floats = self.noise[sites.of_rows] / self.row_noise

    @cached_property
    def matrix(self) -> csr_array:
        """From rows to the means of sites."""
        return csr_array((self.shares, (self.sites.of_rows, np.arange(len(self.shares)))))

    def means(self, values: Floats) -> Floats:
        return self.matrix @ values if len(self.sites.replicated) else np.ascontiguousarray(values)

    def deviations(self, values: Floats, means: Floats) -> Floats:
        """Those of the replicated rows from their sites' means, in units of their noise."""
        rows = self.sites.replicated
        return (values[rows] - means[self.sites.of_rows[rows]]) / np.sqrt(
            self.row_noise[rows, None]
        )

    def noise_slopes(self, row_slopes: Floats) -> Floats:
        """The derivative of `noise`, given that of `row_noise`."""
        return self.matrix @ (self.shares * row_slopes)

    @property
    def log_determinant(self) -> float:
        """What the deviations add to that of the sites' matrix."""
        sites = self.sites
        return float(
            np.log(self.row_noise[sites.replicated]).sum()
            - np.log(self.noise[sites.counts > 1]).sum()
        )

    def log_determinant_slope(self, row_slopes: Floats) -> float:
        """The derivative of `log_determinant`, given that of `row_noise`."""
        rows = self.sites.replicated
        return float(np.sum(((1 - self.shares) * row_slopes / self.row_noise)[rows]))
