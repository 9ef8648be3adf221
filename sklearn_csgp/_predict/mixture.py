"""A mixture of Student t distributions at each of many points."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from .._utils.typing import Floats


def inflation(dof: float) -> float:
    """The variance of a Student t with unit scale."""
    return 1 / (1 - 2 / dof)


@dataclass(frozen=True)
class Mixture:
    """`means` and the squared scales `spreads` have the components on their first axis."""

    weights: Floats
    means: Floats
    spreads: Floats
    dof: float

    def quantile(self, probability: float) -> Floats:
        """By bisection: it lies between the least and the greatest of the components'."""
        scales = np.sqrt(np.maximum(self.spreads, 1e-200))
        each = self.means + scales * stdtrit(self.dof, probability)
        low, high = each.min(axis=0), each.max(axis=0)
        for _ in range(24 if len(self.weights) > 1 else 0):
            middle = (low + high) / 2
            below = self._average(stdtr(self.dof, (middle - self.means) / scales)) < probability
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2

    def _average(self, values: Floats) -> Floats:
        return np.einsum("k,k...->...", self.weights, values)
