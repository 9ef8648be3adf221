"""A cheap approximation of the posterior, from which `multiple_try` draws its proposals.

Its log likelihood is a local model at the mode, plus a Gaussian-process `Correction` that is fitted
to exact values and gradients.
"""

from collections.abc import Callable
from functools import partial
from itertools import product, starmap

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from .._linalg import dense
from .._linalg.matrices import Layout
from .._numerics.student import MultivariateT
from .._typing import Floats
from ..kernels import Matern
from .interface import Evaluation, Prior
from .skewed import Skew, SkewedModel, SkewedT

LocalModel = Callable[[Floats], tuple[Floats, Floats]]  # values and gradients at rows of x

_HORIZON = 2.0  # likelihoods level off far from the mode, and light tails would trap a chain
_MOST_OBSERVATIONS = 900  # values and entries of gradients, to which a correction is fitted
_DEFENCE = 0.05  # the weight of the heavy-tailed envelope itself among the proposals
_FAR_ERROR = 0.2  # the relative error that is allowed to an evaluation of negligible likelihood
# A bound can leave the cloud's covariance singular, so these shares of its diagonal are added: for
# the skewed model, and for the correction, since the likelihood is smooth across the bound.
_FLATTEST, _FLATTEST_KERNEL = 1e-3, 0.05
_JOINT_RANGE, _SINGLE_RANGE = 2.0, 1.6  # the correction's, in posterior sds; the first times root p
_SQUASH = 5.0  # the scale of `_squash`, in log units
# The grid of the correction's prior variance, and of its noise relative to that.
_AMPLITUDES, _ROUGHNESSES = (0.01, 0.3, 3.0, 30.0, 300.0), (1e-4, 2e-3, 3e-2)
_TEMPERING, _MOST_THINNING = 0.8, 20  # weights are tempered until 1 in so many points is effective
_LEAST_CURVATURE = 0.25  # of the first envelope, along any axis


def negligible(mode: Evaluation) -> float:
    """A log likelihood below which the posterior has next to no mass."""
    return mode.value - 10 - len(mode.x)


