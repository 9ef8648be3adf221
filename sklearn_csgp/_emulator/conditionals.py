"""Krige new points conditionally on each posterior draw. What the points do not affect is cached.

A built-in kernel on a whole (dense) matrix takes the compiled path, in which each step serves all
the draws. Any other kernel or solver takes the general path. A field's means are the kriging
weights of either path, times its y. Points have been through the process's maps, and results are
standardised.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._covariance.maps import pull_back_through, through
from .._linalg import blas, dense
from .._linalg.full import FullSolver
from .._linalg.matrices import Layout, has_fast_matrix
from .._numerics.statistics import robust_spread
from .._runtime.threads import own_threads
from .._typing import Floats
from .krigings import Krigings
from .mixture import t_variance

_BASIS_STEP = 3e-5  # of an input's spread: a basis can be any transformer, so it takes differences
_POINTS_FOR_BLAS = 8  # fewer points would not repay the copy of a factor that BLAS makes


@dataclass
class Kriged:
    """Each draw's kriging. `latent` is the function's variance over the process variance."""

    means: Floats  # (draw, point, output)
    latent: Floats  # (draw, point); without any draws, unless it was asked for
    mean_slopes: Floats = field(init=False)  # (draw, input, point, output), if they were asked for
    latent_slopes: Floats = field(init=False)  # (draw, input, point)


def conditionals(krigings: Krigings, noisy: bool) -> "KrigedConditionals":
    """Choose the path. The draws are those of a new observation if `noisy`, else the function's."""
    kernels = (one.covariance.kernel for one in krigings.parameters)
    is_whole = isinstance(krigings.solver, FullSolver) and all(map(has_fast_matrix, kernels))
    return (CompiledConditionals if is_whole else GeneralConditionals)(krigings, noisy)


class Conditionals(ABC):
    """Kriging under a mixture's draws: means under `of_means`, variances under `of_variances`.

    `weights` are the mixture's weights of those means, and `reported_weights` give the mean that is
    reported, which is the same with or without noise. The last `n_refits` means are of refitted
    folds. `components` are those of `MixtureWeights`, as positions in `of_means` and
    `of_variances`. `weighted_variance` is each draw's process variance times its weight and
    `t_variance`, and `noise` is the variance that the nugget adds to the mixture.
    """

    def __init__(self, krigings: Krigings, noisy: bool) -> None:
        self._krigings, self._process, draws = krigings, krigings.process, krigings.process.draws
        mixture, reported = draws.mixture(noisy), draws.mixture(noisy=True).means
        self.n_refits = draws.n_refits
        is_refit = np.arange(len(draws)) >= len(draws) - self.n_refits
        self.of_means = np.flatnonzero(mixture.means + reported + is_refit)
        self.of_variances = np.flatnonzero(mixture.variances)
        self.weights, self.reported_weights = mixture.means[self.of_means], reported[self.of_means]
        weights, of_means, of_variances = mixture.components
        self.components = (
            weights,
            np.searchsorted(self.of_means, of_means),
            np.searchsorted(self.of_variances, of_variances),
        )
        self.nugget = draws.nugget[self.of_variances, None, None]
        self.variance = draws.variance[self.of_variances, None]
        shares = t_variance(self._process.dof) * mixture.variances[self.of_variances, None, None]
        self.weighted_variance = shares * self.variance
        self.noise = (self.nugget * self.weighted_variance).sum(axis=0)

    def missing_noise(self, X: Floats) -> Floats | float:
        """The variance (draw, point, 1) that missing inputs add, under the draws `of_variances`."""
        if self._process.covariance.missing is None:
            return 0.0
        each = (self._krigings.parameters[k].covariance for k in self.of_variances)
        return np.array([one.missing_noise(X) for one in each])[..., None]

    @abstractmethod
    def at(self, X: Floats, latent: bool = False, slopes: bool = False) -> Kriged:
        """The means, and whatever else is asked for."""


