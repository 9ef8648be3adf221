"""Turn tallies into Gaussian pseudo-observations with a known noise, which any solver can take.

The cavity at a site is the normal posterior of f from all the other sites. Times the site's own
likelihood it is the tilted distribution. The pseudo-observation is the one that, with the cavity,
gives a normal distribution like that: with its mode and curvature in Laplace's approximation, or
with its mean and variance in expectation propagation (Minka 2001).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import logsumexp, softmax

from .._runtime.compilation import compiled
from .._typing import Floats
from .tallies import Tallies

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)  # the quadrature on each side of the mode
_DROP = 20.0  # in log density, from the mode to either end of the quadrature
_NEWTON_STEPS, _BISECTIONS = 200, 16
_NARROW = 0.003  # a cavity's variance, below which the mean and the mode differ by next to nothing
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-12, 1e8
# A likelihood that is straight in f has a pseudo-observation at infinity. A least precision brings
# it within this distance of the posterior mean, and leaves that mean where it is.
_FARTHEST, _LEAST_PRECISION = 30.0, 1e-7


@dataclass(frozen=True)
class PseudoObservations:
    values: Floats
    precisions: Floats

    def towards(self, other: Self, share: float) -> Self:
        """Move this share of the way to the other's natural parameters, which damps an update."""
        old, new = (1 - share) * self.precisions, share * other.precisions
        return type(self)((old * self.values + new * other.values) / (old + new), old + new)


class Tilted:
    """The tilted distribution at each site, for cavities with these means and variances."""

    def __init__(self, tallies: Tallies, mean: Floats, variance: Floats) -> None:
        self.tallies, self.mean = tallies, np.ascontiguousarray(mean, float)
        self.variance = np.clip(variance, _LEAST_VARIANCE, _MOST_VARIANCE)

    def __getitem__(self, sites: np.ndarray | slice) -> "Tilted":
        return Tilted(self.tallies[sites], self.mean[sites], self.variance[sites])

    @cached_property
    def mode(self) -> Floats:
        _find_modes(self._packed, out := np.empty(len(self.mean)))
        return out

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Values of f (node, site), and the log of the tilted mass that each stands for.

        A wide cavity is cut off sharply by the likelihood, so each side has its own width.
        """
        _find_reaches(self._packed, self.mode, reaches := np.empty((2, len(self.mean))))
        f = (self.mode + reaches[:, None] * (1 + _NODES[:, None]) / 2).reshape(-1, len(self.mean))
        logs = np.log(np.abs(reaches[:, None]) * _WEIGHTS[:, None] / 2).reshape(f.shape)
        logs -= ((f - self.mean) ** 2 / self.variance + np.log(2 * np.pi * self.variance)) / 2
        return f, logs + self.tallies.log_density(f)

    @property
    def log_mass(self) -> Floats:
        """The log probability of each site's rows given all others, less the tallies' constant."""
        return logsumexp(self.quadrature[1], axis=0)

    def pseudo_observations(self, matches_moments: bool) -> PseudoObservations:
        """By expectation propagation if it `matches_moments`, or else by Laplace's method."""
        centre, pull = self.mode.copy(), self.tallies.slope(self.mode)
        precisions = self.tallies.curvature(centre)
        if matches_moments and len(wide := np.flatnonzero(self.variance > _NARROW)):
            centre[wide], variance = moments(*self[wide].quadrature)
            precisions[wide] = 1 / variance - 1 / self.variance[wide]
            pull[wide] = (centre - self.mean)[wide] / self.variance[wide]
        precisions = np.maximum(precisions, np.maximum(np.abs(pull) / _FARTHEST, _LEAST_PRECISION))
        return PseudoObservations(centre + pull / precisions, precisions)

    @cached_property
    def _packed(self) -> Floats:
        """A row for each site, in the layout that the compiled functions read."""
        own = self.tallies
        return np.column_stack([own.total, own.weight, own.offset, self.mean, self.variance])


def moments(f: Floats, log_masses: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance under a `Tilted.quadrature`."""
    weights = softmax(log_masses, axis=0)
    mean = np.sum(weights * f, axis=0)
    return mean, np.sum(weights * (f - mean) ** 2, axis=0)


@compiled
def _log_density(site: Floats, f: float) -> float:
    total, weight, x, mean, variance = site[0], site[1], f + site[2], site[3], site[4]
    softplus = max(x, 0.0) + math.log1p(math.exp(-abs(x)))
    return total * f - weight * softplus - (f - mean) ** 2 / (2 * variance)


@compiled
def _find_modes(sites: Floats, out: Floats) -> None:
    """Newton's method, which bisects whenever a step would be slow or leave the bracket."""
    for i in range(len(sites)):
        total, weight, offset = sites[i, 0], sites[i, 1], sites[i, 2]
        mean, variance = sites[i, 3], sites[i, 4]
        f, last = mean, np.inf
        low, high = mean - variance * (weight - total), mean + variance * total
        for _ in range(_NEWTON_STEPS):
            small = math.exp(-abs(f + offset))
            share = (small if f + offset < 0 else 1.0) / (1 + small)
            slope = total - weight * share - (f - mean) / variance
            curvature = weight * small / (1 + small) ** 2 + 1 / variance
            step = slope / curvature
            if abs(slope * step) < 1e-18:
                break
            if slope > 0:
                low, high = f, min(high, f + variance * slope)
            else:
                low, high = max(low, f + variance * slope), f
            if not low <= f + step <= high or abs(step) > last / 2:
                step = math.sinh((math.asinh(low) + math.asinh(high)) / 2) - f
            f, last = f + step, abs(step)
            if last < 1e-14 * abs(f):
                break
        out[i] = f


@compiled
def _find_reaches(sites: Floats, modes: Floats, out: Floats) -> None:
    """The signed distances at which the log density has fallen by `_DROP`, below and above."""
    for i in range(len(sites)):
        lowest = _log_density(sites[i], modes[i]) - _DROP
        for side in range(2):
            far = (2 * side - 1) * math.sqrt(2 * _DROP * sites[i, 4])
            ratio = 1e-6
            for _ in range(_BISECTIONS):
                if _log_density(sites[i], modes[i] + far * ratio) < lowest:
                    far *= ratio
                ratio = math.sqrt(ratio)
            out[side, i] = far
