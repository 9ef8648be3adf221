"""Mix the conditional predictions of the retained draws, in the model's units."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._linalg.interface import KrigingWeights
from .._model.kriging import Kriging
from .._utils.statistics import robust_spread
from .._utils.typing import Floats, Ints
from .discrepancy import Discrepancy, gap_loadings
from .draws import Draws
from .mixture import Mixture, inflation
from .points import Points
from .thinning import MixtureWeights
from .variance_model import Factors
from .variates import Variates

_BASIS_STEP = 3e-5  # of an input's spread, for differentiating the regression terms
Spread = Callable[[Kriging, KrigingWeights, Floats], Floats]


@dataclass(frozen=True)
class _Centres:
    """The reported mean, the components' means around it, and what neither accounts for."""

    mean: Floats
    of_draws: dict[int, Floats]
    discrepancy: Discrepancy


class Mixer:
    """Results have a last axis of t outputs. `noisy` asks about a new observation."""

    def __init__(self, draws: Draws) -> None:
        self._draws, self._state = draws, draws.state

    def mean(self, points: Points) -> Floats:
        """(m, t)."""
        mixture, means = self._state.mixture(noisy=True), dict[int, Floats]()
        terms = self._draws.terms(points.X)
        for k, regression in self._draws.regressions(mixture.of_means, terms).items():
            mean = regression + self._draws.at_points(k, points.X).times(
                self._state.residual_weights[k]
            )
            means[k] = self._state.bounds.clip(points.X, mean)
        return mixture.average(means)

    def marginals(self, points: Points, noisy: bool) -> Mixture:
        """The predictive distribution of each point by itself."""
        mixture, means = self._state.mixture(noisy), dict[int, Floats]()
        factors, spreads = self._factors(points, noisy), {}
        for k, latent in self._visit(
            points.X, mixture, mixture.of_variances, Kriging.variance, means
        ):
            variance = factors.variance(latent, self._state.nugget[k])
            spreads[k] = variance * self._state.process_variance[k]
        centres = self._centres(points, mixture, means)
        weights, of_means, of_variances = mixture.components
        extra = centres.discrepancy.variance() / inflation(self._draws.dof)
        return Mixture(
            weights,
            np.array([centres.of_draws[k] for k in of_means]),
            np.array([spreads[k] for k in of_variances]) + extra,
            self._draws.dof,
        )

    def gradient(self, points: Points) -> Floats:
        """The mean's gradient in the scaled inputs: (m, d, t)."""
        X, state, draws, free = points.X, self._state, self._draws, {}
        out = np.zeros((*X.shape, state.y.shape[1]))
        for k, regression in draws.regressions(
            state.mixture(True).of_means, draws.terms(X)
        ).items():
            at_points, weight = draws.at_points(k, X), state.mixture(True).means[k]
            mean = regression + at_points.times(state.residual_weights[k])
            clipped = state.bounds.clip(X, mean)
            free[k] = weight * (clipped == mean)
            mapped = at_points.gradient(state.residual_weights[k])
            out += free[k][:, None] * draws.covariances[k].pull_back(X, mapped)
            if (clipped != mean).any():
                out += (weight - free[k])[:, None] * state.bounds.slopes(X, clipped)
        # The basis can be any transformer, so its share is taken by central differences.
        for axis, step in enumerate(np.diag(_BASIS_STEP * robust_spread(state.X))):
            slopes = (draws.terms(X + step) - draws.terms(X - step)) / (2 * step[axis])
            out[:, axis] += sum(weight * (slopes @ state.coef[k]) for k, weight in free.items())
        return out

    def covariance(self, points: Points, noisy: bool) -> tuple[Floats, Floats]:
        """The mean (m, t) and the covariance (m, m, t)."""
        mixture, means = self._state.mixture(noisy), dict[int, Floats]()
        out = np.zeros((self._state.y.shape[1], len(points), len(points)))
        factors, diagonal = self._factors(points, noisy), np.diag_indices(len(points))
        for k, shape in self._visit(
            points.X, mixture, mixture.of_variances, Kriging.covariance, means
        ):
            scale = (
                mixture.variances[k] * inflation(self._draws.dof) * self._state.process_variance[k]
            )
            sds = np.sqrt(scale * factors.of_function(np.diagonal(shape)))
            noise = scale * factors.row_noise(self._state.nugget[k])
            for output, sd in enumerate(sds.T):
                out[output] += shape * sd * sd[:, None]
                out[output][diagonal] += noise[:, output]
        centres = self._centres(points, mixture, means)
        scatter = [
            np.sqrt(mixture.means[k]) * (mean - centres.mean)
            for k, mean in centres.of_draws.items()
        ]
        for output, between_draws in enumerate(np.transpose(scatter)):
            root = np.hstack([between_draws, centres.discrepancy.root(output)])
            out[output] += root @ root.T
        return centres.mean, out.transpose(1, 2, 0)

    def sample(self, points: Points, noisy: bool, variates: Variates) -> Floats:
        """Joint draws (size, m, t), each from one component's multivariate t."""
        mixture, means = self._state.mixture(noisy), dict[int, Floats]()
        rng, size = variates.rng, variates.size
        weights, *draws = mixture.components
        of_means, of_variances = np.array(draws)[:, rng.choice(len(weights), size, p=weights)]
        out = np.zeros((size, len(points), self._state.y.shape[1]))
        factors, wanted = self._factors(points, noisy), np.unique(of_variances).tolist()
        for k, shape in self._visit(points.X, mixture, wanted, Kriging.covariance, means):
            own = np.flatnonzero(of_variances == k)
            out[own] = self._deviations(k, shape, factors, own, variates)
        centres = self._centres(points, mixture, means)
        for k, mean in centres.of_draws.items():
            out[of_means == k] += mean
        return out + variates.discrepancies(centres.discrepancy)

    def _visit(
        self,
        X: Floats,
        mixture: MixtureWeights,
        wanted: Iterable[int],
        spread: Spread,
        means: dict[int, Floats],
    ) -> Iterator[tuple[int, Floats]]:
        """Yield the `spread` of each wanted draw, and fill `means` with all that `_centres` needs.

        One set of weights serves both, and only one spread is in memory at a time.
        """
        terms, krigings = self._draws.terms(X), self._draws.krigings(wanted)
        with_means = sorted({*mixture.of_means, *self._state.mixture(noisy=True).of_means})
        regressions = self._draws.regressions(with_means, terms)
        for k in sorted({*with_means, *krigings}):
            at_points = self._draws.at_points(k, X)
            if k in regressions:
                means[k] = regressions[k] + at_points.times(self._state.residual_weights[k])
            if k in krigings:
                yield k, spread(krigings[k], at_points, terms)

    def _centres(
        self, points: Points, mixture: MixtureWeights, means: dict[int, Floats]
    ) -> _Centres:
        """Whichever draws give the spread, they are centred on the one reported mean."""
        state = self._state
        clipped = {k: state.bounds.clip(points.X, mean) for k, mean in means.items()}
        mean = state.mixture(noisy=True).average(clipped)
        shift = mean - mixture.average(clipped)
        cuts = {k: means[k] - clipped[k] for k in mixture.of_means}
        cut = np.sqrt(mixture.average({k: one**2 for k, one in cuts.items()}))
        discrepancy = Discrepancy(
            np.copysign(cut, mixture.average(cuts)) * state.bounds.widens,
            gap_loadings(state.level_gaps, points.inputs),
            state.level_gap_sds.reshape(-1, mean.shape[1]),
        )
        return _Centres(mean, {k: clipped[k] + shift for k in mixture.of_means}, discrepancy)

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
