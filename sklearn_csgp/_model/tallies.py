"""The likelihood of classes and counts, given the latent function f at each site.

All three kinds have one form, in which the rows at a site enter only through two sums:

    log p(y | f) = total f - weight log(1 + exp(f + offset)) + a constant

Bernoulli rows, with the log odds f, have their number as the weight and no offset. Negative
binomial rows, with the mean exp(f) and the variance mean + a mean^2, have the offset log a and the
weight total + count / a. Poisson's is the limit of a small a. The form is concave in f.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import betaln, expit, gammaln

from .._typing import Floats, Ints

POISSON = -46.0  # the logarithm of a dispersion a that adds nothing to any count's variance


@dataclass(frozen=True)
class Tallies:
    """The sufficient statistics in the formula above. Each field has an entry for each site."""

    total: Floats
    weight: Floats
    offset: Floats
    count: Floats  # of rows

    @classmethod
    def of_classes(cls, total: Floats, count: Floats) -> Self:
        return cls(total, count, np.zeros(len(total)), count)

    @classmethod
    def of_counts(cls, total: Floats, count: Floats, log_dispersion: Floats) -> Self:
        return cls(total, total + count * np.exp(-log_dispersion), log_dispersion, count)

    def __getitem__(self, sites: np.ndarray | slice) -> Self:
        return type(self)(*(own[sites] for own in vars(self).values()))

    @property
    def events(self) -> Floats:
        """At each site: the rows of the rarer class, or the sum of the counts."""
        is_common = self.total.sum() > self.weight.sum() / 2 and not self.offset.any()
        return self.weight - self.total if is_common else self.total

    @property
    def least_noise(self) -> float:
        """The noise variance in f of one informative row, which is its inverse Fisher information.

        For classes it is that at even odds. For counts it is taken at the sites' 90% quantile of
        the information, and is no larger than for classes.
        """
        information = self.total * (1 - self.total / self.weight) / self.count
        return 4.0 if not self.offset.any() else 1 / max(np.quantile(information, 0.9), 0.25)

    def log_density(self, f: Floats) -> Floats:
        """Each site's log likelihood, without the constant. The last axis of f is the sites'."""
        return self.total * f - self.weight * np.logaddexp(0, f + self.offset)

    def slope(self, f: Floats) -> Floats:
        return self.total - self.weight * expit(f + self.offset)

    def curvature(self, f: Floats) -> Floats:
        """Minus the second derivative."""
        return self.weight * expit(f + self.offset) * expit(-f - self.offset)


def count_constants(y: Floats, sites: Ints, log_dispersion: Floats) -> Floats:
    """The constant that `Tallies.log_density` lacks at each site, for counts y at these `sites`."""
    logs, some = log_dispersion[sites], np.maximum(y, 1)
    # Beyond this size, the ratio of the gamma functions is its Poisson limit but for rounding.
    is_limit = logs < -np.log(1e8 * some**2)
    ratio = y * logs - betaln(np.exp(-np.where(is_limit, 0, logs)), some) - np.log(some)
    each = np.where(is_limit | (y == 0), -gammaln(y + 1), ratio)
    return np.bincount(sites, each, len(log_dispersion)).astype(float)
