"""Hamiltonian Monte Carlo, for posteriors with too many parameters for a surrogate to learn.

The mass matrix is the likelihood's information plus the prior's curvature. A mode that has been
fitted to few runs is sharper than the bulk of the posterior, so warm-up measures it again as the
chain moves away.
"""

from dataclasses import dataclass

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed

from .._linalg import dense
from .._runtime.jobs import run_jobs
from .._runtime.progress import Progress
from .._typing import Floats
from .interface import Chain, Evaluation, Likelihood, Prior, prior_derivatives

LEAPS = 5  # in a trajectory; each takes a likelihood with its gradient
_SPREAD = 2.0  # a step is shorter than the tuned one by up to this much, in its logarithm
_FIRST_STEP, _LONGEST_STEP = 0.4, 0.6  # in posterior sds; the second crosses it in a trajectory
_TARGET_ACCEPTANCE = 0.75
_LEAST_CURVATURE = 0.25  # a log parameter that is flat here may well meet a cliff 2 further on
_MEMORY = 0.6  # the old mass matrix's weight, beside each new measurement
_DIVERGED = 50.0  # a trajectory whose energy has risen this much will not come back


@dataclass
class _Particle:
    current: Evaluation
    mass: Floats
    rng: np.random.Generator
    log_step: float = np.log(_FIRST_STEP)


class Hamiltonian:
    """Independent chains, started at the mode."""

    def __init__(
        self,
        likelihood: Likelihood,
        prior: Prior,
        mode: Evaluation,
        n_chains: int,
        n_jobs: int | None,
        rng: np.random.Generator,
    ) -> None:
        self.likelihood, self._prior = likelihood, prior
        self._n_jobs = min(effective_n_jobs(n_jobs), n_chains)
        self._particles = [_Particle(mode, _mass(mode, prior), own) for own in rng.spawn(n_chains)]
        self.chains = [Chain() for _ in range(n_chains)]
        self.n_warmup_evaluations = 0

    def warm_up(self, n_trajectories: int, progress: Progress) -> None:
        """Tune each chain's mass and step, and discard the draws."""
        chains = self._run(n_trajectories, True, progress)
        self.n_warmup_evaluations += sum(chain.n_evaluations for chain in chains)

    def sample(self, n_draws: int, progress: Progress) -> None:
        """Add `n_draws` to every chain."""
        for chain, more in zip(self.chains, self._run(n_draws, False, progress), strict=True):
            chain.extend(more)

    def _run(self, count: int, tunes: bool, progress: Progress) -> list[Chain]:
        move, likelihood, prior = delayed(_move), self.likelihood, self._prior
        tasks = [move(likelihood, prior, one, count, tunes) for one in self._particles]
        results = run_jobs(self._n_jobs, tasks)
        self._particles = [particle for particle, _ in results]
        progress(count * len(results))
        return [chain for _, chain in results]


def _mass(at: Evaluation, prior: Prior) -> Floats:
    curvature = np.maximum(prior_derivatives(prior, at.x)[1], _LEAST_CURVATURE)
    levels, axes = np.linalg.eigh(at.information)
    return axes * np.maximum(levels, 0) @ axes.T + np.diag(curvature)


def _move(
    likelihood: Likelihood, prior: Prior, particle: _Particle, count: int, tunes: bool
) -> tuple[_Particle, Chain]:
    chain, rng = Chain(n_proposed=count), particle.rng
    for done in range(count):
        if tunes or not done:
            root = np.linalg.cholesky(particle.mass)
            axes = dense.inverse_triangle(root.T)
        # Varying the step keeps a trajectory from returning, and gets through narrow places.
        step = np.exp(particle.log_step - _SPREAD * rng.random() ** 2)
        momentum = rng.standard_normal(len(root))
        end, gain, spent = _trajectory(
            likelihood, prior, particle.current, momentum, step, axes, tunes
        )
        chain.n_evaluations += spent
        if is_accepted := gain > -rng.exponential():
            particle.current = end
            chain.n_accepted += 1
        chain.draws.append(particle.current)
        if tunes:
            excess = np.exp(min(gain, 0)) - _TARGET_ACCEPTANCE
            particle.log_step += 2 * excess / np.sqrt(done + 2)
            particle.log_step = min(particle.log_step, np.log(_LONGEST_STEP))
            if is_accepted:
                particle.mass = _MEMORY * particle.mass + (1 - _MEMORY) * _mass(end, prior)
    return particle, chain


def _trajectory(
    likelihood: Likelihood,
    prior: Prior,
    start: Evaluation,
    momentum: Floats,
    step: float,
    axes: Floats,
    with_curvature: bool,
) -> tuple[Evaluation, float, int]:
    """Leapfrog along axes that whiten the mass. Return the end, its log odds, and the cost."""

    def force(at: Evaluation) -> Floats:
        return (at.gradient + prior_derivatives(prior, at.x)[0]) @ axes

    def log_density(at: Evaluation, momentum: Floats) -> float:
        return at.value + float(prior.log_densities(at.x).sum() - momentum @ momentum / 2)

    here, pull, first = start, force(start), log_density(start, momentum)
    for leap in range(LEAPS):
        momentum = momentum + step / 2 * pull
        x, is_last = here.x + step * axes @ momentum, leap == LEAPS - 1
        if not prior.contains(x):
            return start, -np.inf, leap
        floor = -np.inf if is_last else np.inf
        here = likelihood(x, True, floor, curvature=is_last and with_curvature)
        if not np.isfinite(here.value):
            return start, -np.inf, leap + 1
        pull = force(here)
        momentum = momentum + step / 2 * pull
        if not (gain := log_density(here, momentum) - first) > -_DIVERGED:
            return start, -np.inf, leap + 1
    return here, gain, LEAPS
