"""How the variance of the function's error (s^2) and that of the noise (h) vary over the inputs.

Each is the stationary model's, times a smooth additive part, times a local smoother of the errors
at the nearest sites. Away from the sites, both fade and the stationary model is left.
"""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from .._covariance import Covariance
from .._data.fields import is_field
from .._data.sites import Sites
from .._linalg.vecchia.nearest import NearestTree
from .._numerics.legendre import Legendre
from .._runtime.compilation import compiled_in_place
from .._runtime.threads import chunks
from .._typing import Floats, Ints

FUNCTION, NOISE = 0, 1  # the places of the two variances on an axis that holds both
N_NEAREST = 64  # the sites whose errors the smoother averages
_DEGREE = 4  # of the additive part's Legendre terms
_TINY = 1e-100  # as `statistics.TINY`, which compiled code may not use: see `compilation`
_SITES_PER_CHUNK = 2**14
_SPACING_RANK = 4  # a site's spacing is the distance to its neighbour of this rank


@dataclass(frozen=True)
class AdditivePart:
    """Both log variances, as sums over the inputs of smooth and bounded functions."""

    centre: Floats  # (d,)
    width: Floats  # (d,)
    coef: Floats  # (2, terms)
    limits: Floats  # (2, 2): the least and the greatest value of each at the sites

    def __call__(self, X: Floats) -> Floats:
        """The two log variances (2, m) at m points."""
        values = self.coef @ additive_terms((X - self.centre) / self.width).T
        return np.minimum(np.maximum(values, self.limits[:, :1]), self.limits[:, 1:])


def additive_terms(standard: Floats) -> Floats:
    """A constant, then Legendre terms of each squashed input, smaller the higher their degree."""
    legendre, scales = additive_basis(standard.shape[1])
    return legendre((1 + np.tanh(standard)) / 2) * scales


@cache
def additive_basis(n_inputs: int) -> tuple[Legendre, Floats]:
    powers = np.kron(np.eye(n_inputs, dtype=int), np.arange(1, _DEGREE + 1)[:, None])
    powers = np.vstack([np.zeros(n_inputs, int), powers])
    degrees = np.maximum(powers.sum(axis=1), 1)
    return Legendre(powers, _DEGREE, 1), np.append(1, (degrees * (2 * degrees + 1))[1:] ** -0.5)


@dataclass(frozen=True)
class LocalSmoother:
    """Local factors of the two stds: weighted means of the errors' sizes at the nearest sites."""

    sizes: Floats  # (2, n, t): each site's estimate of each factor; (1, n, t) if one serves both
    weights: Floats  # (2, n): how many errors that estimate is worth
    overall: Floats  # (2, t): the mean that they are shrunk to
    reach: float  # a site's weight falls by a factor of e with every so many nearer ones
    prior: float  # the weight of `overall`

    def __call__(self, nearest: Ints) -> Floats:
        """The log variances (2, m, t) at points with these nearest sites."""
        if is_field(self.sizes.shape[2]) and self.sizes.shape[2] > self.sizes.shape[1]:
            return self._by_products(nearest)
        out = self.overall[:, None].repeat(len(nearest), axis=1)
        sizes = self.sizes if len(self.sizes) == 2 else self.sizes.repeat(2, axis=0)
        sizes, weights = np.ascontiguousarray(sizes), np.ascontiguousarray(self.weights)
        _smooth(
            np.ascontiguousarray(nearest, np.int32), sizes, weights, self.reach, self.prior, out
        )
        return out

    def _by_products(self, nearest: Ints) -> Floats:
        """As `_smooth`, but by matrix products, which are quicker with more outputs than sites."""
        decays = np.zeros((len(nearest), self.weights.shape[1]))
        np.put_along_axis(decays, nearest, np.exp(-np.arange(nearest.shape[1]) / self.reach), 1)
        out = np.empty((2, len(nearest), self.sizes.shape[2]))
        for kind, sizes in enumerate(self.sizes):
            pulls = decays * self.weights[kind]
            totals = self.prior + pulls.sum(axis=1, keepdims=True)
            out[kind:] = 2 * np.log((pulls @ sizes + self.prior * self.overall[kind]) / totals)
        return out


