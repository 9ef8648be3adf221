"""One process's joint distribution at several points: its covariance, and samples from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import chi2

from .._covariance.maps import through
from .._linalg import dense
from .._numerics.correlation import OutputCorrelation
from .._runtime.memory import FLOAT_BYTES, require_memory
from .._runtime.threads import own_threads
from .._typing import Floats, Ints
from .discrepancy import Discrepancy
from .mixture import t_variance
from .predictor import Predictor
from .variance_model import Factors

_COPIES = 4  # so many copies of a covariance matrix, or of the samples, are in memory at once


def joint_covariance(predictor: Predictor, inputs: Floats, noisy: bool) -> tuple[Floats, Floats]:
    """The mean (point, output) and the covariance (point, point, output)."""
    process, own, m = predictor.process, predictor.conditionals(noisy), len(inputs)
    X, draws = through(process.maps, inputs), process.draws
    out, factors = np.zeros((len(process.outputs), m, m)), predictor.factors(X, noisy)
    weights = draws.mixture(noisy).variances * t_variance(process.dof)
    with own_threads():
        for k, shape in _kriging_covariances(predictor, X, own.of_variances.tolist()):
            scale = weights[k] * draws.variance[k]
            sds = np.sqrt(scale * factors.of_function(np.diagonal(shape)))
            noise = scale * _row_noise(predictor, k, X, factors)
            for output, sd in enumerate(sds.T):
                out[output] += shape * sd * sd[:, None]
                out[output][np.diag_indices(m)] += noise[:, output]
        centres = predictor.centres(inputs, X, own, own.at(X, latent=True), factors)
        scatter = np.sqrt(own.weights)[:, None, None] * centres.offsets
        for output, between_draws in enumerate(np.transpose(scatter)):
            root = np.hstack([between_draws, centres.discrepancy.root(output)])
            out[output] += root @ root.T
    out *= process.y_scale[:, None, None] ** 2
    return process.unstandardised(centres.mean), np.moveaxis(out, 0, -1)


def joint_draws(predictor: Predictor, inputs: Floats, noisy: bool, variates: "Variates") -> Floats:
    """Samples (sample, point, output), each from the multivariate t of one mixture component."""
    process, own, size = predictor.process, predictor.conditionals(noisy), variates.size
    X, (weights, *places) = through(process.maps, inputs), own.components
    of_means, of_variances = np.array(places)[:, variates.components(weights)]
    out, factors = np.zeros((size, len(X), len(process.outputs))), predictor.factors(X, noisy)
    draws = own.of_variances[of_variances]
    with own_threads():
        for k, shape in _kriging_covariances(predictor, X, np.unique(draws).tolist()):
            chosen = np.flatnonzero(draws == k)
            out[chosen] = _deviations(predictor, k, X, shape, factors, chosen, variates)
        centres = predictor.centres(inputs, X, own, own.at(X, latent=True), factors)
    out += (centres.mean + centres.offsets)[of_means]
    return process.unstandardised(out + variates.discrepancies(centres.discrepancy))


def normal_draws(
    covariance: Floats, correlation: Floats, size: int, rng: np.random.Generator
) -> Floats:
    """Centred normal samples (sample, point, output).

    `covariance` (point, point, output) is between the points, and `correlation` between the
    outputs.
    """
    normals = rng.standard_normal((size, *covariance.shape[1:])) @ _symmetric_root(correlation).T
    with own_threads():
        roots = (_symmetric_root(own) for own in np.moveaxis(covariance, -1, 0))
        return np.stack([normals[..., k] @ root.T for k, root in enumerate(roots)], axis=-1)


def _symmetric_root(covariance: Floats) -> Floats:
    """Unlike a pivoted root, it gives the same normal numbers to the same points in each output."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0)) @ axes.T


def _kriging_covariances(
    predictor: Predictor, X: Floats, draws: list[int]
) -> Iterator[tuple[int, Floats]]:
    """Each draw's kriging covariance. Only one is in memory at a time."""
    terms, krigings = predictor.process.basis(X), predictor.factorised.krigings
    factors = krigings.of(draws)
    for k, at_points in zip(draws, krigings.under_each(draws, X), strict=True):
        yield k, factors[k].covariance(at_points, terms)


def _row_noise(predictor: Predictor, k: int, X: Floats, factors: Factors) -> Floats:
    parameters = predictor.factorised.krigings.parameters[k]
    return factors.row_noise(parameters.nugget, parameters.covariance.missing_noise(X)[:, None])


def _deviations(
    predictor: Predictor,
    k: int,
    X: Floats,
    shape: Floats,
    factors: Factors,
    chosen: Ints,
    variates: "Variates",
) -> Floats:
    """The `chosen` samples, less their centre, from the multivariate t of the posterior draw k.

    `shape` is that draw's kriging covariance, and may be overwritten.
    """
    draws, dof = predictor.process.draws, predictor.process.dof
    noise = _row_noise(predictor, k, X, factors)
    of_function = factors.of_function(np.diagonal(shape))
    variances = draws.variance[k]
    if np.isfinite(dof):
        variances = variances * (dof / variates.chi_squares(dof, chosen))
    if predictor.variance_model.is_constant:  # one root then serves the function and the noise
        shape[np.diag_indices(len(shape))] += (noise / of_function)[:, 0]
        return variates.process(shape, chosen) * np.sqrt(of_function * variances)
    out = variates.process(shape, chosen) * np.sqrt(of_function)
    return (out + np.sqrt(noise) * variates.noise(len(shape), chosen)) * np.sqrt(variances)


