"""Learn how far apart two inputs are: a range and a warp for each input, and a shear.

The objective is a sample of the terms of Vecchia's likelihood, with a zero mean. Each
sampled site is conditioned on its nearest among *all* earlier sites, so a few thousand
terms see the data at their full resolution.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from .._basis.warp import Warps, place_knots
from .._linalg.sites import Sites
from .._linalg.vecchia.batch import Batch
from .._linalg.vecchia.nearest import earlier_sets, renumber
from .._linalg.vecchia.sample import conditional_errors, conditional_slopes
from .._model.noise import Noise
from .._model.priors import LONGEST_RANGE, NUGGET, NUGGET_FLOOR, SHORTEST_RANGE, VARIANCE
from .._utils.typing import Floats, Ints
from ..kernels import Kernel

KNOTS = 9
_NEIGHBOURS = 24
_BEND_SD = 0.5  # a priori, of the change in a warp's log slope from one knot to the next
_SHEAR_SD = 0.3  # a priori, of each entry
_STEEPEST = 8.0  # the largest log slope of a warp, about its mean
_SMALLEST_SQUARES = 1e-22  # for each term; keeps the likelihood of an exact fit finite
_TOLERANCE = 2e-4  # in log density for each term, over the last few steps
_PATIENCE = 3
_HOPELESS = 1e3  # what each term loses where the matrices cannot be factorised
_WAKING = 0.02  # a fit starts with the nugget at least this share of a conditional variance


@dataclass(frozen=True)
class Geometry:
    """A site lies at (warp(x) / ranges) @ (I + shear). `bends` are the warps' log slopes.

    `variance` is that of the process.
    """

    kernel: Kernel
    ranges: Floats
    nugget: float
    variance: float = 1.0
    bends: Floats | None = None
    shear: Floats | None = None


class Survey:
    """The sites of some runs, with their means and the scatter of their replicates."""

    def __init__(self, X: Floats, y: Floats, noise: Noise, nugget: float | None) -> None:
        sites = Sites(X)
        at, self.X, self.given_nugget = sites.of_rows, X[sites.first], nugget
        self.counts = np.bincount(at, noise.counts)
        shares = noise.counts / self.counts[at]
        self.y, self.scatter = np.zeros((2, len(sites), y.shape[1]))
        np.add.at(self.y, at, shares[:, None] * y)
        np.add.at(self.scatter, at, noise.scatter + noise.counts[:, None] * (y - self.y[at]) ** 2)
        self.known = None if noise.known is None else np.bincount(at, shares * noise.known)
        self.knots = np.array([place_knots(x, KNOTS) for x in self.X.T])
        self.warps = Warps(self.knots)

    def of(self, output: int) -> "Survey":
        """For one output alone."""
        alone = copy(self)
        alone.y, alone.scatter = self.y[:, [output]], self.scatter[:, [output]]
        return alone

    def guesses(
        self, kernel: Kernel, ranges: list[Floats], nuggets: tuple[float, ...]
    ) -> list[Geometry]:
        """Each of the ranges with each of the nuggets, or with the given one."""
        nuggets = nuggets if self.given_nugget is None else (self.given_nugget,)
        variance = 1.0 if self.known is None else float(np.mean(self.y**2)) + 1e-10
        return [Geometry(kernel, own, nugget, variance) for own in ranges for nugget in nuggets]

    def positions(self, geometry: Geometry) -> Floats:
        out = self.X
        if geometry.bends is not None:
            out = self.warps(out, np.exp(geometry.bends))
        out = out / geometry.ranges
        return out if geometry.shear is None else out + out @ geometry.shear


class Sample:
    """The terms of the chosen sites, with the neighbours that they have in `geometry`."""

    def __init__(self, survey: Survey, chosen: Ints, geometry: Geometry) -> None:
        count = max(1, min(_NEIGHBOURS, len(survey.X) - 1))
        self._sets = earlier_sets(survey.positions(geometry)[: chosen.max() + 1], chosen, count)
        own = self._sets[:, -1].copy()
        self._as_chosen, used = np.argsort(own), renumber(self._sets)
        self._X, self._y, self._counts = survey.X[used], survey.y[used], survey.counts[used]
        self._known = None if survey.known is None else survey.known[used]
        self._warps, self._infers_nugget = survey.warps, survey.given_nugget is None
        # Replicates speak of the nugget only where it is all of the noise.
        speak = survey.known is None and survey.given_nugget != 0
        self._repeats = (survey.counts[own] - 1) * speak
        self._scatter = survey.scatter[own] * speak

    def fit(self, start: Geometry, most_steps: int, maps: bool = False) -> tuple[Geometry, float]:
        """The mode near `start`, and its log density. With `maps`, its bends and shear move too."""
        if self._infers_nugget:  # the slope in its logarithm vanishes where it does not matter
            variances = self._errors(start)[1]
            start = replace(start, nugget=max(start.nugget, _WAKING * float(np.median(variances))))
        coding = _Coding(start, self._infers_nugget, self._known is not None, maps)
        n_terms = len(self._sets) * self._y.shape[1]
        history: list[float] = []

        def loss(x: Floats) -> tuple[float, Floats]:
            try:
                value, slopes = self.log_density(coding.geometry(x))
            except np.linalg.LinAlgError:
                return _HOPELESS + max(history, default=0.0), np.zeros(len(x))
            return -value / n_terms, -coding.gradient(slopes) / n_terms

        def stop_when_flat(intermediate_result: Any) -> None:
            history.append(intermediate_result.fun)
            if (
                len(history) > _PATIENCE
                and history[-1 - _PATIENCE] - history[-1] < _PATIENCE * _TOLERANCE
            ):
                raise StopIteration

        options = {"maxfun": most_steps, "maxcor": 30, "gtol": _TOLERANCE, "ftol": 1e-12}
        found = minimize(
            loss,
            coding.start,
            jac=True,
            method="L-BFGS-B",
            bounds=coding.bounds,
            callback=stop_when_flat,
            options=options,
        )
        best = coding.geometry(found.x)
        errors, variances = self._errors(best)
        variance = np.mean(1 / self._precisions(best, self._misfits(best, errors, variances)[0]))
        return replace(best, variance=float(variance)), float(-found.fun * n_terms)

    def scores(self, geometry: Geometry) -> Floats:
        """Each term's log density, at the process variance that suits them all."""
        return self._log_densities(geometry).sum(axis=1)[self._as_chosen]

    def output_scores(self, geometry: Geometry) -> Floats:
        """Each output's log density."""
        return self._log_densities(geometry).sum(axis=0)

    def surprises(self, geometry: Geometry) -> Floats:
        """Each term's errors (site, output), in its own standard deviations but for one factor."""
        errors, variances = self._errors(geometry)
        return (errors / np.sqrt(variances)[:, None])[self._as_chosen]

    def log_density(self, geometry: Geometry) -> tuple[float, dict[str, Floats]]:
        """With the priors; and its slopes in the logarithms of positive fields, and in the rest."""
        (unsheared, points), t = self._positions(geometry), self._y.shape[1]
        squares, log_variances = self._misfits(geometry, *self._errors(geometry, points))
        precisions, nugget = self._precisions(geometry, squares), self._nugget(geometry)
        n_rows, fit = len(self._sets) + self._repeats.sum(), squares.sum(axis=0) @ precisions
        value = (n_rows * np.log(precisions).sum() - fit - t * log_variances.sum()) / 2

        batch = Batch(geometry.kernel, points, self._noise(geometry), self._sets)
        by_points, by_noise = conditional_slopes(batch, self._y, precisions / t)
        by_points, by_noise = -t / 2 * by_points, -t / 2 * by_noise / self._counts
        replicates = self._scatter.sum(axis=0) @ precisions / nugget - t * self._repeats.sum()
        slopes = {"nugget": nugget * by_noise.sum() + replicates / 2}
        if self._known is not None:
            slopes["variance"] = (fit - t * n_rows) / 2 - by_noise @ self._known / geometry.variance
        if geometry.shear is not None:
            value -= np.sum(geometry.shear**2) / (2 * _SHEAR_SD**2)
            slopes["shear"] = unsheared.T @ by_points - geometry.shear / _SHEAR_SD**2
            by_points = by_points + by_points @ geometry.shear.T
        slopes["ranges"] = -np.einsum("ik,ik->k", by_points, unsheared)
        if geometry.bends is not None:
            turns = np.diff(geometry.bends) / _BEND_SD**2
            value -= np.sum(turns * np.diff(geometry.bends)) / 2
            pulls = self._warps.pull_back(self._X, by_points) / geometry.ranges[:, None]
            slopes["bends"] = pulls * np.exp(geometry.bends) + np.diff(turns, prepend=0, append=0)
        return value, slopes

    def _log_densities(self, geometry: Geometry) -> Floats:
        try:
            squares, log_variances = self._misfits(geometry, *self._errors(geometry))
        except np.linalg.LinAlgError:
            return np.full(self._scatter.shape, -_HOPELESS)
        precisions = self._precisions(geometry, squares)
        each = np.outer(1 + self._repeats, np.log(precisions)) - squares * precisions
        return (each - log_variances[:, None]) / 2

    def _errors(self, geometry: Geometry, points: Floats | None = None) -> tuple[Floats, Floats]:
        points = self._positions(geometry)[1] if points is None else points
        batch = Batch(geometry.kernel, points, self._noise(geometry), self._sets)
        return conditional_errors(batch, self._y)

    def _misfits(
        self, geometry: Geometry, errors: Floats, variances: Floats
    ) -> tuple[Floats, Floats]:
        """Each site's squared standardised errors (site, output), and its log variances."""
        nugget = self._nugget(geometry)
        squares = errors**2 / variances[:, None] + self._scatter / nugget + _SMALLEST_SQUARES
        return squares, np.log(variances) + self._repeats * np.log(nugget)

    def _precisions(self, geometry: Geometry, squares: Floats) -> Floats:
        if self._known is not None:
            return np.full(squares.shape[1], 1 / geometry.variance)
        return (len(squares) + self._repeats.sum()) / squares.sum(axis=0)

    def _nugget(self, geometry: Geometry) -> float:
        return max(geometry.nugget, NUGGET_FLOOR)

    def _noise(self, geometry: Geometry) -> Floats:
        known = 0.0 if self._known is None else self._known / geometry.variance
        return (self._nugget(geometry) + known) / self._counts

    def _positions(self, geometry: Geometry) -> tuple[Floats, Floats]:
        """Before and after the shear."""
        out = self._X
        if geometry.bends is not None:
            out = self._warps(out, np.exp(geometry.bends))
        out = np.ascontiguousarray(out / geometry.ranges)
        return out, out if geometry.shear is None else out + out @ geometry.shear