@compiled_in_place
def _smooth(
    nearest: Ints, sizes: Floats, weights: Floats, reach: float, prior: float, out: Floats
) -> None:
    """Replace `out`, which enters as the overall sizes, by the smoothed log variances."""
    rate = np.exp(-1 / reach)
    for kind in range(len(out)):
        for i in range(len(nearest)):
            total, decay, mean = prior, 1.0, out[kind, i]
            for c in range(len(mean)):
                mean[c] *= prior
            for site in nearest[i]:
                pull = weights[kind, site] * decay
                total, decay = total + pull, decay * rate
                for c in range(len(mean)):
                    mean[c] += pull * sizes[kind, site, c]
            for c in range(len(mean)):
                mean[c] = 2 * np.log(mean[c] / total)


@dataclass(frozen=True)
class VarianceSurface:
    """The saved form of both factors. Nearness is measured in the ranges `metric`.

    If the fit weighted its runs by the noise, the surface is `noise_only`: kriging then gives the
    function's variance by itself. `offsets` are added to the two log factors.
    """

    metric: Floats
    additive: AdditivePart
    smoother: LocalSmoother | None
    noise_only: bool = False
    offsets: Floats = field(default_factory=lambda: np.zeros(2))

    def adjust(self, logs: Floats) -> Floats:
        """Turn the sum (2, m, t or 1) of the additive and the local part into the log factors."""
        out = logs + self.offsets[:, None, None]
        if self.noise_only:
            out[FUNCTION] = self.offsets[FUNCTION]
        return out


class AnchoredSurface:
    """A surface with the runs X that it was learned from. It gives s^2 and h, as (2, m, t or 1).

    X has been through the process's maps. Nearness is measured after the maps of the `covariance`
    too.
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
        """The factors at new points, with the sites nearest to them, or to the points `around`."""
        count = 1 if self._smoother is None else min(N_NEAREST, len(self._points))
        points = self._coordinates(X)
        nearest = self._tree.nearest(points if around is None else self._coordinates(around), count)
        return self._factors(X, points, nearest)

    def at_runs(self) -> Floats:
        """The factors at each run, from the errors at the other sites."""
        n = len(self._points)
        count, parts = 1 if self._smoother is None else min(N_NEAREST, n - 1), []
        for sites in (self._tree.order[part] for part in chunks(n, _SITES_PER_CHUNK)):
            points = self._points[sites]
            nearest = self._tree.others(points, sites, count)
            parts.append(self._factors(self._X[sites], points, nearest))
        return np.concatenate(parts, axis=1)[:, np.argsort(self._tree.order)[self._sites.of_rows]]

    def _factors(self, X: Floats, points: Floats, nearest: Ints) -> Floats:
        closest, surface = np.array(nearest[:, 0], np.int32), self._surface
        out = np.zeros((2, len(X), 1)) if self._smoother is None else self._smoother(nearest)
        gaps, spacings = points - self._points[closest], self._spacing(closest)
        fixed = (self._radius, surface.offsets, surface.noise_only)
        _fade(out, surface.additive(X), np.vecdot(gaps, gaps), spacings, *fixed)
        return out

    def _spacing(self, sites: Ints) -> Floats:
        if not (found := self._spacings[sites]).min() >= 0:
            new = np.unique(sites[np.isnan(found)])
            points, rank = self._points[new], min(_SPACING_RANK + 1, len(self._points))
            gaps = points - self._points[self._tree.nearest(points, rank)[:, -1]]
            self._spacings[new] = np.linalg.norm(gaps, axis=1)
            return self._spacings[sites]
        return found


@compiled_in_place
def _fade(
    out: Floats,
    additive: Floats,
    squares: Floats,
    spacings: Floats,
    radius: float,
    offsets: Floats,
    noise_only: bool,
) -> None:
    """Replace the smoother's log variances in `out` by the factors, faded away from the sites.

    The parts are combined as in `VarianceSurface.adjust`. `squares` are the squared distances to
    the closest sites. The weight `is_near` is 1 within that site's spacing, and `is_within` is 1
    within the design's `radius`. Each is nearly 0 from three times as far.
    """
    for i in range(len(squares)):
        is_near = np.exp(-(max(np.sqrt(squares[i]) / (spacings[i] + _TINY) - 1, 0.0) ** 2))
        is_within = np.exp(-(max(np.sqrt(squares[i]) / (radius + _TINY) - 1, 0.0) ** 2))
        for c in range(out.shape[2]):
            own = 0.0 if noise_only else additive[FUNCTION, i] + is_near * out[FUNCTION, i, c]
            own += offsets[FUNCTION]
            # That the function is easy between close sites says nothing of how it is further out.
            out[FUNCTION, i, c] = np.exp(own * (is_near if own < 0 else is_within))
            own = additive[NOISE, i] + is_near * out[NOISE, i, c] + offsets[NOISE]
            out[NOISE, i, c] = np.exp(own * is_within)
