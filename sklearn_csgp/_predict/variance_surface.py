"""How the function's error variance and the noise's vary over the inputs.

Each is the stationary model's, times a smooth additive part, times a local smoother of the errors
at the nearest sites. Away from the sites, both fade and the stationary model is left.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.sparse import csr_array

from .._covariance import Covariance
from .._linalg import dense
from .._linalg.sites import Sites
from .._linalg.vecchia.nearest import NearestTree
from .._utils.statistics import TINY
from .._utils.threads import chunks
from .._utils.typing import Floats, Ints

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
        return np.clip(values, self.limits[:, :1], self.limits[:, 1:])


def additive_terms(standard: Floats) -> Floats:
    """A constant, then Legendre terms of each squashed input, smaller the higher their degree."""
    terms = legvander(np.tanh(standard), _DEGREE)[:, :, 1:] / np.sqrt(np.arange(1, _DEGREE + 1))
    return np.column_stack([np.ones(len(standard)), terms.reshape(len(standard), -1)])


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
        (m, count), n = nearest.shape, self.sizes.shape[1]
        decay, starts = np.exp(-np.arange(count) / self.reach), count * np.arange(m + 1)
        out = []
        for sizes, weights, overall in zip(self.sizes, self.weights, self.overall, strict=True):
            pulls = weights[nearest] * decay
            total = csr_array((pulls.ravel(), nearest.ravel(), starts), (m, n)) @ sizes
            out.append((total + self.prior * overall) / (pulls.sum(axis=1)[:, None] + self.prior))
        return 2 * np.log(out)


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

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`."""
        additive, smoother = (
            AdditivePart(**saved["additive"]),
            saved["smoother"] and LocalSmoother(**saved["smoother"]),
        )
        return cls(saved["metric"], additive, smoother, saved["noise_only"], saved["offsets"])

    def adjust(self, logs: Floats) -> Floats:
        """From the sum of the two parts (2, m, t or 1) to the log factors."""
        kept = np.array([not self.noise_only, True])
        return kept[:, None, None] * logs + self.offsets[:, None, None]


class AnchoredSurface:
    """With its runs' scaled inputs X. It gives both factors, s^2 and h, as (2, m, t or 1).

    Nearness is measured after the maps of the `covariance`.
    """

    def __init__(self, X: Floats, learned: VarianceSurface, covariance: Covariance) -> None:
        self._surface, self._smoother = learned, learned.smoother
        self._coordinates = replace(covariance, ranges=learned.metric).coordinates
        self.offsets, self._sites = learned.offsets, Sites(X)
        self._X = X[self._sites.first]
        self._points = self._coordinates(self._X)
        self._tree = NearestTree(self._points)
        self._radius = np.sqrt(self._points.var(axis=0).sum())

    def at(self, X: Floats) -> Floats:
        """For new points."""
        count = 1 if self._smoother is None else min(N_NEAREST, len(self._points))
        return self._factors(X, self._tree.nearest(self._coordinates(X), count))

    def at_runs(self) -> Floats:
        """For each run, from the errors at the other sites."""
        n = len(self._points)
        count, parts = 1 if self._smoother is None else min(N_NEAREST, n - 1), []
        for sites in (self._tree.order[part] for part in chunks(n, _SITES_PER_CHUNK)):
            nearest = self._tree.others(self._points[sites], sites, count)
            parts.append(self._factors(self._X[sites], nearest))
        return np.concatenate(parts, axis=1)[:, np.argsort(self._tree.order)[self._sites.of_rows]]

    def _factors(self, X: Floats, nearest: Ints) -> Floats:
        distances = self._distances(self._coordinates(X), nearest[:, 0])
        is_near = _fading(distances, self._spacing(nearest[:, 0]))[:, None]
        is_within = _fading(distances, self._radius)[:, None]
        local = 0.0 if self._smoother is None else is_near * self._smoother(nearest)
        function, noise = self._surface.adjust(self._surface.additive(X)[:, :, None] + local)
        # That the function is easy between close sites says nothing of how it is further out.
        function = function * np.where(function < 0, is_near, is_within)
        return np.exp([function, is_within * noise])

    def _spacing(self, sites: Ints) -> Floats:
        distinct, places = np.unique(sites, return_inverse=True)
        points, rank = self._points[distinct], min(_SPACING_RANK + 1, len(self._points))
        return self._distances(points, self._tree.nearest(points, rank)[:, -1])[places]

    def _distances(self, points: Floats, sites: Ints) -> Floats:
        return np.sqrt(dense.squared_norms(points - self._points[sites], 1))


def _fading(distances: Floats, reach: Floats | float) -> Floats:
    """1 within the reach, and nearly 0 from three times as far."""
    return np.exp(-(np.clip(distances / (reach + TINY) - 1, 0, 10) ** 2))