class _Coding:
    """The free fields of a `Geometry` as one vector, with the positive ones as logarithms."""

    _POSITIVE = ("ranges", "nugget", "variance")

    def __init__(
        self, base: Geometry, infers_nugget: bool, infers_variance: bool, maps: bool
    ) -> None:
        limits = {
            "ranges": (np.log(SHORTEST_RANGE), np.log(LONGEST_RANGE)),
            "nugget": (np.log(NUGGET_FLOOR), NUGGET.upper) if infers_nugget else None,
            "variance": (VARIANCE.lower, VARIANCE.upper) if infers_variance else None,
            "bends": None if base.bends is None or not maps else (-_STEEPEST, _STEEPEST),
            "shear": None if base.shear is None or not maps else (-np.inf, np.inf),
        }
        self.bounds: list[tuple[float, float]] = []
        self._base, self._parts, values = base, {}, []
        for name, limit in limits.items():
            if limit is not None:
                value = np.ravel(getattr(base, name))
                self._parts[name] = slice(len(self.bounds), len(self.bounds) + len(value))
                self.bounds += [limit] * len(value)
                values.append(np.clip(np.log(value) if name in self._POSITIVE else value, *limit))
        self.start = np.concatenate(values)

    def geometry(self, x: Floats) -> Geometry:
        fields: dict[str, Any] = {}
        for name, part in self._parts.items():
            value = np.exp(x[part]) if name in self._POSITIVE else x[part]
            fields[name] = value.reshape(np.shape(getattr(self._base, name)))[()]
        return replace(self._base, **fields)

    def gradient(self, slopes: dict[str, Floats]) -> Floats:
        return np.concatenate([np.ravel(slopes[name]) for name in self._parts])
