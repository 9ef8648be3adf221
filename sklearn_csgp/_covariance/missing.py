"""The variance that a missing input leaves in the output."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._typing import Floats, Ints
from .parts import Part

# Of the process variance: midway, in logarithms, between the nugget's floor and pure noise.
_MEDIAN, _FIRST = 1e-5, 1e-2


@dataclass(frozen=True, eq=False)
class MissingNoise(Part):
    """A run that lacks an input has a further, independent error, with one variance for each input.

    If a reading was lost, that is the effect of its unknown value. If the run's design has no such
    input, it tends to 0. The values are the logarithms of the variances over their prior median.
    """

    indicators: Ints  # the coordinates that are 1 where each input is missing

    name = "missing"
    prior_sd = 6.0

    @classmethod
    def first_guess(cls, indicators: Ints) -> Self:
        return cls(np.full(len(indicators), np.log(_FIRST / _MEDIAN)), indicators)

    def by_input(self, X: Floats) -> Floats:
        """(input, point), in process variances. Each is also its own slope in its value."""
        return _MEDIAN * np.exp(self.values)[:, None] * np.abs(X[:, self.indicators].T)
