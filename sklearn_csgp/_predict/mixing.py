"""Mix the conditional predictions of the retained draws, in the model's units."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._linalg.interface import Links
from .._model.kriging import Kriging
from .._utils.statistics import robust_spread
from .._utils.typing import Floats, Ints
from .doubt import Doubt, gap_loadings
from .draws import Draws
from .mixture import Mixture, inflation
from .points import Points
from .shocks import Shocks
from .thinning import Shares
from .variation import Factors

_BASIS_STEP = 3e-5  # of an input's spread, for differentiating the regression terms
Spread = Callable[[Kriging, Links, Floats], Floats]


@dataclass(frozen=True)
class _Centres:
    """The reported mean, the components' means around it, and what neither accounts for."""

    mean: Floats
    of_draws: dict[int, Floats]
    doubt: Doubt


class Mixer:
    """Results have a last axis of t outputs. `noisy` asks about a new observation."""

    def __init__(self, draws: Draws) -> None:
        self._draws, self._state = draws, draws.state

    def mean(self, points: Points) -> Floats:
        """(m, t)."""
        shares, means = self._state.shares(noisy=True), dict[int, Floats]()
        terms = self._draws.terms(points.X)
        for k, regression in self._draws.regressions(shares.of_means, terms).items():
            mean = regression + self._draws.links(k, points.X).times(self._state.weights[k])
            means[k] = self._state.fence.clip(points.X, mean)
        return shares.average(means)

    def marginals(self, points: Points, noisy: bool) -> Mixture:
        """The predictive distribution of each point by itself."""
        shares, means = self._state.shares(noisy), dict[int, Floats]()
        local, spreads = self._local(points, noisy), {}
        for k, latent in self._visit(
            points.X, shares, shares.of_variances, Kriging.variance, means
        ):
            variance = latent[:, None] * local.function + self._state.nugget[k] * local.noise
            spreads[k] = variance * self._draws.scale(k)
        centres = self._centres(points, shares, means)
        weights, of_means, of_variances = shares.components
        extra = centres.doubt.variance() / inflation(self._draws.dof)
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
        for k, regression in draws.regressions(state.shares(True).of_means, draws.terms(X)).items():
            links, share = draws.links(k, X), state.shares(True).means[k]
            mean = regression + links.times(state.weights[k])
            clipped = state.fence.clip(X, mean)
            free[k] = share * (clipped == mean)
            out += free[k][:, None] * links.gradient(state.weights[k])
            if (clipped != mean).any():
                out += (share - free[k])[:, None] * state.fence.slopes(X, clipped)
        # The basis can be any transformer, so its share is taken by central differences.
        for axis, step in enumerate(np.diag(_BASIS_STEP * robust_spread(state.X))):
            slopes = (draws.terms(X + step) - draws.terms(X - step)) / (2 * step[axis])
            out[:, axis] += sum(share * (slopes @ state.coef[k]) for k, share in free.items())
        return out

    def covariance(self, points: Points, noisy: bool) -> tuple[Floats, Floats]:
        """The mean (m, t) and the covariance (m, m, t)."""
        shares, means = self._state.shares(noisy), dict[int, Floats]()
        out = np.zeros((self._state.y.shape[1], len(points), len(points)))
        local, diagonal = self._local(points, noisy), np.diag_indices(len(points))
        for k, shape in self._visit(
            points.X, shares, shares.of_variances, Kriging.covariance, means
        ):
            factors = shares.variances[k] * inflation(self._draws.dof) * self._draws.scale(k)
            sds, noise = np.sqrt(factors * local.function), factors * local.noise
            for output, sd in enumerate(sds.T):
                out[output] += shape * sd * sd[:, None]
                out[output][diagonal] += self._state.nugget[k] * noise[:, output]
        centres = self._centres(points, shares, means)
        scatter = [
            np.sqrt(shares.means[k]) * (mean - centres.mean) for k, mean in centres.of_draws.items()
        ]
        for output, between_draws in enumerate(np.transpose(scatter)):
            root = np.hstack([between_draws, centres.doubt.root(output)])
            out[output] += root @ root.T
        return centres.mean, out.transpose(1, 2, 0)

    def sample(self, points: Points, noisy: bool, shocks: Shocks) -> Floats:
        """Joint draws (size, m, t), each from one component's multivariate t."""
        shares, means = self._state.shares(noisy), dict[int, Floats]()
        rng, size = shocks.rng, shocks.size
        weights, *draws = shares.components
        of_means, of_variances = np.array(draws)[:, rng.choice(len(weights), size, p=weights)]
        out = np.zeros((size, len(points), self._state.y.shape[1]))
        local, wanted = self._local(points, noisy), np.unique(of_variances).tolist()
        for k, shape in self._visit(points.X, shares, wanted, Kriging.covariance, means):
            own = np.flatnonzero(of_variances == k)
            out[own] = self._deviations(k, shape, local, own, shocks)
        centres = self._centres(points, shares, means)
        for k, mean in centres.of_draws.items():
            out[of_means == k] += mean
        return out + shocks.doubts(centres.doubt)

    def _visit(
        self,
        X: Floats,
        shares: Shares,
        wanted: Iterable[int],
        spread: Spread,
        means: dict[int, Floats],
    ) -> Iterator[tuple[int, Floats]]:
        """Yield the `spread` of each wanted draw, and fill `means` with all that `_centres` needs.

        One set of links serves both, and only one spread is in memory at a time.
        """
        terms, krigings = self._draws.terms(X), self._draws.krigings(wanted)
        with_means = sorted({*shares.of_means, *self._state.shares(noisy=True).of_means})
        regressions = self._draws.regressions(with_means, terms)
        for k in sorted({*with_means, *krigings}):
            links = self._draws.links(k, X)
            if k in regressions:
                means[k] = regressions[k] + links.times(self._state.weights[k])
            if k in krigings:
                yield k, spread(krigings[k], links, terms)

    def _centres(self, points: Points, shares: Shares, means: dict[int, Floats]) -> _Centres:
        """Whichever draws give the spread, they are centred on the one reported mean."""
        state = self._state
        clipped = {k: state.fence.clip(points.X, mean) for k, mean in means.items()}
        mean = state.shares(noisy=True).average(clipped)
        shift = mean - shares.average(clipped)
        cuts = {k: means[k] - clipped[k] for k in shares.of_means}
        cut = np.sqrt(shares.average({k: one**2 for k, one in cuts.items()}))
        doubt = Doubt(
            np.copysign(cut, shares.average(cuts)) * state.fence.widens,
            gap_loadings(state.gaps, points.inputs),
            state.gap_sizes.reshape(-1, mean.shape[1]),
        )
        return _Centres(mean, {k: clipped[k] + shift for k in shares.of_means}, doubt)

    def _local(self, points: Points, noisy: bool) -> Factors:
        """With a factor of 0 for the noise, unless it is wanted."""
        if self._state.variation is None:
            return Factors(np.ones((len(points), 1)), np.full((len(points), 1), float(noisy)))
        found = self._state.variation.at(points.X)
        return Factors(found.function, noisy * found.noise)

    def _deviations(
        self, k: int, shape: Floats, local: Factors, chosen: Ints, shocks: Shocks
    ) -> Floats:
        """The chosen draws (chosen, m, t) of one multivariate t, less its centre."""
        noise, dof = self._state.nugget[k] * local.noise, self._draws.dof
        variances = self._draws.scale(k)
        if np.isfinite(dof):
            variances = variances * (dof / shocks.chi_squares(dof, chosen))
        if self._state.variation is None:  # one root then serves for both
            shape[np.diag_indices(len(shape))] += noise[:, 0]
            return shocks.process(shape, chosen) * np.sqrt(variances)
        out = shocks.process(shape, chosen) * np.sqrt(local.function)
        return (out + np.sqrt(noise) * shocks.noise(len(shape), chosen)) * np.sqrt(variances)
