"""A cheap stand-in for the posterior, from which proposals are drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from .._utils.typing import Floats
from .interface import Evaluation, Prior
from .quadratic import Evidence, LocalModel

_TAIL_DOF = 6.0
_HORIZON = 2.0  # likelihoods level off far from the mode, and light tails would trap a chain
_MOST_OBSERVATIONS = 900
_DEFENCE = 0.05  # the weight of the heavy-tailed envelope itself among the proposals
_CLEARLY_CLOSER = 0.5  # a quadratic is judged on its own data, so it must halve the misfit
_WILD_SHARE = 0.2
_SQUASH = 5.0  # log units


def negligible(mode: Evaluation) -> float:
    """A log likelihood below which the posterior has next to no mass."""
    return mode.value - 10 - len(mode.x)


def _squash(values: Floats, floor: float) -> tuple[Floats, Floats]:
    """Below the floor, let values fall only as a logarithm. Also return the rates of that map."""
    depths = np.maximum(floor - values, 0) / _SQUASH
    return np.maximum(values, floor) - _SQUASH * np.log1p(depths), 1 / (1 + depths)


def _unsquash(values: Floats, floor: float) -> Floats:
    depths = np.clip((floor - values) / _SQUASH, 0, 100)
    return np.maximum(values, floor) - _SQUASH * np.expm1(depths)


@dataclass(frozen=True)
class Envelope:
    """A Student t on the unconstrained parameters."""

    centre: Floats
    root: Floats

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        normal = rng.standard_normal((size, len(self.centre)))
        widths = np.sqrt(_TAIL_DOF / rng.chisquare(_TAIL_DOF, (size, 1)))
        return self.centre + (normal * widths) @ self.root.T

    def log_density(self, z: Floats) -> Floats:
        squares = np.sum(solve_triangular(self.root, (z - self.centre).T, lower=True) ** 2, axis=0)
        return -(_TAIL_DOF + len(self.centre)) / 2 * np.log1p(squares / _TAIL_DOF)


class Correction:
    """A kernel interpolant of what a local model misses, in values and gradients.

    The kernel is a sum of Gaussians: one in all parameters, in units of their posterior
    spread, and one in each alone, since skewness is mostly a matter of single parameters.
    Misses are taken on a squashed scale, so that those far down a cliff cannot swamp the rest.
    """

    def __init__(
        self,
        mode: Evaluation,
        local: LocalModel,
        seen: list[Evaluation],
        cloud: Floats,
        noise: float,
    ):
        p = len(mode.x)
        seen = seen[-max(8, _MOST_OBSERVATIONS // (p + 1)) :]
        x = np.array([evaluation.x for evaluation in seen])
        self._local, self._floor = local, negligible(mode)
        truth, true_rates = _squash(np.array([e.value for e in seen]), self._floor)
        expected, slopes = local(x)
        expected, rates = _squash(expected, self._floor)
        values = truth - expected
        gradients = true_rates[:, None] * [e.gradient for e in seen] - rates[:, None] * slopes

        covariance = np.atleast_2d(np.cov(cloud.T))
        spreads = np.sqrt(np.diagonal(covariance))
        # The bound can leave the cloud flat, but the likelihood is smooth across it.
        root = np.linalg.cholesky(covariance + 0.05 * np.diag(spreads**2))
        joint = np.linalg.inv(root) / (2.0 * np.sqrt(p))
        single = np.diag(1 / (1.6 * spreads))
        self._maps = [joint, *single[:, None, :]]
        self._shares = [0.5] + [0.5 / p] * p
        self._x, self._origin = x - mode.x, mode.x

        gram = sum(s * _gram(self._x, m) for s, m in zip(self._shares, self._maps, strict=True))
        observed = np.append(values, gradients)
        # Wild points, far down a cliff, are trusted only in proportion to their size.
        sizes = np.maximum(np.abs(values), np.abs(gradients * spreads).max(axis=1))
        wild = (_WILD_SHARE * sizes * (truth < self._floor)) ** 2
        roughness = np.append(np.ones(len(x)), np.tile(4 / spreads**2, len(x)))
        errors = np.diag(np.append(wild, np.outer(wild, 1 / spreads**2)) + 1e-3 * roughness)
        errors[len(x) :, len(x) :] += np.kron(np.eye(len(x)), noise * mode.information)

        def solve(amplitude: float, rough: float) -> tuple[float, Floats]:
            matrix = amplitude * gram + errors + np.diag(rough * roughness)
            factor = cho_factor(matrix, check_finite=False, overwrite_a=True)
            weights = cho_solve(factor, observed, check_finite=False)
            misfit = observed @ weights + 2 * np.log(np.diagonal(factor[0])).sum()
            return misfit, amplitude * weights

        # Rough kernels make rough likelihoods, so the evidence also sets a noise level.
        trials = (
            solve(a, a * r) for a in (0.01, 0.3, 3.0, 30.0, 300.0) for r in (1e-4, 2e-3, 3e-2)
        )
        weights = min(trials, key=lambda trial: trial[0])[1]
        self._limits = values.min() - 1, values.max() + 1
        self._levels, self._slopes = weights[: len(x)], weights[len(x) :].reshape(len(x), p)

    def __call__(self, x: Floats) -> Floats:
        """The corrected log likelihood."""
        expected = _squash(self._local(x)[0], self._floor)[0]
        return _unsquash(expected + self._misses(x), self._floor)

    def _misses(self, x: Floats) -> Floats:
        out = np.zeros(len(x))
        for share, mapping in zip(self._shares, self._maps, strict=True):
            new, old = (x - self._origin) @ mapping.T, self._x @ mapping.T
            slopes = self._slopes @ mapping.T
            exponent = new @ old.T - (np.sum(new**2, 1)[:, None] + np.sum(old**2, 1)) / 2
            bumps = np.exp(np.maximum(exponent, -50))
            levels = self._levels - np.sum(old * slopes, axis=1)
            out += share * (bumps @ levels + np.sum(new * (bumps @ slopes), axis=1))
        return np.clip(out, *self._limits)  # an overshoot would draw all the proposals


def _gram(x: Floats, mapping: Floats) -> Floats:
    """Covariances of the values, then the gradients, for exp(-|mapping (x - x')|^2 / 2)."""
    n, p = x.shape
    gaps = (x[:, None] - x) @ mapping.T
    k = np.exp(-np.sum(gaps**2, axis=2) / 2)
    pulls = gaps @ mapping
    mixed = (k[:, :, None] * pulls).reshape(n, n * p)
    bends = k[:, :, None, None] * (mapping.T @ mapping - pulls[..., None] * pulls[:, :, None])
    return np.block([[k, mixed], [mixed.T, bends.transpose(0, 2, 1, 3).reshape(n * p, n * p)]])


class Surrogate:
    """An approximate posterior: an envelope, reweighted by a model of the likelihood."""

    def __init__(self, mode: Evaluation, prior: Prior, rng: np.random.Generator) -> None:
        self.prior, self._mode = prior, mode
        self._untaught = partial(mode.extrapolate, horizon=_HORIZON)
        self._powers: Floats = np.zeros(len(mode.x))
        self._correction: Correction | None = None
        start = prior.unconstrain(prior.pull_inside(mode.x, usage=0.999))
        self.envelope = _laplace(self._log_density, start)
        self._reshape(rng)

    def learn(self, seen: list[Evaluation], noise: float, rng: np.random.Generator) -> None:
        """Correct the model by exact evaluations; `noise` is the gradients' relative variance."""
        local: LocalModel = self._untaught
        if not noise:  # a curvature that is fitted to noisy gradients does more harm than good
            evidence = Evidence(self._mode, seen, self.cloud.std(axis=0))
            quadratic = evidence.best_quadratic(self._powers)
            limit = _CLEARLY_CLOSER * evidence.misfit(self._untaught)
            local = quadratic if evidence.misfit(quadratic) < limit else local
            self._powers = quadratic.powers
        self._correction = Correction(self._mode, local, seen, self.cloud, noise)
        self._reshape(rng)

    def log_likelihood(self, x: Floats) -> Floats:
        return self._correction(x) if self._correction else self._untaught(x)[0]

    def log_weights(self, z: Floats) -> Floats:
        """The log ratio to the envelope, bounded on both sides against a model that errs."""
        raw = self._log_density(z) - self.envelope.log_density(z) - self._level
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
            self._level = float(logsumexp(raw) - np.log(size))
            self._ceiling = float(raw.max() - self._level)
            while 1 / np.sum((weights := softmax(raw)) ** 2) < size / 20:
                raw = raw * 0.8
            if last:
                break
            centre, root = weights @ z, self.envelope.root
            scatter = (z - centre).T @ (weights[:, None] * (z - centre))
            trust = 1 / (1 + 3 * p * np.sum(weights**2))
            mixed = trust * scatter + (1 - trust) * root @ root.T
            self.envelope = Envelope(centre, np.linalg.cholesky(mixed))
        self.cloud = self.prior.constrain(z[rng.choice(size, size, p=weights)])[0]


def _laplace(log_density: Callable[[Floats], Floats], start: Floats) -> Envelope:
    """Match the peak and its curvature, by differences: the density is cheap."""
    steps = 1e-4 * np.eye(len(start))

    def loss(z: Floats) -> tuple[float, Floats]:
        values = -log_density(np.vstack([z, z + steps, z - steps]))
        above, below = np.split(values[1:], 2)
        return values[0], (above - below) / 2e-4

    peak = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-2}).x
    hessian = np.array([loss(peak + step)[1] - loss(peak - step)[1] for step in steps]) / 2e-4
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return Envelope(peak, np.linalg.cholesky((axes / np.maximum(curvatures, 0.25)) @ axes.T))
