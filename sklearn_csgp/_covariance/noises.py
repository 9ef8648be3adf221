"""Noises beside the nugget: that which a missing input leaves, and that of slopes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._data.observations import Observations
from .._typing import Floats, Ints
from .parts import Part

# A noise's prior median and its starting value, as shares of the process variance. The median is
# midway, in logarithms, between the nugget's floor and pure noise.
_MEDIAN, _FIRST = 1e-5, 1e-2


@dataclass(frozen=True, eq=False)
class MissingNoise(Part):
    """A run that lacks an input has a further, independent error, with one variance for each input.

    If a reading was lost, the error is the effect of its unknown value. If the input does not apply
    to the run, the variance tends to 0. The values are the logs of the variances over their prior
    median.
    """

    indicators: Ints  # the coordinates that are 1 where each input is missing

    name = "missing"
    prior_sd = 6.0

    @classmethod
    def first_guess(cls, indicators: Ints) -> Self:
        return cls(np.full(len(indicators), np.log(_FIRST / _MEDIAN)), indicators)

    def by_input(self, X: Floats) -> Floats:
        """The variance (input, point) that each missing input adds, over the process variance.

        It is also the derivative of that variance in the input's entry of `values`.
        """
        return _MEDIAN * np.exp(self.values)[:, None] * np.abs(X[:, self.indicators].T)


@dataclass(frozen=True, eq=False)
class SlopeNoise(Part):
    """The slopes along each input have a noise of their own, in place of the nugget.

    Its values are as in `MissingNoise`. They are set at their mode, and are not sampled.
    """

    axes: Ints  # the coordinates along which there are slopes

    name = "slope noise"
    prior_sd = 6.0

    @classmethod
    def first_guess(cls, runs: Observations) -> Self:
        assert runs.axes is not None
        axes = np.unique(runs.axes[~runs.is_value])
        return cls(np.full(len(axes), np.log(_FIRST / _MEDIAN)), axes)

    @staticmethod
    def values_for(variances: Floats) -> Floats:
        return np.log(variances / _MEDIAN)

    def by_input(self, runs: Observations) -> Floats:
        """The variance (input, run) of each slope's noise, as in `MissingNoise.by_input`."""
        if runs.axes is None:
            return np.zeros((len(self.axes), len(runs)))
        is_along = (runs.axes == self.axes[:, None]) & ~runs.is_value
        return _MEDIAN * np.exp(self.values)[:, None] * is_along
