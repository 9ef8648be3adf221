"""One process's predictions: its conditionals, mixed over the draws under its variance model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._covariance.maps import pull_back_through, through
from .._data.fields import blocks_of
from .._model.kriging import Kriging
from .._numerics.statistics import rounding_of
from .._typing import Floats
from .conditionals import Conditionals, FieldConditionals, Kriged, conditionals
from .discrepancy import Discrepancy, beyond_variance
from .edges import WarpEdges
from .frozen import Process
from .krigings import Krigings
from .mixture import StudentMixture, t_variance
from .variance_model import Factors, VarianceModel
from .variance_surface import AnchoredSurface

# The step of central differences, as a share of an input's span. Only the mixing is differenced:
# the kriging beneath it gives its own slopes.
_STEP = 1e-6


@dataclass
class Centres:
    """Where the mixture's components lie at some points, and the function's variance there."""

    mean: Floats  # (point, output): the mean that is reported
    offsets: Floats  # (draw, point, output): each draw's mean less the mixture's
    variance: Floats  # (point, output): over the mixture, without the noise and the discrepancy
    discrepancy: Discrepancy


class Predictor:
    """Predicts one process's outputs, on the scale that it describes: before any link is undone.

    `inputs` are in the embedding's coordinates, and `X` has also been through the process's maps.
    Results have a first axis of points and a last one of outputs. `noisy` asks about a new
    observation, not the function alone.
    """

    def __init__(self, process: Process, kept: dict[int, Kriging] | None = None) -> None:
        self.process, self.krigings = process, Krigings(process, kept)

    def __reduce__(self) -> tuple[Any, ...]:
        return Predictor, (self.process,)

    @property
    def blocks(self) -> list["Predictor"]:
        """Predictors of consecutive blocks of a field's outputs, or else just this predictor.

        A block has few enough outputs to hold the means of all the draws at once.
        """
        return [self] if self.process.draws.eigenvectors is None else self._blocks

    @property
    def factorised(self) -> "Predictor":
        """The predictor whose factors krige new points: this one, or a field's eigenvectors'."""
        return self if self.process.draws.eigenvectors is None else self._of_eigenvectors

    def mean(self, inputs: Floats) -> Floats:
        X, own = through(self.process.maps, inputs), self._of_observation
        return self.process.unstandardised(
            _average(own.weights, self.process.bounds.clip(X, own.at(X).means))
        )

    def moments(self, inputs: Floats, noisy: bool) -> Floats:
        """The mean and the std: (point, 2, output)."""
        X, own = through(self.process.maps, inputs), self.conditionals(noisy)
        mean, variance = self._mix(inputs, X, own, own.at(X, latent=True), self.factors(X, noisy))
        out = np.empty((len(X), 2, mean.shape[1]))
        out[:, 0], out[:, 1] = (
            self.process.unstandardised(mean),
            np.sqrt(variance) * self.process.y_scale,
        )
        return out

    def noise(self, inputs: Floats) -> Floats:
        """The variance (point, output) of a new observation about the function."""
        factors = self.variance_model.at(through(self.process.maps, inputs))
        noise = (1 - self.process.omitted_share) * self._of_observation.noise
        return factors.row_noise(noise) * self.process.y_scale**2

    def interval(self, inputs: Floats, coverage: float, noisy: bool) -> Floats:
        """The mean, and the two ends of the central interval: (point, 3, output)."""
        X, own, dof = through(self.process.maps, inputs), self.conditionals(noisy), self.process.dof
        kriged, (weights, of_means, of_variances) = own.at(X, latent=True), own.components
        centres = self.centres(inputs, X, own, kriged, factors := self.factors(X, noisy))
        spreads = factors.variance(kriged.latent, own.nugget, own.missing_noise(X)) * own.variance
        spreads = spreads[of_variances] + centres.discrepancy.variance() / t_variance(dof)
        mixture = StudentMixture(weights, centres.mean + centres.offsets[of_means], spreads, dof)
        ends = [mixture.quantile((1 + side * coverage) / 2) for side in (-1, 1)]
        return self.process.unstandardised(np.stack([centres.mean, *ends], axis=1))

    def mean_gradient(self, inputs: Floats) -> Floats:
        """The gradient (point, input, output) of the mean."""
        process, own = self.process, self._of_observation
        kriged = own.at(X := through(process.maps, inputs), slopes=True)
        slopes = pull_back_through(process.maps, inputs, _average(own.weights, kriged.mean_slopes))
        clipped = process.bounds.clip(X, kriged.means)
        if clipped is not kriged.means:
            rows = (clipped != kriged.means).any(axis=(0, 2))
            if rows.any():
                slopes[:, rows] = self._moment_slopes(inputs[rows], noisy=True)[0]
        return slopes.swapaxes(0, 1) * process.y_scale

    def gradients(self, inputs: Floats, noisy: bool) -> Floats:
        """The gradients (point, 2, input, output) of the mean, and of variance / (2 y_scale)."""
        of_mean, of_variance = self._moment_slopes(inputs, noisy) * self.process.y_scale
        return np.moveaxis(np.array([of_mean, of_variance / 2]), 2, 0)

    def conditionals(self, noisy: bool) -> Conditionals:
        return self._of_observation if noisy else self._of_function

    def factors(self, X: Floats, noisy: bool, around: Floats | None = None) -> Factors:
        factors = self.variance_model.at(X, around)
        return factors if noisy else factors.without_noise(self.process.omitted_share)

    def centres(
        self, inputs: Floats, X: Floats, own: Conditionals, kriged: Kriged, factors: Factors
    ) -> Centres:
        """Clip the draws' means, centre them on the reported mean, and find the discrepancy."""
        process, means = self.process, kriged.means
        clipped = process.bounds.clip(X, means)
        mean, cut = _average(own.reported_weights, clipped), np.zeros(means.shape[1:])
        own_mean = mean if own is self._of_observation else _average(own.weights, clipped)
        offsets = clipped - own_mean
        if clipped is not means and process.bounds.widens:
            cuts = means - clipped
            cut = np.copysign(np.sqrt(_average(own.weights, cuts**2)), _average(own.weights, cuts))
        if process.doubts is not None:
            cut = np.hypot(cut, process.doubts.at(process.scaling(inputs)))
        if process.has_inducing_points:
            cut = np.hypot(cut, self._beyond_inducing_points(X))
        if self._edges is not None:
            rows, bent = self._edges.bent(inputs)
            if len(rows):
                moves = _average(own.weights, own.at(bent).means - means[:, rows])
                cut[rows] = np.hypot(cut[rows], moves)
        variance = factors.mixed(kriged.latent, own.weighted_variance[:, 0])
        variance += _average(own.weights, offsets * offsets)
        refits = beyond_variance(clipped[len(clipped) - own.n_refits :] - mean, variance)
        discrepancy = Discrepancy(cut, refits, process.gaps.loadings(inputs), process.gaps.sds)
        return Centres(mean, offsets, variance, discrepancy)

    @cached_property
    def variance_model(self) -> VarianceModel:
        process, surface = self.process, None
        if process.surface is not None:
            sites = process.runs[: process.n_fitted].without_slopes.X
            surface = AnchoredSurface(sites, process.surface, process.covariance)
        return VarianceModel(process.std_factor, surface, process.rise)

    @cached_property
    def _edges(self) -> WarpEdges | None:
        return WarpEdges.of(self.process)

    @cached_property
    def _of_observation(self) -> Conditionals:
        return self._conditionals(noisy=True)

    @cached_property
    def _of_function(self) -> Conditionals:
        draws = self.process.draws
        is_same = draws.mixture(noisy=False).means is draws.mixture(noisy=True).means
        return self._of_observation if is_same else self._conditionals(noisy=False)

    def _conditionals(self, noisy: bool) -> Conditionals:
        if self.factorised is self:
            return conditionals(self.krigings, noisy)
        return FieldConditionals(self.krigings, noisy, self.factorised.conditionals(noisy))

    @cached_property
    def _of_eigenvectors(self) -> "Predictor":
        return Predictor(self.process.of_eigenvectors())

    @cached_property
    def _blocks(self) -> list["Predictor"]:
        out = [Predictor(self.process.of_outputs(k)) for k in blocks_of(len(self.process.outputs))]
        for block in out:
            block._of_eigenvectors = self._of_eigenvectors
        return out

    def _beyond_inducing_points(self, X: Floats) -> Floats:
        """The prior sd that the inducing terms lose away from their points, less the process's.

        The two are subtracted as variances, since the process makes up for that much of the loss.
        """
        process, draws = self.process, self.process.draws
        terms = process.basis(X)[:, len(process.basis.legendre.powers) :]
        lost = process.coef_variances[-1] * (1 - np.vecdot(terms, terms)) - 1
        return np.sqrt(np.outer(np.maximum(lost, 0), draws.variance[process.main_draw]))

    def _mix(
        self, inputs: Floats, X: Floats, own: Conditionals, kriged: Kriged, factors: Factors
    ) -> tuple[Floats, Floats]:
        """The standardised mean and variance of the mixture, by the law of total variance."""
        centres = self.centres(inputs, X, own, kriged, factors)
        of_missing = (own.missing_noise(X) * own.weighted_variance).sum(axis=0)
        noise = factors.row_noise(own.noise, of_missing)
        return centres.mean, centres.variance + centres.discrepancy.variance() + noise

    def _moment_slopes(self, inputs: Floats, noisy: bool) -> Floats:
        """The gradients (2, input, point, output) of `_mix`, with any neighbours held fixed."""
        process, own, (m, d) = self.process, self.conditionals(noisy), inputs.shape
        kriged = own.at(X := through(process.maps, inputs), latent=True, slopes=True)
        steps = np.maximum(_STEP * process.scaling.spans_at(inputs), rounding_of(inputs))
        above, below = (inputs + side * steps * np.eye(d)[:, None] for side in (1, -1))

        # The moved points are not kriged anew: the kriging is extrapolated along its slopes.
        moved = np.vstack([above, below]).reshape(-1, d)
        there = through(process.maps, moved)
        shifts = (there.reshape(2 * d, m, -1) - X).swapaxes(0, 1)  # (point, move, coordinate)
        means = kriged.means[:, :, None] + shifts @ kriged.mean_slopes.swapaxes(1, 2)
        latent = kriged.latent[:, None] + np.vecdot(
            shifts.swapaxes(0, 1), kriged.latent_slopes.mT[:, None]
        )
        continued = Kriged(
            means.swapaxes(1, 2).reshape(len(means), len(moved), -1),
            latent.reshape(len(latent), -1),
        )
        factors = self.factors(there, noisy, around=np.tile(X, (2 * d, 1)))
        mixed = np.reshape(self._mix(moved, there, own, continued, factors), (2, 2, d, m, -1))
        return (mixed[:, 0] - mixed[:, 1]) / (above - below).sum(axis=2, keepdims=True)


def _average(weights: Floats, of_draws: Floats) -> Floats:
    return weights.dot(of_draws.reshape(len(weights), -1)).reshape(of_draws.shape[1:])