class FieldConditionals(Conditionals):
    """Kriges a block of a field through the eigenvectors, which all its blocks share."""

    def __init__(self, krigings: Krigings, noisy: bool, of_eigenvectors: Conditionals) -> None:
        super().__init__(krigings, noisy)
        self._of_eigenvectors = of_eigenvectors

    def at(self, X: Floats, latent: bool = False, slopes: bool = False) -> Kriged:
        out = self._of_eigenvectors.at(X, latent, slopes)
        out.means = self._of_outputs(out.means)
        if slopes:
            out.mean_slopes = self._of_outputs(out.mean_slopes)
        return out

    def _of_outputs(self, kriged: Floats) -> Floats:
        eigenvectors, y = self._process.draws.eigenvectors, self._process.runs.y
        assert eigenvectors is not None
        weights = kriged.reshape(-1, len(y)) @ eigenvectors.T
        return (weights @ y).reshape(*kriged.shape[:-1], -1)


class KrigedConditionals(Conditionals):
    """Kriges with the coefficients and the weights that the draws keep for each output."""

    def __init__(self, krigings: Krigings, noisy: bool) -> None:
        super().__init__(krigings, noisy)
        self._coef = self._process.draws.coef[self.of_means]

    def at(self, X: Floats, latent: bool = False, slopes: bool = False) -> Kriged:
        terms, term_slopes = self._terms_and_slopes(X) if slopes else (self._process.basis(X), None)
        out = Kriged(self._regressions(terms), np.empty((len(self.of_variances) * latent, len(X))))
        if term_slopes is not None:
            flat = self._regressions(term_slopes.reshape(X.size, -1))
            out.mean_slopes = flat.reshape(len(flat), *X.T.shape, -1)
            out.latent_slopes = np.empty((len(out.latent), *X.T.shape))
        self._add_process(out, X, terms, term_slopes)
        return out

    @abstractmethod
    def _add_process(
        self, out: Kriged, X: Floats, terms: Floats, term_slopes: Floats | None
    ) -> None:
        """Add the kriged residuals to the regressions, and fill in any `latent`."""

    def _regressions(self, terms: Floats) -> Floats:
        if terms.shape[1] == 1:
            return terms * self._coef
        if self._coef.shape[2] == 1:  # one product then serves all the draws
            return np.ascontiguousarray(dense.matmul(terms, self._coef[:, :, 0].T).T)[:, :, None]
        return terms @ self._coef

    def _terms_and_slopes(self, X: Floats) -> tuple[Floats, Floats]:
        """The basis (point, term), and its central differences (input, point, term)."""
        (m, d), (shifts, widths) = X.shape, self._basis_steps
        found = self._process.basis((X + shifts).reshape(-1, d)).reshape(len(shifts), m, -1)
        return found[0], (found[1 : d + 1] - found[d + 1 :]) / widths

    @cached_property
    def _basis_steps(self) -> tuple[Floats, Floats]:
        """The shifts of a point (none, up each input, down each), and each difference's width."""
        steps = _BASIS_STEP * robust_spread(self._process.runs.X)
        shifts = np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
        return shifts[:, None], 2 * steps[:, None, None]


class GeneralConditionals(KrigedConditionals):
    """The path for any kernel and solver. One draw's kriging weights are in memory at a time."""

    def _add_process(
        self, out: Kriged, X: Floats, terms: Floats, term_slopes: Floats | None
    ) -> None:
        krigings = self._krigings.of(self.of_variances[: len(out.latent)].tolist())
        for_means, for_latent = self.of_means.tolist(), list(krigings)
        every = sorted({*for_means, *for_latent})
        for k, at_points in zip(every, self._krigings.under_each(every, X), strict=True):
            maps = self._krigings.parameters[k].covariance.fixed_maps
            if k in for_means:
                place, weights = for_means.index(k), self._process.draws.residual_weights[k]
                out.means[place] += at_points.times(weights)
                if term_slopes is not None:
                    slopes = np.array([own @ weights for own in at_points.slopes])
                    out.mean_slopes[place] += pull_back_through(maps, X, slopes)
            if k in krigings:
                place = for_latent.index(k)
                out.latent[place] = krigings[k].variance(at_points, terms)
                if term_slopes is not None:
                    slopes, of_terms = krigings[k].variance_slopes(at_points, terms, term_slopes)
                    out.latent_slopes[place] = (
                        of_terms + pull_back_through(maps, X, slopes[..., None])[..., 0]
                    )


