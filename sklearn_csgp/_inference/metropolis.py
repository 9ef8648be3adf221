"""The sampler of Kaufman et al. (2011): a random walk with log-adaptive proposals.

The adaptation is that of Shaby and Wells (2011). The walk is on the exponentials of the bounded
entries of x, which are the ranges, and on the other entries as they are.
"""

from dataclasses import dataclass

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed

from .._runtime.jobs import run_jobs
from .._runtime.progress import Progress
from .._typing import Floats
from .interface import Chain, Evaluation, Likelihood, Prior
from .surrogate import Surrogate

_BATCH = 25  # steps between two adaptations of the proposal
# The optimal acceptance rate and scale of a random walk on a normal target in many dimensions.
_TARGET_ACCEPTANCE, _FIRST_SCALE = 0.234, 2.38
_DECAY = 0.8  # the rate of adaptation falls as this power of the number of batches


@dataclass
class _Walker:
    current: Evaluation
    covariance: Floats
    log_scale: float
    rng: np.random.Generator
    batches: int = 0


class AdaptiveMetropolis:
    """Independent chains, started at the mode with a proposal shaped by its curvature."""

    def __init__(
        self,
        likelihood: Likelihood,
        prior: Prior,
        mode: Evaluation,
        n_chains: int,
        n_jobs: int | None,
        rng: np.random.Generator,
    ) -> None:
        self.likelihood, self._prior, self._n_jobs = likelihood, prior, n_jobs
        cloud = _position(prior, Surrogate(mode, prior, rng).cloud)
        covariance = np.atleast_2d(np.cov(cloud.T))
        log_scale = np.log(_FIRST_SCALE**2 / len(mode.x))
        self._walkers = [_Walker(mode, covariance, log_scale, own) for own in rng.spawn(n_chains)]
        self.chains = [Chain() for _ in range(n_chains)]
        self.n_warmup_evaluations = 0

    def warm_up(self, n_steps: int, progress: Progress) -> None:
        """Take steps and discard them."""
        self.sample(n_steps, progress)
        self.n_warmup_evaluations += sum(chain.n_evaluations for chain in self.chains)
        self.chains = [Chain() for _ in self.chains]

    def sample(self, n_draws: int, progress: Progress) -> None:
        """Add `n_draws` to every chain."""
        n_jobs = min(effective_n_jobs(self._n_jobs), len(self.chains))
        stride = _BATCH if n_jobs == 1 else 8 * _BATCH
        walk = delayed(_walk)
        for done in range(0, n_draws, stride):
            steps = min(stride, n_draws - done)
            results = run_jobs(
                n_jobs, [walk(self.likelihood, self._prior, w, steps) for w in self._walkers]
            )
            self._walkers = [walker for walker, _ in results]
            for chain, (_, more) in zip(self.chains, results, strict=True):
                chain.extend(more)
            progress(steps * len(self.chains))


def _position(prior: Prior, x: Floats) -> Floats:
    """The point x in the coordinates of the walk."""
    d = prior.n_bounded
    return np.concatenate([np.exp(x[..., :d]), x[..., d:]], axis=-1)


def _walk(
    likelihood: Likelihood, prior: Prior, walker: _Walker, steps: int
) -> tuple[_Walker, Chain]:
    chain, d, rng = Chain(n_proposed=steps), prior.n_bounded, walker.rng

    def log_prior(x: Floats) -> float:
        return float(prior.log_densities(x).sum() - x[:d].sum())

    for done in range(0, steps, _BATCH):
        size, accepted = min(_BATCH, steps - done), 0
        root = np.linalg.cholesky(walker.covariance) * np.exp(walker.log_scale / 2)
        for jump in rng.standard_normal((size, len(root))) @ root.T:
            position = _position(prior, walker.current.x) + jump
            if prior.admits(position[:d]):
                x, current = np.append(np.log(position[:d]), position[d:]), walker.current
                floor = current.value + log_prior(current.x) - log_prior(x) - rng.exponential()
                chain.n_evaluations += 1
                if (trial := likelihood(x, floor=floor)).value > floor:
                    walker.current, accepted = trial, accepted + 1
            chain.draws.append(walker.current)
        chain.n_accepted += accepted
        if size == _BATCH:
            batch = _position(prior, np.array([draw.x for draw in chain.draws[-size:]]))
            walker.batches += 1
            rate = (walker.batches + 3) ** -_DECAY
            walker.log_scale += 2 * rate * (accepted / size - _TARGET_ACCEPTANCE)
            walker.covariance = (1 - rate) * walker.covariance + rate * np.cov(batch.T)
    return walker, chain
