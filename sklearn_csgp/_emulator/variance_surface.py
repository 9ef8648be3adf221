"""How the function's error variance and the noise's vary over the inputs.

Each is the stationary model's, times a smooth additive part, times a local smoother of the errors
at the nearest sites. Away from the sites, both fade and the stationary model is left.
"""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from .._covariance import Covariance
from .._data.sites import Sites
from .._linalg.vecchia.nearest import NearestTree
from .._numerics.legendre import Legendre
from .._numerics.statistics import TINY
from .._runtime.compilation import compiled
from .._runtime.threads import chunks
from .._typing import Floats, Ints

FUNCTION, NOISE = 0, 1  # the places of the two variances on an axis that holds both
N_NEAREST = 64
_DEGREE = 4
_SITES_PER_CHUNK = 2**14
_SPACING_RANK = 4  # the sites reach as far around one of them as its neighbour of this rank


@dataclass(frozen=True)
class AdditivePart:
    """Both log variances, as sums over the inputs of smooth and bounded functions."""

    centre: Floats  # (d,)
    width: Floats  # (d,)
    coef: Floats  # (2, terms)
    limits: Floats  # (2, 2): the least and the greatest value of each at the sites

    def __call__(self, X: Floats) -> Floats:
        """(2, m)."""
        values = self.coef @ additive_terms((X - self.centre) / self.width).T
        return np.minimum(np.maximum(values, self.limits[:, :1]), self.limits[:, 1:])


def additive_terms(standard: Floats) -> Floats:
    """A constant, then Legendre terms of each squashed input, smaller the higher their degree."""
    legendre, scales = _additive_basis(standard.shape[1])
    return legendre((1 + np.tanh(standard)) / 2) * scales


@cache
def _additive_basis(n_inputs: int) -> tuple[Legendre, Floats]:
    powers = np.kron(np.eye(n_inputs, dtype=int), np.arange(1, _DEGREE + 1)[:, None])
    powers = np.vstack([np.zeros(n_inputs, int), powers])
    degrees = np.maximum(powers.sum(axis=1), 1)
    return Legendre(powers, _DEGREE, 1), np.append(1, (degrees * (2 * degrees + 1))[1:] ** -0.5)


@dataclass(frozen=True)
class LocalSmoother:
    """Local factors of the two stds: weighted means of the errors' sizes at the nearest sites."""

    sizes: Floats  # (2, n, t): each site's estimate of each factor
    weights: Floats  # (2, n): how many errors that estimate is worth
    overall: Floats  # (2, t): the mean that they are shrunk to
    reach: float  # a site's weight falls by a factor of e with every so many nearer ones
    prior: float  # the weight of `overall`

    def __call__(self, nearest: Ints) -> Floats:
        """The log variances (2, m, t) at points with these nearest sites."""
        decay = np.exp(np.arange(nearest.shape[1]) / -self.reach)
        out = (self.prior * self.overall)[:, None].repeat(len(nearest), axis=1)
        sizes, weights = np.ascontiguousarray(self.sizes), np.ascontiguousarray(self.weights)
        _smooth(np.ascontiguousarray(nearest, np.int32), decay, sizes, weights, self.prior, out)
        return 2 * np.log(out)


@compiled
def _smooth(
    nearest: Ints, decay: Floats, sizes: Floats, weights: Floats, prior: float, out: Floats
) -> None:
    """`out` enters as the prior's part of each weighted sum."""
    for kind in range(len(out)):
        for i in range(len(nearest)):
            total, own = prior, out[kind, i]
            for rank in range(len(decay)):
                site = nearest[i, rank]
                pull = weights[kind, site] * decay[rank]
                total += pull
                for c in range(len(own)):
                    own[c] += pull * sizes[kind, site, c]
            for c in range(len(own)):
                own[c] /= total


@dataclass(frozen=True)
class VarianceSurface:
    """All that is saved. Nearness is measured in the ranges `metric`.

    If the fit weighed its runs by the noise, the surface serves `noise_only`: kriging then gives
    the function's variance by itself. `offsets` are added to the two log factors.
    """

    metric: Floats
    additive: AdditivePart
    smoother: LocalSmoother | None
    noise_only: bool = False
    offsets: Floats = field(default_factory=lambda: np.zeros(2))

    def adjust(self, logs: Floats) -> Floats:
        """From the sum of the two parts (2, m, t or 1) to the log factors."""
        out = logs + self.offsets[:, None, None]
        if self.noise_only:
            out[FUNCTION] = self.offsets[FUNCTION]
        return out


class AnchoredSurface:
    """With its runs' scaled inputs X. It gives both factors, s^2 and h, as (2, m, t or 1).

    Nearness is measured after the maps of the `covariance`.
    """

    def __init__(self, X: Floats, learned: VarianceSurface, covariance: Covariance) -> None:
        self._surface, self._smoother, self._sites = learned, learned.smoother, Sites.of(X)
        self._coordinates = replace(covariance, ranges=learned.metric).coordinates
        self._X = X[self._sites.first]
        self._points = self._coordinates(self._X)
        self._tree = NearestTree(self._points)
        self._radius = np.sqrt(self._points.var(axis=0).sum())
        self._spacings = np.full(len(self._X), np.nan)  # each is found when it is first needed

    def at(self, X: Floats, around: Floats | None = None) -> Floats:
        """For new points, with the sites nearest to them or to those `around` which they lie."""
        count = 1 if self._smoother is None else min(N_NEAREST, len(self._points))
        points = self._coordinates(X)
        nearest = self._tree.nearest(points if around is None else self._coordinates(around), count)
        return self._factors(X, points, nearest)

    def at_runs(self) -> Floats:
        """For each run, from the errors at the other sites."""
        n = len(self._points)
        count, parts = 1 if self._smoother is None else min(N_NEAREST, n - 1), []
        for sites in (self._tree.order[part] for part in chunks(n, _SITES_PER_CHUNK)):
            points = self._points[sites]
            parts.append(
                self._factors(self._X[sites], points, self._tree.others(points, sites, count))
            )
        return np.concatenate(parts, axis=1)[:, np.argsort(self._tree.order)[self._sites.of_rows]]

    def _factors(self, X: Floats, points: Floats, nearest: Ints) -> Floats:
        reaches = np.full((2, len(X)), self._radius)
        reaches[0] = self._spacing(nearest[:, 0])
        # Each is 1 within its reach, and nearly 0 from three times as far.
        beyond = np.maximum(self._distances(points, nearest[:, 0]) / (reaches + TINY) - 1, 0)
        is_near, is_within = np.exp(-np.square(beyond))[:, :, None]
        local = 0.0 if self._smoother is None else is_near * self._smoother(nearest)
        logs = self._surface.adjust(self._surface.additive(X)[:, :, None] + local)
        # That the function is easy between close sites says nothing of how it is further out.
        logs[FUNCTION] *= np.where(logs[FUNCTION] < 0, is_near, is_within)
        logs[NOISE] *= is_within
        return np.exp(logs)

    def _spacing(self, sites: Ints) -> Floats:
        if (is_new := np.isnan(self._spacings[sites])).any():
            new = np.unique(sites[is_new])
            points, rank = self._points[new], min(_SPACING_RANK + 1, len(self._points))
            self._spacings[new] = self._distances(points, self._tree.nearest(points, rank)[:, -1])
        return self._spacings[sites]

    def _distances(self, points: Floats, sites: Ints) -> Floats:
        gaps = points - self._points[sites]
        return np.sqrt(np.vecdot(gaps, gaps))