class CompiledConditionals(KrigedConditionals):
    """The path for whole matrices. It applies the formulas of `Kriging` to a stack of draws."""

    def __init__(self, krigings: Krigings, noisy: bool) -> None:
        super().__init__(krigings, noisy)
        every, draws = np.union1d(self.of_means, self.of_variances), self._process.draws
        self._for_means, self._for_latent = (
            slice(None) if len(some) == len(every) else np.searchsorted(every, some)
            for some in (self.of_means, self.of_variances)
        )
        covariances = [krigings.parameters[k].covariance for k in every]
        alike: Iterable[Any] = zip(*(one.fixed_maps for one in covariances), strict=True)
        self._maps = [type(maps[0]).stacked(maps) for maps in alike]
        self._ranges, self._weights = draws.ranges[every, None], draws.residual_weights[every]
        runs = through(self._maps, self._for_each(self._process.runs.X)) / self._ranges
        self._layout = Layout([one.kernel for one in covariances], runs)

    def _add_process(
        self, out: Kriged, X: Floats, terms: Floats, term_slopes: Floats | None
    ) -> None:
        points = self._for_each(X)
        matrix = self._layout.at(through(self._maps, points) / self._ranges)
        out.means += matrix.times(self._weights)[self._for_means]
        if term_slopes is not None:
            along = matrix.left_slopes()
            slopes = along.reshape(len(along), X.size, -1) @ self._weights
            out.mean_slopes += self._pull_back(points, slopes)[self._for_means]
        if not len(out.latent):
            return
        (of_runs, term_weights, of_terms), r = self._factors, matrix.stack[self._for_latent]
        of_mean = (terms - r @ term_weights) @ of_terms
        white = _times_triangles(r, of_runs)
        out.latent = np.maximum(1 - np.vecdot(white, white), 0) + np.vecdot(of_mean, of_mean)
        if term_slopes is not None:
            pulls, slopes = 2 * of_mean @ of_terms.mT, np.zeros(along.shape[:-1])
            on_runs = 2 * white @ of_runs.mT + pulls @ term_weights.mT
            slopes[self._for_latent] = -np.vecdot(along[self._for_latent], on_runs[:, None])
            out.latent_slopes = self._pull_back(points, slopes)[self._for_latent, ..., 0]
            out.latent_slopes += np.vecdot(term_slopes, pulls[:, None])

    def _for_each(self, X: Floats) -> Floats:
        return X[None].repeat(len(self._ranges), axis=0)

    def _pull_back(self, points: Floats, slopes: Floats) -> Floats:
        """Turn slopes in the kernel's coordinates, perhaps flattened, into slopes in the points."""
        slopes = slopes.reshape(*points.mT.shape, -1)
        slopes /= self._ranges.mT[..., None]
        return pull_back_through(self._maps, points, slopes)

    @cached_property
    def _factors(self) -> list[Floats]:
        """The three matrices of `Kriging.as_matrices`, each stacked over the draws."""
        count, n, q = len(self.of_variances), self._layout.n, self._coef.shape[1]
        out: list[Floats] = [np.empty((count, *shape)) for shape in ((n, n), (n, q), (q, q))]
        with own_threads():
            for k, kriging in enumerate(self._krigings.in_turn(self.of_variances.tolist())):
                for stack, matrix in zip(out, kriging.as_matrices(), strict=True):
                    stack[k] = matrix
        return out


def _times_triangles(rows: Floats, upper: Floats) -> Floats:
    """Multiply two stacks of matrices, the second upper triangular. `rows` may be overwritten."""
    if rows.shape[1] < _POINTS_FOR_BLAS:
        return dense.multiply_by_rows(rows, upper, is_triangle=True)
    for own, triangle in zip(rows, upper, strict=True):
        blas.multiply(own, triangle)
    return rows
