"""A smooth, increasing map of each input onto [0, 1]."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import PchipInterpolator

from .._typing import Floats, Ints
from .maps import Warping
from .parts import Map, Tangents
from .splines import Splines

# The knots' ranks among the runs. They are closest at the ends, where a logarithm bends most.
_RANKS = np.sin(np.linspace(0, np.pi / 2, 33)) ** 2
_DEGREES = 4, 8  # on n runs, the log slope's polynomial has the degree n^(1/4), within these limits
_NEAREST_POLE = 0.02  # how far beyond each end, in rank, the power laws have their poles
_STEEP = 3.0  # the limit of the log slope on few runs; on n runs it is at least log(n) / 2
_QUANTILES = np.linspace(0, 1, 9)  # an input's quantile function is interpolated between these


@dataclass(frozen=True, eq=False)
class Warp(Map):
    """A warp whose values are, for each input, the coefficients of `shapes` in its log slope.

    The log slope levels off at plus or minus `steepest`. Where the output is flat, the likelihood
    would otherwise gain without end by shrinking the runs to one point.
    """

    knots: Floats  # (d, knots)
    steepest: float
    moved: Ints  # the inputs that it warps

    name = "warp"
    prior_sd = 0.5  # the slope may well double from the middle to an end

    @classmethod
    def identity(cls, X: Floats, moved: Ints | None = None) -> Self:
        """The warp that changes nothing, with knots that suit the rows X in [0, 1]."""
        moved = np.arange(X.shape[1]) if moved is None else moved
        count = 2 + int(np.clip(np.round(len(X) ** 0.25), *_DEGREES))
        return cls(
            np.zeros(count * len(moved)),
            np.array([_knots(x) for x in X.T]),
            max(_STEEP, float(np.log(len(X))) / 2),
            moved,
        )

    @cached_property
    def fixed(self) -> Warping:
        slopes = np.exp(self.steepest * self._steepness)
        return Warping(self.knots, slopes / (self.widths * slopes).sum(axis=1, keepdims=True))

    def tangents(self, X: Floats) -> Tangents:
        shapes = (1 - self._steepness**2)[:, :, None] * self.shapes
        centred = shapes - (self.widths * self.fixed.slopes)[:, None] @ shapes
        own, slopes = self.moved, self.fixed.slopes[:, :, None] * centred
        speeds = Splines(self.knots[own], slopes[own])(X[:, own])
        axes = own.repeat(self.shapes.shape[1])
        return Tangents.along_inputs(speeds.reshape(len(X), -1), axes, len(self.knots))

    @property
    def shapes(self) -> Floats:
        return _centred_shapes(len(self.values) // len(self.moved))

    @cached_property
    def _steepness(self) -> Floats:
        """The log slopes at the knots, as shares of `steepest`."""
        logs = np.zeros(self.knots.shape)
        logs[self.moved] = self.values.reshape(len(self.moved), -1) @ self.shapes.T
        return np.tanh(logs / self.steepest)

    @cached_property
    def widths(self) -> Floats:
        """The weights of the trapezoidal rule."""
        padded = np.concatenate([self.knots[:, :1], self.knots, self.knots[:, -1:]], axis=1)
        return (padded[:, 2:] - padded[:, :-2]) / 2


@cache
def _centred_shapes(count: int) -> Floats:
    """The log slope's basis (knot, shape): polynomials in the rank, and a power law at each end."""
    ends = np.log(np.column_stack([_RANKS, 1 - _RANKS]) + _NEAREST_POLE) / 2
    shapes = np.column_stack([legvander(2 * _RANKS - 1, count - 2)[:, 1:], ends])
    return shapes - np.trapezoid(shapes, _RANKS, axis=0)


def _knots(x: Floats) -> Floats:
    """Place knots at quantiles of the distinct values, shrunk towards those of a uniform law.

    A warp is only as smooth as its knots are regular, so a departure from uniformity that could be
    chance is ignored.
    """
    values = np.union1d(x, [0, 1])
    shifts = np.quantile(values, _QUANTILES) - _QUANTILES
    by_chance = 2 / np.sqrt(len(values))  # Kolmogorov's distance is hardly ever larger
    kept = 1 - min(1, by_chance / max(np.abs(shifts).max(), by_chance)) ** 2
    return PchipInterpolator(_QUANTILES, _QUANTILES + kept * shifts)(_RANKS)
