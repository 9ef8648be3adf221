"""Krige new points under each draw of a mixture. What they do not affect is prepared once."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._linalg import blas, dense
from .._linalg.matrices import KernelMatrix, Layout
from .._utils.threads import own_threads
from .._utils.typing import Floats
from .draws import Draws

_WORTH_A_CALL = 2**20  # products; with so many, skipping the zeros of a triangle repays a loop


def conditionals(draws: Draws, noisy: bool) -> "Conditionals":
    """For the mixture of a new observation, or for that of the function."""
    return (InOneBatch if draws.is_dense else OneByOne)(draws, noisy)


class Conditionals(ABC):
    """Means are given for the draws `of_means`, and variances for those `of_variances`.

    `weights`, `variance_weights` and the places in `components` are the mixture's, among those.
    The `reported_weights` give the one mean that is reported with either mixture.
    """

    def __init__(self, draws: Draws, noisy: bool) -> None:
        self._draws, state = draws, draws.state
        mixture, reported = state.mixture(noisy), state.mixture(noisy=True).means
        self.of_means = np.flatnonzero(mixture.means + reported)
        self.of_variances = np.flatnonzero(mixture.variances)
        self.weights, self.reported_weights = mixture.means[self.of_means], reported[self.of_means]
        self.variance_weights = mixture.variances[self.of_variances]
        weights, of_means, of_variances = mixture.components
        self.components = (
            weights,
            np.searchsorted(self.of_means, of_means),
            np.searchsorted(self.of_variances, of_variances),
        )
        self.coef = state.coef[self.of_means]

    @abstractmethod
    def means(self, X: Floats) -> Floats:
        """(draw, m, t)."""

    @abstractmethod
    def moments(self, X: Floats) -> tuple[Floats, Floats]:
        """The means, and what kriging leaves of the function's variance (draw, m)."""

    @abstractmethod
    def gradients(self, X: Floats) -> Iterator[tuple[Floats, Floats]]:
        """For each draw, its mean, and the gradient (m, d, t) of all but the regression terms."""

    def _regressions(self, terms: Floats) -> Floats:
        if terms.shape[1] == 1:
            return terms * self.coef
        if self.coef.shape[2] == 1:  # one product then serves all the draws
            return np.ascontiguousarray(dense.matmul(terms, self.coef[:, :, 0].T).T)[:, :, None]
        return terms @ self.coef


class OneByOne(Conditionals):
    """For any solver. One draw's kriging weights are in memory at a time."""

    def means(self, X: Floats) -> Floats:
        draws, out = self._draws, self._regressions(self._draws.terms(X))
        for mean, k, at in zip(out, self.of_means, draws.under_each(self.of_means, X), strict=True):
            mean += at.times(draws.state.residual_weights[k])
        return out

    def moments(self, X: Floats) -> tuple[Floats, Floats]:
        draws, terms, latent = self._draws, self._draws.terms(X), []
        means, krigings = self._regressions(terms), draws.krigings(self.of_variances.tolist())
        of_draws = dict(zip(self.of_means.tolist(), means, strict=True))
        every = sorted({*of_draws, *krigings})
        for k, at_points in zip(every, draws.under_each(every, X), strict=True):
            if k in of_draws:
                of_draws[k] += at_points.times(draws.state.residual_weights[k])
            if k in krigings:
                latent.append(krigings[k].variance(at_points, terms))
        return means, np.array(latent)

    def gradients(self, X: Floats) -> Iterator[tuple[Floats, Floats]]:
        draws, own = self._draws, self._regressions(self._draws.terms(X))
        for mean, k, at in zip(own, self.of_means, draws.under_each(self.of_means, X), strict=True):
            weights = draws.state.residual_weights[k]
            yield mean + at.times(weights), draws.covariances[k].pull_back(X, at.gradient(weights))


class InOneBatch(Conditionals):
    """For whole matrices. Each step serves all the draws, so one point costs few steps."""

    def __init__(self, draws: Draws, noisy: bool) -> None:
        super().__init__(draws, noisy)
        every, state = np.union1d(self.of_means, self.of_variances), draws.state
        self._for_means, self._for_variances = (
            slice(None) if len(some) == len(every) else np.searchsorted(every, some)
            for some in (self.of_means, self.of_variances)
        )
        self._covariances = [draws.covariances[k] for k in every]
        alike = zip(*(one.maps for one in self._covariances), strict=True)
        self._maps = [type(maps[0]).together(maps) for maps in alike]
        self._ranges, self._weights = state.ranges[every, None], state.residual_weights[every]
        self._layout = Layout([one.kernel for one in self._covariances], self._coordinates(state.X))

    def means(self, X: Floats) -> Floats:
        return self._means(self._correlations(X), self._draws.terms(X))

    def moments(self, X: Floats) -> tuple[Floats, Floats]:
        """The variance is that of `Kriging.variance`."""
        matrix, terms, n = self._correlations(X), self._draws.terms(X), self._layout.n
        means, (of_runs, term_weights, of_terms) = self._means(matrix, terms), self._factors
        white = matrix.stack[self._for_variances]
        of_mean = (terms - white @ term_weights) @ of_terms
        if white[0].size * n < _WORTH_A_CALL:
            white = white @ of_runs
        else:
            for own, triangle in zip(white, of_runs, strict=True):
                blas.multiply(own, triangle)
        explained, added = (np.einsum("kmj,kmj->km", one, one) for one in (white, of_mean))
        return means, np.maximum(1 - explained, 0) + added

    def gradients(self, X: Floats) -> Iterator[tuple[Floats, Floats]]:
        matrix, places = self._correlations(X), np.arange(len(self._ranges))[self._for_means]
        slopes = matrix.gradient(self._weights) / self._ranges[..., None]
        for k, mean in zip(places, self._means(matrix, self._draws.terms(X)), strict=True):
            yield mean, self._covariances[k].pull_back(X, slopes[k])

    @cached_property
    def _factors(self) -> list[Floats]:
        """A stack of each of `Kriging.as_matrices`."""
        count, n, q = len(self.of_variances), self._layout.n, self.coef.shape[1]
        out: list[Floats] = [np.empty((count, *shape)) for shape in ((n, n), (n, q), (q, q))]
        with own_threads():
            for k, kriging in enumerate(self._draws.passing_krigings(self.of_variances.tolist())):
                for stack, matrix in zip(out, kriging.as_matrices(), strict=True):
                    stack[k] = matrix
        return out

    def _coordinates(self, X: Floats) -> Floats:
        points = X[None].repeat(len(self._ranges), axis=0)
        for transform in self._maps:
            points = transform(points)
        return points / self._ranges

    def _correlations(self, X: Floats) -> KernelMatrix:
        return self._layout.at(self._coordinates(X))

    def _means(self, matrix: KernelMatrix, terms: Floats) -> Floats:
        out = matrix.times(self._weights)[self._for_means]
        out += self._regressions(terms)
        return out