def require_room_for_joint(predictor: Predictor, m: int, numbers_each: int) -> None:
    """Check that a joint result, with `numbers_each` for each of m points, fits in memory."""
    numbers = 2 * numbers_each + _COPIES * (m + len(predictor.process.scale_index))
    require_memory(
        m * (FLOAT_BYTES * numbers + predictor.krigings.index.joint_bytes),
        f"The joint distribution of {m:,} points",
        "Pass fewer rows of X or lower n_samples; or use sample_functions in place of sample_y, "
        "and return_std in place of return_cov.",
    )


@dataclass(frozen=True)
class Variates:
    """The random numbers behind `size` samples of the outputs `columns`, which are independent.

    `chosen` are the positions of some of those samples, and results are (chosen, point, output).
    """

    size: int
    rng: np.random.Generator
    columns: Ints

    def components(self, weights: Floats) -> Ints:
        """Choose a component of the mixture for each sample."""
        return self.rng.choice(len(weights), self.size, p=weights)

    def chi_squares(self, dof: float, chosen: Ints) -> Floats:
        """The chi-squares that turn normal samples into Student t ones. All points share them."""
        return self.rng.chisquare(dof, (len(chosen), 1, len(self.columns)))

    def process(self, covariance: Floats, chosen: Ints) -> Floats:
        """Normal numbers with this covariance over the points."""
        root = dense.semidefinite_root(covariance)
        return root @ self.noise(root.shape[1], chosen)

    def noise(self, m: int, chosen: Ints) -> Floats:
        """Standard normal numbers, independent over the m points."""
        return self.rng.standard_normal((len(chosen), m, len(self.columns)))

    def discrepancies(self, discrepancy: Discrepancy) -> Floats:
        """The discrepancy in each of the `size` samples."""
        roots = map(discrepancy.root, range(len(self.columns)))
        each = [self.rng.standard_normal((self.size, root.shape[1])) @ root.T for root in roots]
        return np.stack(each, axis=2)


@dataclass(frozen=True)
class CorrelatedVariates(Variates):
    """Variates that are correlated between outputs, even between those of different processes.

    They are drawn for all outputs when the first process asks, and each process takes its
    `columns`. What is drawn for one process alone is kept under its `number`, for the blocks of a
    field to share.
    """

    correlation: OutputCorrelation
    number: int = 0
    _drawn: dict[object, np.ndarray] = field(default_factory=dict)

    def components(self, weights: Floats) -> Ints:
        if (key := ("components", self.number)) not in self._drawn:
            self._drawn[key] = super().components(weights)
        return self._drawn[key]

    def chi_squares(self, dof: float, chosen: Ints) -> Floats:
        if "quantiles" not in self._drawn:
            self._drawn["quantiles"] = self.rng.random((self.size, 1, 1))
        return chi2.isf(self._drawn["quantiles"][chosen], dof)

    def process(self, covariance: Floats, chosen: Ints) -> Floats:
        normals = self._normals("process", len(covariance))[chosen][:, :, self.columns]
        if len(self.columns) == len(self.correlation.axes):
            root = dense.semidefinite_root(covariance)
            return root @ normals[:, : root.shape[1]]
        # Pivoting would give the same numbers to different points in each process.
        return dense.ordered_root(covariance) @ normals

    def noise(self, m: int, chosen: Ints) -> Floats:
        return self._normals("noise", m)[chosen][:, :, self.columns]

    def discrepancies(self, discrepancy: Discrepancy) -> Floats:
        normals = self._normals("discrepancies", 1 + len(discrepancy.sds))[:, :, self.columns]
        # The outputs' correlation gives this error its sign, whichever bound clipped an output.
        clipped = discrepancy.clipped * np.copysign(1, discrepancy.clipped.sum(axis=0))
        out = clipped * normals[:, :1] + discrepancy.loadings @ (normals[:, 1:] * discrepancy.sds)
        # A refit moves all the outputs of its process at once.
        if (key := ("refits", self.number)) not in self._drawn:
            self._drawn[key] = self.rng.standard_normal((self.size, len(discrepancy.refits)))
        return out + np.tensordot(self._drawn[key], discrepancy.refits, 1)

    def _normals(self, purpose: str, count: int) -> Floats:
        if (purpose, count) not in self._drawn:
            shape = (self.size, count, len(self.correlation.axes))
            what, remedy = f"Drawing an array of shape {shape}", "Pass fewer rows or samples."
            require_memory(_COPIES * FLOAT_BYTES * np.prod(shape, dtype=float), what, remedy)
            self._drawn[purpose, count] = self.correlation.mix(self.rng.standard_normal(shape))
        return self._drawn[purpose, count]
