"""Decide how long the chains run: what a likelihood costs, and when there are enough draws.

Time is counted in evaluations of the likelihood, or "likelihoods" for short.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._inference.hamiltonian import LEAPS
from .._inference.interface import Chain
from .._inference.target import Draw
from .._linalg.vecchia.solver import flops_per_site
from .._numerics.convergence import (
    FEWEST_DRAWS,
    HIGHEST_R_HAT,
    STUCK_R_HAT,
    convergence,
    monte_carlo_error,
)
from .._typing import Floats
from .selection.plan import Plan
from .settings import PATIENCE, SPARE_FLOPS, Settings
from .thinning import standardise

_ACCEPTABLE_ERROR = 0.1  # Monte Carlo error, as a share of the predictive std
_ROUGH_ERROR = 0.15  # the same, allowed in a Hamiltonian chain; it adds about 1% to the CRPS
HARMFUL_ERROR = 0.25  # the same, which draws a warning; a mean this far off costs 1% of coverage
_ROUNDING = 1e-16  # a variance, relative to y's, by which the draws of an exact fit may differ
_AMPLE_ESS = 100  # beyond it, what error remains in a long chain comes from rare, wide draws
_USABLE_ESS = 50  # enough for a rough interval of each parameter
_GOOD_R_HAT = 1.03  # what several chains wait for

# The overhead of a likelihood, as the flops that BLAS would do in that time.
_ROW_IF_EXACT, _ROW_WITH_NEIGHBOURS = 5e5, 4e4  # for each row
_ENTRY_OF_A_TERM = 1000  # for each row of each further term of the mean
# The patience is timed as if the number of rows were within these limits, since a few seconds are
# never long, and ten minutes always are.
_PATIENT_ROWS = (16_000, 500_000)
_PATIENT_WARMUP_SHARE = 4  # warm-up needs gradients, so a quarter as many take nearly as long
_LIKELIHOODS_PER_GRADIENT = 2.5  # in time, with neighbours
_LIKELIHOODS_PER_LEAP = 4  # what one leapfrog step counts as, unless it is fused

_FEWEST_WARMUP, _MOST_ROUTINE_WARMUP = 5, 60  # likelihoods
_ROUTINE_WARMUP_EACH, _THOROUGH_WARMUP_EACH = 12, 50  # likelihoods for each parameter
_DRAWS_PER_WARMUP = 3  # a Hamiltonian chain makes one trajectory of warm-up for so many draws
_FIRST_DRAWS = (16, 100)  # over all chains: as many as are affordable, within these limits
_FIRST_IF_SPARING = 64  # draws; with some rejected, fewer could hardly reach the usable ESS
_STEPS_TO_DOUBLE = 8  # a chain that is checked so often overshoots its goal by little
_FUSED_FLOPS = 2.5e9  # for a compiled chain: about what the rest of a small fit takes
_MOST_LEAPS = 10  # leapfrog steps in a trajectory
_FEWEST_MOVES = 6  # accepted proposals; with fewer, the Monte Carlo error is itself unknown
_LONG_CHAIN = 400  # likelihoods, after which the whole of _ACCEPTABLE_ERROR is allowed
# A lone chain is cheap until it has used a quarter of the affordable likelihoods, or so many.
_CHEAP_SHARE, _MOST_CHEAP = 4, 800
_MOST_AUTO_DRAWS = 3000


@dataclass(frozen=True)
class SamplingBudget:
    """How many likelihoods the sampling of one process may use."""

    settings: Settings
    affordable: int  # so many take no noticeable time
    patience: int  # so many may go to the convergence of the parameters, not just the predictions
    is_exact: bool  # False with Vecchia's approximation
    fused: int | None = None  # with a `FusedLikelihood`: the gradients that take no noticeable time

    @classmethod
    def of(cls, plan: Plan, flops: float, settings: Settings) -> "SamplingBudget":
        """For a plan whose likelihood takes these flops."""
        solver, (n, q) = plan.model.solver, plan.model.terms.shape
        if solver.neighbourhood is None:
            affordable = int(settings.effort.spare_flops / (flops + _ROW_IF_EXACT * n))
            return cls(settings, affordable, settings.effort.patience, is_exact=True)
        each = flops + _ROW_WITH_NEIGHBOURS * n
        plain_row = flops_per_site(plan.start.covariance, solver.neighbourhood.in_fit)
        plain_row += _ROW_WITH_NEIGHBOURS
        share = np.clip(n, *_PATIENT_ROWS) * plain_row / (each + _ENTRY_OF_A_TERM * n * (q - 1))
        return cls(
            settings, int(SPARE_FLOPS / each), round(PATIENCE * min(share, 1)), is_exact=False
        )

    def for_fused(self, flops: float) -> "SamplingBudget":
        """The budget with a `FusedLikelihood`, whose gradient takes these flops."""
        return replace(self, fused=max(1, int(_FUSED_FLOPS / flops)))

    @property
    def n_leaps(self) -> int:
        """Leapfrog steps in a trajectory. Cheap ones go further, as keeping a draw takes time."""
        return int(np.clip((self.fused or 0) // _FIRST_DRAWS[1], LEAPS, _MOST_LEAPS))

    @property
    def suits_trajectories(self) -> bool:
        """Whether a whole Hamiltonian chain takes less time than training a surrogate would.

        The surrogate's draws are nearly independent, which is worth its time to someone who asks
        for draws or for chains to compare, or who gives the paper's model.
        """
        settings = self.settings
        if settings.n_draws or settings.n_chains > 1 or settings.effort.insists_on_surrogate:
            return False
        return (self.fused or 0) >= LEAPS * _FIRST_DRAWS[1]

    @property
    def is_dear(self) -> bool:
        """Whether even a short chain takes noticeable time."""
        return not self.is_exact or self.affordable < _FIRST_DRAWS[1] <= self.patience

    @property
    def is_sparing(self) -> bool:
        """Whether this is a lone automatic chain whose likelihoods are too expensive to waste."""
        if not self.is_dear or self.settings.n_chains > 1:
            return False
        return not self.settings.n_draws and self.settings.n_warmup is None

    def after_warm_up(self, n_spared: int) -> "SamplingBudget":
        """Give the draws the time of the `n_spared` gradients that a sparing warm-up left."""
        extra = int(_LIKELIHOODS_PER_GRADIENT * n_spared) if self.is_sparing else 0
        return replace(self, patience=self.patience + extra)

    def most_warm_up(self, n_parameters: int) -> int:
        """How many likelihoods may go to training the proposals."""
        settings = self.settings
        if settings.n_warmup is not None:
            return settings.n_warmup
        spare = max(self.affordable // 2, self.patience // _PATIENT_WARMUP_SHARE)
        routine = min(spare, _ROUTINE_WARMUP_EACH * n_parameters, _MOST_ROUTINE_WARMUP)
        # Asking for draws, or for chains to compare, shows an interest in the ranges themselves.
        if settings.n_draws:
            wanted = settings.n_draws * settings.n_chains
        else:
            wanted = max(self.affordable, _AMPLE_ESS) if settings.n_chains > 1 else 0
        thorough = min(wanted // 2, _THOROUGH_WARMUP_EACH * n_parameters)
        return max(_FEWEST_WARMUP, routine, thorough)

    def first_draws(self, likelihoods_each: int) -> int:
        """How many draws each multiple-try chain makes before it is first checked."""
        affordable = self.affordable // (likelihoods_each if self.fused else 1)
        n_draws = self._in_each_chain(max(affordable, self.patience // likelihoods_each))
        return min(n_draws, _FIRST_IF_SPARING) if self.is_sparing else n_draws

    def first_trajectories(self) -> int:
        """How many draws each Hamiltonian chain makes before it is first checked."""
        gradients = self.fused or max(self.affordable, self.patience) // _LIKELIHOODS_PER_LEAP
        return self._in_each_chain(gradients // self.n_leaps)

    def _in_each_chain(self, n_draws: int) -> int:
        total = int(np.clip(n_draws, *_FIRST_DRAWS))
        return max(FEWEST_DRAWS, total // self.settings.n_chains)

    def further_trajectories(self, chains: list[Chain]) -> int:
        """How many more draws each Hamiltonian chain needs, or 0 to stop.

        A lone chain waits for the predictions to settle, and twice as long if a parameter is stuck.
        """
        if len(chains) > 1:
            each = [replace(one, n_evaluations=one.n_evaluations // self.n_leaps) for one in chains]
            return self.further_draws(each)
        most = (prediction_error(chains) > _ROUGH_ERROR) * (self.fused or self.affordable)
        if drift(chains) > HARMFUL_ERROR:
            most = max(self.fused or 0, self.affordable)
        if convergence(positions(chains))[1].max() > STUCK_R_HAT:
            most = max(most, 2 * self.affordable)
        return len(chains[0].draws) // 2 * (spent(chains) < most)

    def warm_up_trajectories(self) -> int:
        """How many trajectories each Hamiltonian chain discards."""
        if (given := self.settings.n_warmup) is not None:
            return given // (self.n_leaps * self.settings.n_chains)
        n_draws = self.settings.n_draws or self.first_trajectories()
        return max(FEWEST_DRAWS, n_draws // _DRAWS_PER_WARMUP)

    def is_cheap(self, chains: list[Chain]) -> bool:
        """Whether the chains have so far taken little time. Several are allowed more than one."""
        if len(chains) > 1:
            return spent(chains) < int(np.clip(self.affordable, _MOST_CHEAP, _MOST_AUTO_DRAWS))
        return spent(chains) < min(self.affordable // _CHEAP_SHARE, _MOST_CHEAP)

    def further_draws(self, chains: list[Chain]) -> int:
        """How many more draws each chain needs, or 0 to stop.

        A chain grows by half until the predictions and the parameters have settled, but the
        parameters get no more than the patience. While the chains are cheap, they also go on until
        they agree, and the function's own std has settled too. A sparing chain that lacks only the
        parameters' convergence goes on in smaller steps.
        """
        done, used = len(chains[0].draws), spent(chains)
        ess, r_hat = convergence(positions(chains))
        # An approximate likelihood is not worth a long wait for the last of the precision.
        is_long = used >= (_LONG_CHAIN if self.is_exact else min(_LONG_CHAIN, self.affordable))
        # A posterior of many modes, as when there is only noise to fit, averages out slowly.
        goal = _ACCEPTABLE_ERROR if is_long else _ACCEPTABLE_ERROR / 2
        has_settled = prediction_error(chains) <= goal or (is_long and ess.min() >= _AMPLE_ESS)
        has_settled &= sum(chain.n_accepted for chain in chains) >= _FEWEST_MOVES
        has_converged = ess.min() >= _USABLE_ESS and r_hat.max() <= HIGHEST_R_HAT
        if not self.is_sparing and used + used // 2 <= self.patience:
            has_settled &= has_converged
        if self.is_cheap(chains):
            has_settled &= r_hat.max() <= (HIGHEST_R_HAT if len(chains) == 1 else _GOOD_R_HAT)
            has_settled &= len(chains) == 1 or ess.min() >= _AMPLE_ESS
            has_settled &= prediction_error(chains, noisy=False) <= _ACCEPTABLE_ERROR
        if self.is_sparing and has_settled and not has_converged:
            return max(0, min(done // _STEPS_TO_DOUBLE, (self.patience - used) * done // used))
        most = _MOST_AUTO_DRAWS
        if self.settings.effort.limits_draws and len(chains) == 1:
            most = min(most, max(self.affordable, self.patience, _FIRST_DRAWS[0]))
        return 0 if has_settled or max(done, used) >= most else done // 2


def spent(chains: list[Chain]) -> int:
    return sum(chain.n_evaluations for chain in chains)


def positions(chains: list[Chain]) -> Floats:
    """The sampled parameters, as (chain, draw, parameter)."""
    return np.array([[evaluation.x for evaluation in chain.draws] for chain in chains])


def prediction_error(chains: list[Chain], noisy: bool = True) -> float:
    """The Monte Carlo error of the predictive mean or std, whichever is larger, in stds."""
    return max(map(monte_carlo_error, _effects(chains, noisy)))


def drift(chains: list[Chain]) -> float:
    """How far the predictions of each half of a chain lie from those of all the draws, in stds.

    This shows slow mixing, which batch means mistake for precision. It is infinite if the chains
    hardly moved, unless the mean alone fits the runs.
    """
    is_exact = monitored([chains[0].draws[0].payload], noisy=True)[1].max() < _ROUNDING
    if sum(chain.n_accepted for chain in chains) < _FEWEST_MOVES and not is_exact:
        return np.inf
    halves = (
        [half.mean(axis=0) for half in np.array_split(part, 2 * len(chains))]
        for part in _effects(chains, noisy=True)
    )
    return float(np.sqrt(max(np.var(each, axis=0).mean() for each in halves)))


def _effects(chains: list[Chain], noisy: bool) -> tuple[Floats, Floats]:
    """Each draw's effects on the predictive mean and on the predictive std, in stds."""
    draws = [evaluation.payload for chain in chains for evaluation in chain.draws]
    means, variances = monitored(draws, noisy)
    return standardise(means, variances + _ROUNDING)


def monitored(draws: list[Draw], noisy: bool) -> tuple[Floats, Floats]:
    """Conditional means and variances at the monitored points, a row for each draw."""
    variances = [(d.spread + noisy * d.noise).ravel() for d in draws]
    return np.array([d.mean.ravel() for d in draws]), np.array(variances)
