"""Mix the conditional predictions of the retained draws, in the model's units."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._utils.statistics import robust_spread
from .._utils.typing import Floats, Ints
from .conditionals import Conditionals, conditionals
from .discrepancy import Discrepancy, gap_loadings
from .draws import Draws
from .mixture import Mixture, inflation
from .points import Points
from .variance_model import Factors
from .variates import Variates

_BASIS_STEP = 3e-5  # of an input's spread, for differentiating the regression terms


@dataclass(frozen=True)
class _Centres:
    """The reported mean, each draw's offset from it, and what neither accounts for."""

    mean: Floats
    offsets: Floats
    discrepancy: Discrepancy


class Mixer:
    """Results have a last axis of t outputs. `noisy` asks about a new observation."""

    def __init__(self, draws: Draws) -> None:
        self._draws, self._state = draws, draws.state

    def __reduce__(self) -> tuple[Any, ...]:
        return Mixer, (self._draws,)

    @cached_property
    def numbers_per_point(self) -> int:
        """The work space of a dense model."""
        _, q, t = self._state.coef.shape
        return len(self._of_noisy.of_means) * (len(self._state.X) + q + t)

    def mean(self, points: Points) -> Floats:
        """(m, t)."""
        own = self._of_noisy
        return _average(own.weights, self._state.bounds.clip(points.X, own.means(points.X)))

    def moments(self, points: Points, noisy: bool) -> Floats:
        """The mean and the std: (m, 2, t)."""
        own = self._of(noisy)
        centres, spreads = self._centres_and_spreads(points, noisy)
        variance = inflation(self._draws.dof) * _average(own.variance_weights, spreads)
        variance += np.einsum("k,kmt,kmt->mt", own.weights, centres.offsets, centres.offsets)
        std = np.sqrt(variance + centres.discrepancy.variance())
        return np.concatenate([centres.mean[:, None], std[:, None]], axis=1)

    def marginals(self, points: Points, noisy: bool) -> Mixture:
        """The predictive distribution of each point by itself."""
        centres, spreads = self._centres_and_spreads(points, noisy)
        weights, of_means, of_variances = self._of(noisy).components
        extra = centres.discrepancy.variance() / inflation(self._draws.dof)
        means = centres.mean + centres.offsets[of_means]
        return Mixture(weights, means, spreads[of_variances] + extra, self._draws.dof)

    def gradient(self, points: Points) -> Floats:
        """The mean's gradient in the scaled inputs: (m, d, t)."""
        X, state, draws, own = points.X, self._state, self._draws, self._of_noisy
        out, free = np.zeros((*X.shape, state.y.shape[1])), []
        for weight, (mean, slopes) in zip(own.weights, own.gradients(X), strict=True):
            clipped = state.bounds.clip(X, mean)
            free.append(weight * (clipped == mean))
            out += free[-1][:, None] * slopes
            if clipped is not mean:
                out += (weight - free[-1])[:, None] * state.bounds.slopes(X, clipped)
        # The basis can be any transformer, so its share is taken by central differences.
        for axis, step in enumerate(self._basis_steps):
            slopes = (draws.terms(X + step) - draws.terms(X - step)) / (2 * step[axis])
            out[:, axis] += np.sum(free * (slopes @ own.coef), axis=0)
        return out

    def covariance(self, points: Points, noisy: bool) -> tuple[Floats, Floats]:
        """The mean (m, t) and the covariance (m, m, t)."""
        mixture, own = self._state.mixture(noisy), self._of(noisy)
        out = np.zeros((self._state.y.shape[1], len(points), len(points)))
        factors, diagonal = self._factors(points, noisy), np.diag_indices(len(points))
        for k, shape in self._shapes(points.X, mixture.of_variances):
            scale = (
                mixture.variances[k] * inflation(self._draws.dof) * self._state.process_variance[k]
            )
            sds = np.sqrt(scale * factors.of_function(np.diagonal(shape)))
            noise = scale * factors.row_noise(self._state.nugget[k])
            for output, sd in enumerate(sds.T):
                out[output] += shape * sd * sd[:, None]
                out[output][diagonal] += noise[:, output]
        centres = self._centres(points, own, own.means(points.X))
        scatter = np.sqrt(own.weights)[:, None, None] * centres.offsets
        for output, between_draws in enumerate(np.transpose(scatter)):
            root = np.hstack([between_draws, centres.discrepancy.root(output)])
            out[output] += root @ root.T
        return centres.mean, out.transpose(1, 2, 0)

    def sample(self, points: Points, noisy: bool, variates: Variates) -> Floats:
        """Joint draws (size, m, t), each from one component's multivariate t."""
        own, rng, size = self._of(noisy), variates.rng, variates.size
        weights, *places = own.components
        of_means, of_variances = np.array(places)[:, rng.choice(len(weights), size, p=weights)]
        out = np.zeros((size, len(points), self._state.y.shape[1]))
        factors, draws = self._factors(points, noisy), own.of_variances[of_variances]
        for k, shape in self._shapes(points.X, np.unique(draws).tolist()):
            chosen = np.flatnonzero(draws == k)
            out[chosen] = self._deviations(k, shape, factors, chosen, variates)
        centres = self._centres(points, own, own.means(points.X))
        out += (centres.mean + centres.offsets)[of_means]
        return out + variates.discrepancies(centres.discrepancy)

    def _of(self, noisy: bool) -> Conditionals:
        return self._of_noisy if noisy else self._of_function

    @cached_property
    def _of_noisy(self) -> Conditionals:
        return conditionals(self._draws, noisy=True)

    @cached_property
    def _of_function(self) -> Conditionals:
        is_same = self._state.mixture(noisy=False) is self._state.mixture(noisy=True)
        return self._of_noisy if is_same else conditionals(self._draws, noisy=False)

    @cached_property
    def _basis_steps(self) -> Floats:
        """A row for each input, or none if the mean is a constant."""
        steps = np.diag(_BASIS_STEP * robust_spread(self._state.X))
        return steps if self._draws.has_varying_terms else steps[:0]

    def _shapes(self, X: Floats, draws: Iterable[int]) -> Iterator[tuple[int, Floats]]:
        """Each draw's kriging covariance. Only one is in memory at a time."""
        terms, krigings = self._draws.terms(X), self._draws.krigings(draws)
        for k, at_points in zip(krigings, self._draws.under_each(krigings, X), strict=True):
            yield k, krigings[k].covariance(at_points, terms)

    def _centres_and_spreads(self, points: Points, noisy: bool) -> tuple[_Centres, Floats]:
        """The second are the squared scales (draw, m, t)."""
        state, own = self._state, self._of(noisy)
        means, latent = own.moments(points.X)
        nugget = state.nugget[own.of_variances, None, None]
        variances = self._factors(points, noisy).variance(latent, nugget)
        spreads = variances * state.process_variance[own.of_variances, None]
        return self._centres(points, own, means), spreads

    def _centres(self, points: Points, own: Conditionals, means: Floats) -> _Centres:
        """Whichever draws give the spread, they are centred on the one reported mean."""
        state = self._state
        clipped = state.bounds.clip(points.X, means)
        mean = _average(own.reported_weights, clipped)
        middle = mean if own is self._of_noisy else _average(own.weights, clipped)
        cut = np.zeros(mean.shape)
        if clipped is not means and state.bounds.widens:
            cuts = means - clipped
            cut = np.copysign(np.sqrt(_average(own.weights, cuts**2)), _average(own.weights, cuts))
        loadings = gap_loadings(state.level_gaps, points.inputs)
        sizes = state.level_gap_sds.reshape(-1, mean.shape[1])
        return _Centres(mean, clipped - middle, Discrepancy(cut, loadings, sizes))

    def _factors(self, points: Points, noisy: bool) -> Factors:
        factors = self._state.variance_model.at(points.X)
        return factors if noisy else factors.without_noise()

    def _deviations(
        self, k: int, shape: Floats, factors: Factors, chosen: Ints, variates: Variates
    ) -> Floats:
        """The chosen draws (chosen, m, t) of one multivariate t, less its centre."""
        noise, of_function = (
            factors.row_noise(self._state.nugget[k]),
            factors.of_function(np.diagonal(shape)),
        )
        variances, dof = self._state.process_variance[k], self._draws.dof
        if np.isfinite(dof):
            variances = variances * (dof / variates.chi_squares(dof, chosen))
        if self._state.variance_model.is_constant:  # one root then serves for both
            shape[np.diag_indices(len(shape))] += (noise / of_function)[:, 0]
            return variates.process(shape, chosen) * np.sqrt(of_function * variances)
        out = variates.process(shape, chosen) * np.sqrt(of_function)
        return (out + np.sqrt(noise) * variates.noise(len(shape), chosen)) * np.sqrt(variances)


def _average(weights: Floats, of_draws: Floats) -> Floats:
    return np.einsum("k,kmt->mt", weights, of_draws)
