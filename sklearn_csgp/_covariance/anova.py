"""The weights of `kernels.Anova`, which say how far each input acts together with the others."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit

from .._numerics.statistics import TINY
from .._typing import Floats
from ..kernels import Anova, Kernel
from .parts import Shape


@dataclass(frozen=True, eq=False)
class AnovaWeights(Shape):
    """The values are the logits of the weights, one for each input."""

    name = "anova"
    prior_sd = 3.0  # from additive to a plain product, both to within a few percent
    is_per_column = True

    @classmethod
    def halfway(cls, n_inputs: int) -> Self:
        return cls(np.zeros(n_inputs))

    def apply(self, kernel: Kernel) -> Kernel:
        assert isinstance(kernel, Anova)
        return Anova(kernel._inner, expit(self.values))

    def slopes(self, kernel: Kernel, t: Floats) -> Floats:
        """Each factor f is linear in its weight a, with the slope (f - 1) / a."""
        factors = self.apply(kernel)._factors(t)
        rates = (factors - 1).T * expit(-self.values) / np.copysign(abs(factors) + TINY, factors).T
        return rates.T * factors.prod(axis=0)
