"""How long the chains run: what a likelihood costs, and when the draws are enough."""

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
_ROUGH_ERROR = 0.15  # likewise, where draws are dear; it adds about 1% to the CRPS
HARMFUL_ERROR = 0.25  # likewise; a mean this far off costs 1% of coverage
_ROUNDING = 1e-16  # a variance, beside that of y, within which the draws of an exact fit may differ
_AMPLE_ESS = 100  # beyond it, what error remains in a long chain comes from rare, wide draws
_USABLE_ESS = 50  # enough for a rough interval of each parameter
_GOOD_R_HAT = 1.03  # what several chains wait for

# The bookkeeping for each row, in the arithmetic that BLAS does meanwhile.
_IF_EXACT, _WITH_NEIGHBOURS = 5e5, 4e4
_MOVING_A_TERM = 1000  # likewise, for each of its entries
# In the patience, the rows count within these limits: a few seconds are never long, and ten minutes
# always are.
_PATIENT_ROWS = (16_000, 500_000)
_PATIENT_WARMUP_SHARE = 4  # each needs a gradient, so a quarter as many take nearly as long
_LIKELIHOODS_PER_GRADIENT = 2.5  # in time, with neighbours

_FEWEST_WARMUP, _MOST_ROUTINE_WARMUP = 5, 60
_ROUTINE_WARMUP_EACH, _THOROUGH_WARMUP_EACH = 12, 50  # likelihoods for each parameter
_FIRST_DRAWS = (16, 100)  # over all chains: as many as are affordable, within these
_FIRST_OF_FEW = 64  # draws; with some rejected, fewer could hardly reach the usable ESS
_STEPS_TO_DOUBLE = 8  # a chain that is checked so often overshoots its goal by little
_FUSED_FLOPS = 2.5e9  # for a compiled chain: about what the rest of a small fit takes
_MOST_LEAPS = 10
_FEWEST_MOVES = 6  # with fewer, the Monte Carlo error is itself unknown
_LONG_CHAIN = 400  # likelihoods, after which the whole of _ACCEPTABLE_ERROR is allowed
_CHEAP_SHARE, _MOST_CHEAP = 4, 800  # a quarter of the affordable likelihoods, up to so many
_MOST_AUTO_DRAWS = 3000


@dataclass(frozen=True)
class SamplingBudget:
    """In likelihoods. The `affordable` ones take no noticeable time, and `patience` is how many
    may go to the parameters' own convergence.
    """

    settings: Settings
    affordable: int
    patience: int
    is_exact: bool
    fused: int | None = None  # the gradients that take no noticeable time, if they are compiled

    @classmethod
    def of(cls, plan: Plan, flops: float, settings: Settings) -> "SamplingBudget":
        """For a plan whose likelihood takes these flops."""
        solver, (n, q) = plan.model.solver, plan.model.terms.shape
        if solver.neighbourhood is None:
            affordable = int(settings.effort.spare_flops / (flops + _IF_EXACT * n))
            return cls(settings, affordable, settings.effort.patience, is_exact=True)
        each = flops + _WITH_NEIGHBOURS * n
        plain_row = flops_per_site(plan.start.covariance, solver.neighbourhood.in_fit)
        plain_row += _WITH_NEIGHBOURS
        share = np.clip(n, *_PATIENT_ROWS) * plain_row / (each + _MOVING_A_TERM * n * (q - 1))
        return cls(
            settings, int(SPARE_FLOPS / each), round(PATIENCE * min(share, 1)), is_exact=False
        )

    def for_fused(self, flops: float) -> "SamplingBudget":
        """For a `FusedLikelihood` whose gradient takes these."""
        return replace(self, fused=max(1, int(_FUSED_FLOPS / flops)))

    @property
    def n_leaps(self) -> int:
        """In a trajectory. A cheap one goes further, since keeping its end takes time too."""
        return int(np.clip((self.fused or 0) // _FIRST_DRAWS[1], LEAPS, _MOST_LEAPS))

    @property
    def suits_trajectories(self) -> bool:
        """Whether a whole chain of them takes less time than teaching a surrogate would.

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
        """Whether this is a lone automatic chain, for which every dear likelihood counts."""
        if not self.is_dear or self.settings.n_chains > 1:
            return False
        return not self.settings.n_draws and self.settings.n_warmup is None

    def after_warm_up(self, n_spared: int) -> "SamplingBudget":
        """The time of the gradients that a sparing warm-up did not need may go to the draws."""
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
        """In each chain."""
        affordable = self.affordable // (likelihoods_each if self.fused else 1)
        n_draws = self._in_each_chain(max(affordable, self.patience // likelihoods_each))
        return min(n_draws, _FIRST_OF_FEW) if self.is_sparing else n_draws

    def first_trajectories(self) -> int:
        """As `first_draws`, for a sampler in which each takes `LEAPS` gradients."""
        gradients = self.fused or max(self.affordable, self.patience) // 4
        return self._in_each_chain(gradients // self.n_leaps)

    def _in_each_chain(self, n_draws: int) -> int:
        total = int(np.clip(n_draws, *_FIRST_DRAWS))
        return max(FEWEST_DRAWS, total // self.settings.n_chains)

    def further_trajectories(self, chains: list[Chain]) -> int:
        """As `further_draws`. A lone chain waits for the predictions to settle, and twice as long
        for parameters that are stuck.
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
        """In each chain."""
        if (given := self.settings.n_warmup) is not None:
            return given // (self.n_leaps * self.settings.n_chains)
        return max(FEWEST_DRAWS, (self.settings.n_draws or self.first_trajectories()) // 3)

    def is_cheap(self, chains: list[Chain]) -> bool:
        """Whether they have so far taken little time, or were asked for in order to be compared."""
        if len(chains) > 1:
            return spent(chains) < int(np.clip(self.affordable, _MOST_CHEAP, _MOST_AUTO_DRAWS))
        return spent(chains) < min(self.affordable // _CHEAP_SHARE, _MOST_CHEAP)

    def further_draws(self, chains: list[Chain]) -> int:
        """Half as many again, until the predictions and the parameters have settled.

        The parameters get no more than the patience. While the chains are cheap, they also go on
        until they agree, and the function's own std has settled too. A sparing chain that lacks
        only the parameters' convergence goes on in smaller steps.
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
    return np.array([[evaluation.x for evaluation in chain.draws] for chain in chains])


def prediction_error(chains: list[Chain], noisy: bool = True) -> float:
    """The Monte Carlo error of the predictive mean or std, whichever is larger, in stds."""
    return max(map(monte_carlo_error, _effects(chains, noisy)))


def drift(chains: list[Chain]) -> float:
    """How far the predictions of a half of a chain lie from those of all, in stds.

    Batch means take a slow chain for a precise one. Of a chain that hardly moved, nothing is known,
    unless the mean alone fits the runs.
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
    """Each draw's on the predictive mean and on the std, in stds."""
    draws = [evaluation.payload for chain in chains for evaluation in chain.draws]
    means, variances = monitored(draws, noisy)
    return standardise(means, variances + _ROUNDING)


def monitored(draws: list[Draw], noisy: bool) -> tuple[Floats, Floats]:
    """Conditional means and variances at the monitored points, a row for each draw."""
    variances = [(d.spread + noisy * d.noise).ravel() for d in draws]
    return np.array([d.mean.ravel() for d in draws]), np.array(variances)
