"""A smooth, increasing map of each input onto [0, 1]."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._utils.typing import Floats
from .parts import Map, Tangents
from .splines import Splines

_KNOTS = 9


@dataclass(frozen=True, eq=False)
class Warp(Map):
    """Its values are the changes in each input's log slope, from one of its knots to the next."""

    knots: Floats  # (d, knots)

    name = "warp"
    prior_sd = 0.5  # a slope may well double between two knots

    @classmethod
    def identity(cls, X: Floats) -> Self:
        """For inputs in [0, 1]. Knots lie at quantiles of distinct values, so no two meet."""
        places = np.linspace(0, 1, _KNOTS)
        knots = np.array([np.quantile(np.union1d(x, [0, 1]), places) for x in X.T])
        return cls(np.zeros(knots[:, 1:].size), knots)

    @cached_property
    def slopes(self) -> Floats:
        """At the knots."""
        changes = self.values.reshape(len(self.knots), -1)
        slopes = np.exp(np.pad(np.cumsum(changes, axis=1), ((0, 0), (1, 0))))
        return slopes / self._rises(slopes)

    def transform(self, X: Floats) -> Floats:
        return self._splines(X, self.slopes)

    def tangents(self, X: Floats) -> Tangents:
        d, count = self.knots.shape
        speeds = np.empty((len(X), d, count - 1))
        for knot in range(count - 1):
            later = self.slopes * (np.arange(count) > knot)
            speeds[:, :, knot] = self._splines(X, later - self._rises(later) * self.slopes)
        axes = np.repeat(np.arange(d), count - 1)
        return Tangents.along_inputs(speeds.reshape(len(X), -1), axes, d)

    def _rises(self, slopes: Floats) -> Floats:
        return np.reshape(np.trapezoid(slopes, self.knots), (-1, 1))

    @cached_property
    def _splines(self) -> Splines:
        return Splines(self.knots)
