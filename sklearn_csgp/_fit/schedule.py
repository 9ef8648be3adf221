"""Run the inference that the settings ask for on a selected model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from sklearn.utils import Bunch

from .._inference.diagnostics import convergence, monte_carlo_error
from .._inference.interface import Chain, Evaluation
from .._inference.metropolis import AdaptiveMetropolis
from .._inference.mode import Mode, Search, find_mode
from .._inference.multiple_try import DelayedAcceptance
from .._model.priors import RangePrior
from .._model.target import Draw, Monitor, Target, free_parameters
from .._model.terms import regression_terms
from .._predict.thinning import standardise
from .._selection.plan import Plan
from .._utils.progress import progress_bar
from .._utils.typing import Floats
from .settings import SAMPLERS, Settings

ACCEPTABLE_ERROR = 0.1  # Monte Carlo error, as a share of the predictive std
_LONG_CHAIN = 400
_MOST_AUTO_DRAWS = 3000
_PAPER_WARMUP, _PAPER_DRAWS = 500, 2500
_SPARE_FLOPS = 2e11  # what a small problem may spend beyond the least it needs
_OVERHEAD_PER_ROW = 5e5  # bookkeeping, in the arithmetic that BLAS does meanwhile


@dataclass(frozen=True)
class Posterior:
    """Draws by chain (one draw for a point estimate), with their prior and diagnostics."""

    chains: list[list[Draw]]
    range_prior: RangePrior | None
    diagnostics: Bunch
    factor_bytes: float

    @property
    def draws(self) -> list[Draw]:
        return [draw for chain in self.chains for draw in chain]


def infer(plan: Plan, settings: Settings, rng: np.random.Generator) -> Posterior:
    """Find the mode, and sample around it unless a point estimate is asked for."""
    model, samples = plan.model, settings.inference in SAMPLERS
    free = free_parameters(model, settings.inference != "fixed", settings.nugget is None)
    target = Target(model, plan.start, free, _monitor(plan, 96 if samples else 1, rng))
    mode = _find_mode(target, plan, settings)

    cost = model.cost(mode.best.payload.parameters.ranges)

    chains, n_warmup = [Chain([mode.best])], 0
    if samples:
        affordable = int(_SPARE_FLOPS / (cost.flops + _OVERHEAD_PER_ROW * len(model.y)))
        chains, n_warmup = _sample(target, mode, settings, affordable, rng)
    draws = [[evaluation.payload for evaluation in chain.draws] for chain in chains]
    sampled = np.array([[evaluation.x for evaluation in chain.draws] for chain in chains])
    ess, r_hat = convergence(sampled)
    n_proposed = sum(chain.n_proposed for chain in chains)
    n_sampling = sum(chain.n_evaluations for chain in chains)
    n_before = plan.n_factorizations + mode.n_evaluations + n_warmup
    diagnostics = Bunch(
        ess=ess,
        r_hat=r_hat,
        acceptance_rate=sum(c.n_accepted for c in chains) / n_proposed if n_proposed else np.nan,
        monte_carlo_error=_prediction_error(chains),
        n_factorizations=n_before + n_sampling,
        n_warmup_factorizations=n_before,
        mode_converged=mode.converged,
        density=max(draw.density for chain in draws for draw in chain),
        jitter=max(draw.jitter for chain in draws for draw in chain),
        flops=cost.flops,
    )
    return Posterior(
        draws, mode.prior.ranges if "ranges" in free else None, diagnostics, cost.bytes
    )


def monitored(draws: list[Draw]) -> tuple[Floats, Floats]:
    """Conditional means and variances at the monitored points, a row for each draw."""
    return np.array([d.mean.ravel() for d in draws]), np.array([d.spread.ravel() for d in draws])


def _find_mode(target: Target, plan: Plan, settings: Settings) -> Mode:
    prior = target.prior(plan.budget.prior(plan.start.ranges) if "ranges" in target.free else None)
    if not target.free:
        return Mode(target.evaluate(np.empty(0)), prior, 1, converged=True)
    x, n = prior.pull_inside(target.start()), len(plan.model.y)
    reml, noise = settings.inference not in SAMPLERS, plan.model.solver.gradient_noise
    # Steps cannot resolve less than the gradient's noise, nor matter below 1e-5 a row.
    tolerance = len(x) * noise + 1e-5 * n if noise else 1e-5 if reml else 0.05
    search = Search(tolerance, 30 if noise else 150, reml, plan.budget.rebound)
    with progress_bar(settings.verbose, "mode", total=search.max_evaluations + 1) as progress:
        first = target.evaluate(x, gradient=True)
        progress(1)
        mode = find_mode(target, prior, first, search, progress)
    return replace(mode, n_evaluations=mode.n_evaluations + 1)


def _sample(
    target: Target, mode: Mode, settings: Settings, affordable: int, rng: np.random.Generator
) -> tuple[list[Chain], int]:
    """The chains, and the evaluations spent on warming them up."""
    # The coefficients' variances stay at their mode.
    free = tuple(name for name in target.free if name != "scales")
    target = replace(target, base=target.unpack(mode.best.x), free=free)
    p, best = len(target.start()), mode.best
    start = Evaluation(
        best.x[:p], best.value, best.gradient[:p], best.information[:p, :p], best.payload
    )
    n_chains, verbose = settings.n_chains, settings.verbose
    arguments = (target, target.prior(mode.prior.ranges), start, n_chains, settings.n_jobs, rng)

    sampler: AdaptiveMetropolis | DelayedAcceptance
    if settings.inference == "adaptive_metropolis":
        sampler, least_draws = AdaptiveMetropolis(*arguments), _PAPER_DRAWS
        steps = _PAPER_WARMUP if settings.n_warmup is None else settings.n_warmup
        with progress_bar(verbose, "warm-up", steps * n_chains) as progress:
            sampler.warm_up(steps, progress)
    else:
        sampler = DelayedAcceptance(*arguments)
        least_draws = max(8, int(np.clip(affordable, 16, 100)) // n_chains)
        # Asking for draws, or for chains to compare, shows an interest in the ranges themselves.
        wanted = (settings.n_draws or 0) * n_chains or affordable * (n_chains > 1)
        worth = max(min(affordable // 2, 12 * p, 60), min(wanted // 2, 50 * p))
        most = max(5, worth) if settings.n_warmup is None else settings.n_warmup
        with progress_bar(verbose, "warm-up", most) as progress:
            noise = target.model.solver.gradient_noise
            sampler.warm_up(settings.n_warmup or 0, most, noise, progress)

    size = settings.n_draws or least_draws
    while size:
        with progress_bar(verbose, "draws", size * n_chains) as progress:
            sampler.sample(size, progress)
        done = len(sampler.chains[0].draws)
        moves = sum(chain.n_accepted for chain in sampler.chains)
        # A posterior of many modes, as when there is only noise to fit, averages out slowly.
        is_long = sum(chain.n_evaluations for chain in sampler.chains) >= _LONG_CHAIN
        goal = ACCEPTABLE_ERROR if is_long else ACCEPTABLE_ERROR / 2
        settled = moves >= 6 and _prediction_error(sampler.chains) <= goal
        size = 0 if settings.n_draws or settled or done >= _MOST_AUTO_DRAWS else done // 2
    return sampler.chains, sampler.n_warmup_evaluations


def _prediction_error(chains: list[Chain]) -> float:
    """The Monte Carlo error of the predictive mean or std, whichever is larger, in stds."""
    draws = [evaluation.payload for chain in chains for evaluation in chain.draws]
    return max(monte_carlo_error(part) for part in standardise(*monitored(draws)))


def _monitor(plan: Plan, size: int, rng: np.random.Generator) -> Monitor:
    """Points like new rows: most lie among the neighbours of a row, a few anywhere in the box."""
    X = plan.model.solver.X
    anchors = X[rng.integers(len(X), size=size)]
    neighbours = X[KDTree(X).query(anchors, k=[min(len(X), 2 * X.shape[1] + 1)])[1][:, 0]]
    points = np.clip(anchors + rng.uniform(-1, 1, anchors.shape) * (neighbours - anchors), 0, 1)
    points[: size // 6] = rng.random((size // 6, X.shape[1])) * X.max(axis=0)
    terms = regression_terms(plan.mean.features, plan.mean.projection, points)
    return Monitor(points, terms, plan.model.solver.linker(plan.start.ranges))
