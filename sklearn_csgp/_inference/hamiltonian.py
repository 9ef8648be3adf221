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
from .._model.priors import ScalarPrior
from .._runtime.jobs import run_jobs
from .._runtime.progress import Progress
from .._typing import Floats
from .interface import Chain, Evaluation, Likelihood, Prior, prior_derivatives
from .leapfrog import leapfrog

LEAPS = 5  # leapfrog steps in a trajectory, unless they are cheap; each takes a gradient
_STEP_JITTER = 2.0  # a step is shorter than the tuned one by up to this much, in its logarithm
_FIRST_STEP, _LONGEST_STEP = 0.4, 1.0  # in posterior sds, which the mass may understate
_TARGET_ACCEPTANCE = 0.75
_LEAST_CURVATURE = 0.25  # a log parameter that is flat here may well meet a cliff 2 further on
_MEMORY = 0.6  # the old mass matrix's weight, beside each new measurement


@dataclass
class _Particle:
    current: Evaluation
    mass: Floats
    rng: np.random.Generator
    log_step: float = np.log(_FIRST_STEP)


@dataclass(frozen=True)
class Stride:
    """The moves in one draw: a nugget proposed from its prior, and `n_leaps` leapfrog steps.

    The posterior of the log nugget is often long and flat on one side and steep on the other, and
    no one mass suits both. `nugget` holds its index in x and its prior, if it is sampled.
    """

    n_leaps: int = LEAPS
    nugget: tuple[int, ScalarPrior] | None = None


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
        stride: Stride | None = None,
    ) -> None:
        self.likelihood, self._prior, self._stride = likelihood, prior, stride or Stride()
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
        move, shared = delayed(_move), (self.likelihood, self._prior, self._stride, count, tunes)
        results = run_jobs(self._n_jobs, [move(one, *shared) for one in self._particles])
        self._particles = [particle for particle, _ in results]
        progress(count * len(results))
        return [chain for _, chain in results]


def _mass(at: Evaluation, prior: Prior) -> Floats:
    curvature = np.maximum(prior_derivatives(prior, at.x)[1], _LEAST_CURVATURE)
    eigenvalues, axes = np.linalg.eigh(at.information)
    return axes * np.maximum(eigenvalues, 0) @ axes.T + np.diag(curvature)


def _move(
    particle: _Particle,
    likelihood: Likelihood,
    prior: Prior,
    stride: Stride,
    count: int,
    tunes: bool,
) -> tuple[_Particle, Chain]:
    """Run one chain for `count` draws. If it `tunes`, adapt the step size and the mass matrix."""
    chain, rng, axes = Chain(n_proposed=count), particle.rng, _axes(particle.mass)
    integrator = leapfrog(likelihood, prior, stride.n_leaps, tunes)
    integrator.begin(particle.current, axes)
    for done in range(count):
        if stride.nugget and not tunes:
            chain.n_evaluations += 1
            if there := _jump(likelihood, prior, particle.current, *stride.nugget, rng):
                particle.current = there
                integrator.begin(there, axes)
        # Varying the step keeps a trajectory from returning, and gets through narrow places.
        step = np.exp(particle.log_step - _STEP_JITTER * rng.random() ** 2)
        gain, spent = integrator.propose(rng.standard_normal(len(axes)), step)
        chain.n_evaluations += spent
        if is_accepted := gain > -rng.exponential():
            particle.current = integrator.accept()
            chain.n_accepted += 1
        if tunes:
            excess = np.exp(min(gain, 0)) - _TARGET_ACCEPTANCE
            particle.log_step += 2 * excess / np.sqrt(done + 2)
            particle.log_step = min(particle.log_step, np.log(_LONGEST_STEP))
            if is_accepted:
                measured = _mass(particle.current, prior)
                particle.mass = _MEMORY * particle.mass + (1 - _MEMORY) * measured
                integrator.begin(particle.current, _axes(particle.mass))
        elif particle.current.payload is None and not is_accepted:
            # A draw needs a payload, which neither warm-up nor `_jump` computes.
            particle.current = likelihood(particle.current.x, gradient=True, curvature=False)
            chain.n_evaluations += 1
        chain.draws.append(particle.current)
    return particle, chain


def _jump(
    likelihood: Likelihood,
    prior: Prior,
    here: Evaluation,
    entry: int,
    own: ScalarPrior,
    rng: np.random.Generator,
) -> Evaluation | None:
    """A Metropolis-Hastings step that proposes one entry from its `own` prior. None if rejected."""
    x = here.x.copy()
    x[entry] = own.beta_prime_draw(rng)
    if not prior.contains(x):
        return None
    there = likelihood(x, gradient=True, floor=np.inf, curvature=False)
    return there if there.value - here.value > -rng.exponential() else None


def _axes(mass: Floats) -> Floats:
    """A matrix A that whitens the mass matrix M, so that A M A' is the identity."""
    return np.ascontiguousarray(dense.inverse_triangle(np.linalg.cholesky(mass).T).T)
