"""The predictive distribution is a mixture of Student t distributions, over the kept draws."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.special import stdtr, stdtrit

from .._data.fields import is_field
from .._numerics.statistics import TINY
from .._typing import Floats, Ints

_BISECTIONS = 24
_KNOTS = 2**15  # a table of the distribution function with so many knots is right to about 1e-8


@dataclass(frozen=True)
class MixtureWeights:
    """Each draw's weight among the mixture's conditional means, and among its variances."""

    means: Floats
    variances: Floats

    @property
    def of_means(self) -> list[int]:
        return np.flatnonzero(self.means).tolist()

    @property
    def of_variances(self) -> list[int]:
        return np.flatnonzero(self.variances).tolist()

    @cached_property
    def components(self) -> tuple[Floats, Ints, Ints]:
        """Each component's weight, the draw that gives its mean, and the one for its variance.

        The draws are paired by their cumulative weights, so that both sets of weights are kept.
        """
        ends = [np.round(np.cumsum(weights), 12) for weights in (self.means, self.variances)]
        edges = np.unique(np.concatenate([[0], *ends]))
        of_means, of_variances = (np.searchsorted(e, (edges[:-1] + edges[1:]) / 2) for e in ends)
        return np.diff(edges), of_means, of_variances


def t_variance(dof: float) -> float:
    """The variance of a Student t with unit scale."""
    return 1 / (1 - 2 / dof)


@dataclass(frozen=True)
class StudentMixture:
    """`means` and the squared scales `spreads` have the components on their first axis."""

    weights: Floats
    means: Floats
    spreads: Floats
    dof: float

    def quantile(self, probability: float) -> Floats:
        """Bisect between the least and the greatest of the components' quantiles."""
        scales = np.sqrt(np.maximum(self.spreads, TINY**2))
        each = self.means + scales * stdtrit(self.dof, probability)
        low, high = each.min(axis=0), each.max(axis=0)
        cdf = partial(_tabulated_cdf if is_field(each.shape[-1]) else stdtr, self.dof)
        for _ in range(_BISECTIONS if len(self.weights) > 1 else 0):
            middle = (low + high) / 2
            chances = np.einsum("k,k...->...", self.weights, cdf((middle - self.means) / scales))
            below = chances < probability
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2


def _tabulated_cdf(dof: float, z: Floats) -> Floats:
    """Student's distribution function, interpolated in z / (1 + |z|): far quicker than `stdtr`."""
    values, rises = _cdf_table(dof)
    places = (z / (1 + np.abs(z)) + 1) * (_KNOTS / 2)
    below = places.astype(int)
    return values.take(below, mode="clip") + (places - below) * rises.take(below, mode="clip")


@lru_cache(maxsize=8)
def _cdf_table(dof: float) -> tuple[Floats, Floats]:
    squashed = np.linspace(-1, 1, _KNOTS + 1)
    values = stdtr(dof, squashed / (1 - np.abs(squashed) + TINY))
    return values, np.diff(values, append=1.0)
