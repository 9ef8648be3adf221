"""Sample a posterior with emcee, from walkers that tempering has brought from the prior.

Walkers that start anywhere else can stay for good in a minor mode, or take long to find a narrow
one. So, as in sequential Monte Carlo, the likelihood's power rises from 0 to 1 in stages, each of
which resamples the walkers and moves them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import emcee
import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import qmc

from .._numerics.convergence import HIGHEST_R_HAT, convergence
from .._runtime.progress import Progress, progress_bar
from .._typing import Floats
from .prior import Prior
from .proposal import MixtureProposal

# There are many walkers, since they share the overhead of one prediction.
_FEWEST_WALKERS, _WALKERS_PER_INPUT, _WALKERS_PER_COORDINATE = 128, 24, 8
_POINTS_PER_WALKER = 24  # in the first sample of the prior
_KEPT_IN_A_STAGE = 0.5  # the effective share of the points that each reweighting leaves
_MOST_STAGES = 100
# A stage repeats rounds of a few steps while the log likelihoods rise by so many standard errors.
_MOST_ROUNDS, _STEPS_IN_A_ROUND, _CLEAR_RISE = 10, 3, 1.5
_WARM_UP, _FIRST_STEPS = 12, 36  # after tempering: steps discarded, and steps before a first check
# The inputs' chains must reach this ESS and this R-hat. From `_PATIENCE` steps on, any R-hat that
# gives no warning will do.
_AMPLE_ESS, _GOOD_R_HAT, _PATIENCE = 1000, 1.05, 100


@dataclass(frozen=True)
class Walk:
    """The chains (walker, step, coordinate) after warm-up, with their diagnostics."""

    chains: Floats
    ess: Floats
    r_hat: Floats
    acceptance_rate: float


class Ensemble:
    """The sampler. `log_likelihood(values, is_strict)` takes rows of the prior's values.

    Their first `n_inputs` columns are the simulator's inputs, and must converge best. Tempering
    uses the strict likelihood, in which no walker can excuse a poor fit by a large emulator's
    error.
    """

    def __init__(
        self,
        log_likelihood: Callable[[Floats, bool], Floats],
        prior: Prior,
        n_inputs: int,
        rng: np.random.Generator,
    ) -> None:
        self._of_values, self._prior, self._rng = log_likelihood, prior, rng
        self._p, self._n_inputs, self._is_strict = len(prior), n_inputs, True
        self._n_walkers = max(
            _FEWEST_WALKERS, _WALKERS_PER_INPUT * n_inputs, _WALKERS_PER_COORDINATE * self._p
        )

    def sample(self, n_draws: int, most_steps: int, verbose: int) -> Walk:
        """Run until convergence or `most_steps`, but long enough to give `n_draws` points."""
        with progress_bar(verbose, "tempering", _MOST_STAGES) as progress:
            state, visited = self._temper(progress)
        warm_up = self._sampler(1.0, visited)
        state, least = _run(warm_up, state, _WARM_UP), -(-n_draws // self._n_walkers)
        chains, rounds = _chains(warm_up), list[Floats]()
        steps, left = max(min(_FIRST_STEPS, most_steps), least), max(most_steps, least)
        with progress_bar(verbose, "draws", left) as progress:
            while steps:
                sampler = self._sampler(1.0, chains)
                state, left = _run(sampler, state, steps), left - steps
                progress(steps)
                rounds.append(_chains(sampler))
                # The first rounds had the poorest proposals, and began nearest to the start.
                later = np.hstack(rounds[len(rounds) // 3 :])
                chains = later if later.shape[1] >= least else np.hstack(rounds)
                ess, r_hat = convergence(chains)
                aim = _GOOD_R_HAT if chains.shape[1] < _PATIENCE else HIGHEST_R_HAT
                is_settled = r_hat[: self._n_inputs].max() <= aim and r_hat.max() <= HIGHEST_R_HAT
                is_settled &= ess[: self._n_inputs].min() >= _AMPLE_ESS
                steps = 0 if is_settled else min(max(_FIRST_STEPS, chains.shape[1] // 3), left)
        return Walk(chains, ess, r_hat, float(np.mean(np.diff(chains, axis=1).any(axis=2))))

    def _temper(self, progress: Progress) -> tuple[emcee.State, Floats]:
        """The walkers at the full power of the likelihood, and their chains in that last stage."""
        size = _POINTS_PER_WALKER * self._n_walkers
        unit = qmc.Sobol(self._p, seed=self._rng).random_base2((size - 1).bit_length())
        points, power = self._prior.coordinates(unit), 0.0
        values = self._log_likelihood(points)
        for stage in range(1, _MOST_STAGES + 1):
            wanted = _KEPT_IN_A_STAGE * min(len(points), 2 * self._n_walkers)
            rise = 1 - power if stage == _MOST_STAGES else _largest_rise(values, 1 - power, wanted)
            is_last, power = rise == 1 - power, power + rise
            kept = self._resample(softmax(rise * values))
            points, values, visited = self._settle(points[kept], values[kept], power)
            progress(1)
            if is_last:
                break
        self._is_strict = False
        if not np.array_equal(whole := self._log_likelihood(points), values):
            kept = self._resample(softmax(whole - values))
            points, values, visited = self._settle(points[kept], whole[kept], 1.0)
        return self._state(points, values, 1.0), visited

    def _settle(
        self, points: Floats, values: Floats, power: float
    ) -> tuple[Floats, Floats, Floats]:
        """Move the walkers until their likelihoods stop rising. Also return their last chains.

        With a learned scale of the errors, the posterior contracts all at once at some power.
        """
        visited = points[:, None]
        for _ in range(_MOST_ROUNDS):
            sampler, before = self._sampler(power, visited), values
            end = _run(sampler, self._state(points, values, power), _STEPS_IN_A_ROUND)
            points, values, visited = end.coords, end.blobs, _chains(sampler)
            rises = values - before
            if rises.mean() <= _CLEAR_RISE * rises.std() / np.sqrt(len(rises)):
                break
        return points, values, visited

    def _log_likelihood(self, points: Floats) -> Floats:
        return self._of_values(self._prior.values(points), self._is_strict)

    def _resample(self, weights: Floats) -> np.ndarray:
        """Pick the walkers by systematic resampling, which loses fewer than independent picks."""
        marks = (self._rng.random() + np.arange(self._n_walkers)) / self._n_walkers
        return np.searchsorted(np.cumsum(weights)[:-1], marks)

    def _state(self, points: Floats, log_likelihoods: Floats, power: float) -> emcee.State:
        legacy = np.random.RandomState(self._rng.integers(2**32))
        log_densities = self._prior.log_density(points) + power * log_likelihoods
        return emcee.State(points, log_densities, log_likelihoods, legacy.get_state())

    def _sampler(self, power: float, visited: Floats) -> emcee.EnsembleSampler:
        """A sampler for the likelihood to this power. Its proposal is fitted to `visited`."""

        def log_density(points: Floats) -> Floats:
            """The tempered log posterior, and the log likelihood, which emcee keeps as a blob."""
            of_prior, values = self._prior.log_density(points), np.zeros(len(points))
            if (is_inside := np.isfinite(of_prior)).any():
                values[is_inside] = self._log_likelihood(points[is_inside])
            return np.column_stack([of_prior + power * values, values])

        moves = [
            (emcee.moves.MHMove(MixtureProposal(visited, self._rng)), 0.75),
            (emcee.moves.DEMove(), 0.2),
            (emcee.moves.DEMove(gamma0=0.1), 0.05),  # creeps along thin, curved ridges
        ]
        return emcee.EnsembleSampler(
            self._n_walkers, self._p, log_density, moves=moves, vectorize=True
        )


def _run(sampler: emcee.EnsembleSampler, state: emcee.State, steps: int) -> emcee.State:
    """Run without emcee's check of the start, which would refuse the copies left by resampling."""
    return sampler.run_mcmc(state, steps, skip_initial_state_check=True)


def _chains(sampler: emcee.EnsembleSampler) -> Floats:
    return sampler.get_chain().swapaxes(0, 1)


def _largest_rise(values: Floats, most: float, wanted: float) -> float:
    """The rise in the likelihood's power, up to `most`, that leaves `wanted` effective points."""

    def excess(log_rise: float) -> float:
        return float(1 / np.sum(softmax(np.exp(log_rise) * values) ** 2) - wanted)

    if excess(np.log(most)) >= 0:
        return most
    return float(np.exp(brentq(excess, -600, np.log(most), xtol=1e-3)))