def _latest(seen: list[Evaluation]) -> list[Evaluation]:
    """The latest evaluations: as many as a model can be fitted to in little time."""
    return seen[-max(8, _MOST_OBSERVATIONS // (len(seen[0].x) + 1)) :]


def _squash(values: Floats, floor: float) -> tuple[Floats, Floats]:
    """Let values below the floor fall only as a logarithm. Also return the slopes of that map."""
    depths = np.maximum(floor - values, 0) / _SQUASH
    return np.maximum(values, floor) - _SQUASH * np.log1p(depths), 1 / (1 + depths)


def _unsquash(values: Floats, floor: float) -> Floats:
    depths = np.clip((floor - values) / _SQUASH, 0, 100)
    return np.maximum(values, floor) - _SQUASH * np.expm1(depths)


class Correction:
    """A local model, plus a kernel interpolant of what it misses in values and gradients.

    The kernel is a sum of Gaussians: one in all parameters, in units of their posterior
    `covariance`, and one in each alone, since skewness is mostly a matter of single parameters.
    Misses are taken on a squashed scale, so that those far below the mode cannot swamp the rest.
    """

    def __init__(
        self,
        mode: Evaluation,
        local: LocalModel,
        seen: list[Evaluation],
        covariance: Floats,
        noise: float,
    ):
        p, seen = len(mode.x), _latest(seen)
        x = np.array([evaluation.x for evaluation in seen])
        self._local, self._floor = local, negligible(mode)
        truth, true_rates = _squash(np.array([e.value for e in seen]), self._floor)
        expected, slopes = local(x)
        expected, rates = _squash(expected, self._floor)
        values = truth - expected
        gradients = true_rates[:, None] * [e.gradient for e in seen] - rates[:, None] * slopes

        spreads = np.sqrt(np.diagonal(covariance))
        root = np.linalg.cholesky(covariance + _FLATTEST_KERNEL * np.diag(spreads**2))
        self._joint = np.linalg.inv(root) / (_JOINT_RANGE * np.sqrt(p))
        self._single = 1 / (_SINGLE_RANGE * spreads)
        self._origin, steps = mode.x, x - mode.x

        gram = _gram(steps, self._joint, self._single)
        observed = np.append(values, gradients)
        # Where the likelihood is negligible, a miss has an error in proportion to its size.
        sizes = np.maximum(np.abs(values), np.abs(gradients * spreads).max(axis=1))
        far = (_FAR_ERROR * sizes * (truth < self._floor)) ** 2
        roughness = np.append(np.ones(len(x)), np.tile(4 / spreads**2, len(x)))
        errors = np.diag(np.append(far, np.outer(far, 1 / spreads**2)) + 1e-3 * roughness)
        errors[len(x) :, len(x) :] += np.kron(np.eye(len(x)), noise * mode.information)

        weights = _most_likely_weights(gram, errors, roughness, observed)
        self._limits = values.min() - 1, values.max() + 1
        heights, slopes = weights[: len(x)], weights[len(x) :].reshape(len(x), p)
        centres, joint_slopes = steps @ self._joint.T, slopes @ self._joint.T
        self._in_all = _GaussianSum(centres[None], heights, joint_slopes[None])
        self._in_each = _GaussianSum(self._apart(steps), heights, self._apart(slopes))

    def __call__(self, x: Floats) -> Floats:
        """The corrected log likelihood."""
        expected = _squash(self._local(x)[0], self._floor)[0]
        return _unsquash(expected + self._misses(x), self._floor)

    def _misses(self, x: Floats) -> Floats:
        steps = x - self._origin
        out = self._in_all((steps @ self._joint.T)[None]) + self._in_each(self._apart(steps))
        return (out / 2).clip(*self._limits)  # an overshoot would draw all the proposals

    def _apart(self, steps: Floats) -> Floats:
        """Scale the steps, and give each parameter a space of its own: (parameter, point, 1)."""
        return (steps * self._single).T[:, :, None]


class _GaussianSum:
    """A weighted sum of Gaussian kernels and their derivatives, averaged over several spaces.

    `heights` weigh the kernels at the `centres`, and `slopes` their derivatives. The centres and
    the slopes are (space, centre, coordinate).
    """

    def __init__(self, centres: Floats, heights: Floats, slopes: Floats) -> None:
        self._layout = Layout([Matern(np.inf)] * len(centres), centres)
        self._weights = np.dstack([heights - np.sum(centres * slopes, axis=2), slopes])

    def __call__(self, points: Floats) -> Floats:
        sums = self._layout.at(points).stack @ self._weights
        return (sums[:, :, 0] + np.einsum("smk,smk->sm", points, sums[:, :, 1:])).mean(axis=0)


def _gram(x: Floats, joint: Floats, single: Floats) -> Floats:
    """Covariances of the values, then the gradients, under the kernel of `Correction`.

    Half of the kernel is exp(-|joint (x - x')|^2 / 2). The other half is the mean, over the
    parameters, of the same function of each one's difference times its entry of `single`.
    """
    (n, p), gaps, own = x.shape, x[:, None] - x, np.arange(x.shape[1])
    mapped = gaps @ joint.T
    k, pulls = np.exp(-np.sum(mapped**2, axis=2) / 2)[:, :, None] / 2, mapped @ joint
    each, each_pull = np.exp(-((gaps * single) ** 2) / 2) / (2 * p), gaps * single**2
    mixed = (k * pulls + each * each_pull).reshape(n, n * p)
    bends = k[..., None] * (joint.T @ joint - pulls[..., None] * pulls[:, :, None])
    bends[:, :, own, own] += each * (single**2 - each_pull**2)
    values = k[:, :, 0] + each.sum(axis=2)
    return np.block([[values, mixed], [mixed.T, bends.transpose(0, 2, 1, 3).reshape(n * p, n * p)]])


def _most_likely_weights(
    gram: Floats, errors: Floats, roughness: Floats, observed: Floats
) -> Floats:
    """The interpolant's weights, at the amplitude and the noise of highest marginal likelihood.

    There is a noise because a rough kernel makes the likelihood a rough function of x.
    """

    def solve(amplitude: float, rough: float) -> tuple[float, Floats]:
        root = gram + errors / amplitude
        root.ravel()[:: len(root) + 1] += rough * roughness
        dense.cholesky(root)
        weights = dense.cho_solve(root, observed[:, None])[:, 0]
        log_determinant = np.log(amplitude * root.diagonal() ** 2).sum()
        return observed @ weights / amplitude + log_determinant, weights

    return min(starmap(solve, product(_AMPLITUDES, _ROUGHNESSES)), key=lambda trial: trial[0])[1]


class Surrogate:
    """An approximate posterior: an envelope, reweighted by a model of the likelihood.

    The `envelope` is a Student t in the unconstrained parameters z, and `cloud` is a sample of x
    from the approximation. If it `fits_skew`, the correction applies to a `SkewedModel` in place of
    the mode's quadratic, and the envelope is skewed too.
    """

    def __init__(
        self, mode: Evaluation, prior: Prior, rng: np.random.Generator, fits_skew: bool = False
    ) -> None:
        self.prior, self._mode, self._fits_skew = prior, mode, fits_skew
        self._uncorrected = partial(mode.extrapolate, horizon=_HORIZON)
        self._correction: Correction | None = None
        start = prior.unconstrain(prior.pull_inside(mode.x, usage=0.999))
        self.envelope = _laplace(self._log_density, start)
        self._reshape(rng)

    def learn(self, seen: list[Evaluation], noise: float, rng: np.random.Generator) -> None:
        """Correct the model by exact evaluations; `noise` is the gradients' relative variance."""
        local: LocalModel = self._uncorrected
        covariance = np.atleast_2d(np.cov(self.cloud.T))
        if self._fits_skew:
            spread = np.linalg.cholesky(covariance + _FLATTEST * np.diag(covariance.diagonal()))
            local = SkewedModel.fit(self._mode, _latest(seen), spread)
        self._correction = Correction(self._mode, local, seen, covariance, noise)
        self._reshape(rng)

    def log_likelihood(self, x: Floats) -> Floats:
        return self._correction(x) if self._correction else self._uncorrected(x)[0]

    def log_weights(self, z: Floats) -> Floats:
        """The log importance weights of z, bounded on both sides in case the model errs."""
        raw = self._log_density(z) - self.envelope.log_density(z) - self._log_mean_weight
        return np.logaddexp(np.minimum(raw, self._ceiling), np.log(_DEFENCE))

    def _log_density(self, z: Floats) -> Floats:
        x, log_prior = self.prior.constrain(z)
        return self.log_likelihood(x) - self._mode.value + log_prior

    def _reshape(self, rng: np.random.Generator) -> None:
        """Move the envelope onto the model by importance sampling, and draw a cloud of x."""
        p = len(self.envelope.centre)
        size = 500 + 150 * p
        for last in (False, False, True):
            z = self.envelope.sample(size, rng)
            raw = self._log_density(z) - self.envelope.log_density(z)
            self._log_mean_weight = float(logsumexp(raw) - np.log(size))
            self._ceiling = float(raw.max() - self._log_mean_weight)
            while 1 / np.sum((weights := softmax(raw)) ** 2) < size / _MOST_THINNING:
                raw = raw * _TEMPERING
            if last:
                break
            skew = Skew.of(z[rng.choice(size, size, p=weights)]) if self._fits_skew else None
            z = skew.undo(z)[0] if skew else z
            centre, root = weights @ z, self.envelope.root
            scatter = (z - centre).T @ (weights[:, None] * (z - centre))
            trust = 1 / (1 + 3 * p * np.sum(weights**2))
            mixed = trust * scatter + (1 - trust) * root @ root.T
            root = np.linalg.cholesky(mixed)
            self.envelope = SkewedT(centre, root, skew) if skew else MultivariateT(centre, root)
        self.cloud = self.prior.constrain(z[rng.choice(size, size, p=weights)])[0]


def _laplace(log_density: Callable[[Floats], Floats], start: Floats) -> MultivariateT:
    """Laplace's approximation as a Student t. The density is cheap, so differences serve."""
    steps = 1e-4 * np.eye(len(start))

    def loss(z: Floats) -> tuple[float, Floats]:
        values = -log_density(np.vstack([z, z + steps, z - steps]))
        above, below = np.split(values[1:], 2)
        return values[0], (above - below) / 2e-4

    peak = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-2}).x
    hessian = np.array([loss(peak + step)[1] - loss(peak - step)[1] for step in steps]) / 2e-4
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    covariance = (axes / np.maximum(curvatures, _LEAST_CURVATURE)) @ axes.T
    return MultivariateT(peak, np.linalg.cholesky(covariance))
