"""Run inference on a selected model: find the mode, choose a sampler, and run its chains."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from sklearn.utils import Bunch

from .._covariance import SlopeNoise
from .._data.embedding import Embedding
from .._inference.hamiltonian import Hamiltonian, Stride
from .._inference.interface import Chain, Evaluation
from .._inference.metropolis import AdaptiveMetropolis
from .._inference.mode import Mode, ModeSearch, find_mode
from .._inference.multiple_try import MultipleTryIndependence
from .._inference.propagation import correction
from .._inference.target import Draw, Monitor, Target, free_parameters
from .._model.blockwise import coarse, is_split
from .._model.likelihood import Parameters
from .._model.priors import JointPrior, RangePrior
from .._numerics.convergence import convergence
from .._numerics.statistics import TINY
from .._runtime.cluster import active_client
from .._runtime.progress import progress_bar
from .._runtime.threads import n_threads
from .._typing import Floats
from .budget import SamplingBudget, drift, monitored, positions, prediction_error, spent
from .selection.plan import Plan
from .settings import SAMPLERS, Settings
from .sizes import MONITOR_POINTS, PAPER_DRAWS, PAPER_WARMUP, monitored_outputs

_ROWS_FOR_MONITOR = 100_000  # the monitor's points are placed among so many runs at most
_POINTS_PER_UNIFORM = 6  # one in so many of them lies anywhere in the box

# The search for the mode stops once a step promises less than this, in log density.
_POINT_TOLERANCE, _START_TOLERANCE = 1e-5, 0.05  # for a point estimate, and to start chains
# On more rows than this, a smaller gain for each of them changes no prediction.
_LARGE, _TOLERANCE_PER_ROW = 520, 1e-5
_MOST_STEPS, _MOST_ROUGH_STEPS = 150, 30  # the second serves on many rows, or with noisy gradients

_MOST_WEIGHTS = 2**22  # kriging weights that the draws keep; the rest are recomputed if needed
_MOSTLY_ARITHMETIC = 3e7  # flops; in a smaller likelihood, threads would only queue for the GIL
_BYTES_SIDE_BY_SIDE = 2**29  # over all threads, each of which then holds a factor of its own


@dataclass(frozen=True)
class Posterior:
    """Draws by chain (one draw for a point estimate), with their prior and diagnostics.

    `n_warmup` is in the units of the estimator's argument.
    """

    chains: list[list[Draw]]
    range_prior: RangePrior | None
    diagnostics: Bunch
    factor_bytes: float
    mode: Draw
    n_warmup: int

    @property
    def draws(self) -> list[Draw]:
        return [draw for chain in self.chains for draw in chain]

    @property
    def spread(self) -> float:
        """The predictive std at a typical point, as a multiple of that at the mode."""
        means, variances = monitored(self.draws, noisy=True)
        at_mode = monitored([self.mode], noisy=True)[1][0]
        ratios = (variances.mean(axis=0) + means.var(axis=0) + TINY) / (at_mode + TINY)
        return float(np.sqrt(np.median(ratios)))


class Inference:
    """Inference for one process. Call `find_mode` and then `sample`, with the same model."""

    def __init__(self, plan: Plan, settings: Settings, rng: np.random.Generator) -> None:
        self._settings, self._rng, self._samples = settings, rng, settings.inference in SAMPLERS
        monitor = _monitor(plan, settings.embedding, MONITOR_POINTS if self._samples else 1, rng)
        self._monitor = replace(monitor, outputs=monitored_outputs(plan.model.y.shape[1], settings))
        self._n_evaluations = 0

    def find_mode(self, plan: Plan) -> Parameters:
        """Maps stay where selection left them, since optimising on would fit them to the noise."""
        model, settings, covariance = plan.model, self._settings, plan.start.covariance
        parts = [one.name for one in covariance.parts if one not in covariance.maps]
        free = free_parameters(model, settings.inference != "fixed", settings.nugget is None, parts)
        keeps_weights = not (self._samples or model.solver.neighbourhood)
        self._target = Target(model, plan.start, free, self._monitor, keeps_weights)
        self._mode = _find_mode(self._target, plan, settings)
        self._n_evaluations += self._mode.n_evaluations
        return self._mode.best.payload.parameters

    def sample(self, plan: Plan) -> Posterior:
        """Sample from the mode onwards. For a point estimate, the mode is the only draw."""
        target, mode, settings = self._target, self._mode, self._settings
        cost = plan.model.cost(mode.best.payload.parameters.covariance)
        chains, n_warmup = [Chain([mode.best])], 0
        if self._samples:
            budget = SamplingBudget.of(plan, cost.flops, settings)
            target, start = _for_sampling(target, mode.best)
            if plan.tallies and budget.is_exact:  # on more sites, the chains stay near the mode
                target = replace(target, correction=partial(correction, plan.tallies))
                start = target.evaluate(start.x, gradient=True)
            if target.fused is not None:
                budget = budget.for_fused(target.fused.flops)
            chains, n_warmup = _sample(
                target, replace(mode, best=start), settings, budget, self._rng
            )
        draws = [[evaluation.payload for evaluation in chain.draws] for chain in chains]
        n_proposed = sum(chain.n_proposed for chain in chains)
        n_before = plan.n_factorizations + self._n_evaluations + n_warmup
        if self._samples and set(target.free) != set(self._target.free) - {"scales"}:
            n_before += 1  # the chains' start had to be evaluated anew
        n_accepted = sum(chain.n_accepted for chain in chains)
        diagnostics = Bunch(
            **_mixing(target, chains),
            acceptance_rate=n_accepted / n_proposed if n_proposed else np.nan,
            monte_carlo_error=prediction_error(chains),
            drift=drift(chains) if n_proposed else np.nan,
            n_factorizations=n_before + spent(chains),
            n_warmup_factorizations=n_before,
            mode_converged=mode.converged,
            density=max(draw.density for chain in draws for draw in chain),
            jitter=max(draw.jitter for chain in draws for draw in chain),
            flops=cost.flops,
        )
        range_prior = mode.prior.ranges if "ranges" in target.free else None
        if settings.inference == "adaptive_metropolis":
            n_warmup = _discarded_steps(settings)
        return Posterior(draws, range_prior, diagnostics, cost.bytes, mode.best.payload, n_warmup)


def _mixing(target: Target, chains: list[Chain]) -> dict[str, Any]:
    """The diagnostics of mixing: `ess` and `r_hat`, and the same for each part of the covariance.

    A range is measured after the maps and within the kernel, so it counts as no better mixed than
    the slowest parameter of a part.
    """
    ess, r_hat = convergence(positions(chains))
    parts = {one.name: target.slices[one.name] for one in target.base.covariance.named(target.free)}
    in_parts, ranges = np.r_[0:0, *parts.values()], target.slices.get("ranges", slice(0))
    if parts:
        ess[ranges] = np.minimum(ess[ranges], ess[in_parts].min())
        r_hat[ranges] = np.maximum(r_hat[ranges], r_hat[in_parts].max())
    return {
        "ess": np.delete(ess, in_parts),
        "r_hat": np.delete(r_hat, in_parts),
        "part_ess": {name: ess[own] for name, own in parts.items()},
        "part_r_hat": {name: r_hat[own] for name, own in parts.items()},
    }


def _discarded_steps(settings: Settings) -> int:
    """The steps of warm-up in each chain of the paper's sampler."""
    return PAPER_WARMUP if settings.n_warmup is None else settings.n_warmup


def _find_mode(target: Target, plan: Plan, settings: Settings) -> Mode[JointPrior]:
    bound = plan.bound.prior(plan.start.ranges) if "ranges" in target.free else None
    prior = target.prior(bound, settings.nugget_prior)
    if not target.free:
        return Mode(target.evaluate(np.empty(0)), prior, 1, converged=True)
    x, noise = prior.pull_inside(target.start()), plan.model.solver.gradient_noise
    is_point = settings.inference not in SAMPLERS
    is_rough = noise > 0 or len(plan.model.y) > _LARGE
    if is_rough:  # steps cannot resolve less than the gradient's noise
        tolerance = len(x) * noise + _TOLERANCE_PER_ROW * len(plan.model.y)
    else:
        tolerance = _POINT_TOLERANCE if is_point else _START_TOLERANCE
    steps = _MOST_ROUGH_STEPS if is_rough else _MOST_STEPS
    sample = coarse(target.model)
    if sample and is_point:  # a pass over all the rows is expensive
        tolerance = max(tolerance, settings.effort.huge_tolerance_per_row * len(plan.model.y))
    search = ModeSearch(tolerance, steps, is_point, plan.bound.rebound)
    if is_rough and not noise:  # its few steps must also serve on a long, flat ridge
        search = replace(search, shortest_secant=tolerance)
    if sample:
        x = _approach_mode(replace(target, model=sample), prior, x, search, settings.verbose)
    with progress_bar(settings.verbose, "mode", total=search.max_evaluations + 1) as progress:
        first = target.evaluate(x, gradient=True)
        progress(1)
        mode = find_mode(target, prior, first, search, progress)
    return replace(mode, n_evaluations=mode.n_evaluations + 1)


def _approach_mode(
    target: Target, prior: JointPrior, x: Floats, search: ModeSearch[JointPrior], verbose: int
) -> Floats:
    """On very many rows, go most of the way to the mode on the `target` of a sample of them."""
    estimate = replace(target, monitor=None)
    with progress_bar(verbose, "towards the mode", total=search.max_evaluations) as progress:
        first = estimate(x, gradient=True)
        if not np.isfinite(first.value):  # the sample may not determine a flat mean
            return x
        return find_mode(estimate, prior, first, search, progress).best.x


def _sample(
    target: Target,
    mode: Mode[JointPrior],
    settings: Settings,
    budget: SamplingBudget,
    rng: np.random.Generator,
) -> tuple[list[Chain], int]:
    """Run the chains. Also return the number of evaluations that warm-up took."""
    start, n_chains, verbose = mode.best, settings.n_chains, settings.verbose
    prior = target.prior(mode.prior.ranges, settings.nugget_prior)
    # A likelihood that is spread over the cluster leaves no worker for a second one.
    n_jobs = 1 if active_client() and is_split(target.model) else settings.n_jobs
    arguments = (target, prior, start, n_chains, n_jobs, rng)

    further = budget.further_draws
    sampler: AdaptiveMetropolis | Hamiltonian | MultipleTryIndependence
    if settings.inference == "adaptive_metropolis":
        sampler, first_draws = AdaptiveMetropolis(*arguments), PAPER_DRAWS
        steps = _discarded_steps(settings)
        with progress_bar(verbose, "warm-up", steps * n_chains) as progress:
            sampler.warm_up(steps, progress)
    elif _needs_trajectories(target, budget) or budget.suits_trajectories:
        nugget = target.slices.get("nugget")
        stride = Stride(budget.n_leaps, (nugget.start, settings.nugget_prior) if nugget else None)
        sampler, first_draws = Hamiltonian(*arguments, stride), budget.first_trajectories()
        steps, further = budget.warm_up_trajectories(), budget.further_trajectories
        with progress_bar(verbose, "warm-up", steps * n_chains) as progress:
            sampler.warm_up(steps, progress)
    else:
        sampler = MultipleTryIndependence(
            *arguments, _can_go_side_by_side(target), is_dear=budget.is_dear
        )
        most, noise = budget.most_warm_up(len(start.x)), target.model.solver.gradient_noise
        with progress_bar(verbose, "warm-up", most) as progress:
            sampler.warm_up(settings.n_warmup or 0, most, noise, progress, budget.is_sparing)
        budget = budget.after_warm_up(most - sampler.n_warmup_evaluations)
        first_draws = budget.first_draws(sampler.likelihoods_for_a_draw)
        further = budget.further_draws

    n_rounds = settings.effort.n_rounds if isinstance(sampler, MultipleTryIndependence) else 1
    each = -(-(settings.n_draws or 0) // n_rounds)
    size = each or first_draws
    while size:
        n_weights = (len(sampler.chains[0].draws) + size) * n_chains * target.model.y.size
        keeps_weights = budget.is_exact and n_weights <= _MOST_WEIGHTS
        sampler.likelihood = replace(target, keeps_weights=keeps_weights)
        with progress_bar(verbose, "draws", size * n_chains) as progress:
            sampler.sample(size, progress)
        done = len(sampler.chains[0].draws)
        size = min(each, settings.n_draws - done) if settings.n_draws else further(sampler.chains)
        if isinstance(sampler, MultipleTryIndependence) and budget.is_cheap(sampler.chains):
            sampler.unstick()
    return sampler.chains, sampler.n_warmup_evaluations


def _needs_trajectories(target: Target, budget: SamplingBudget) -> bool:
    """A surrogate cannot follow a map, nor any other part until many runs pin it down."""
    covariance = target.base.covariance
    parts = covariance.named(target.free)
    return any(one in covariance.maps or not budget.is_dear for one in parts)


def _can_go_side_by_side(target: Target) -> bool:
    """Whether each thread should evaluate a likelihood of its own, and not a share of one."""
    model = target.model
    if is_split(model) or not (model.solver.neighbourhood or model.solver.name == "dense"):
        return False
    cost = model.cost(target.base.covariance)
    return cost.flops > _MOSTLY_ARITHMETIC and cost.bytes * n_threads() < _BYTES_SIDE_BY_SIDE


def _for_sampling(target: Target, best: Evaluation) -> tuple[Target, Evaluation]:
    """Turn the target of the mode's search into that of the chains, and return their start too.

    The coefficients' variances, which come last in x, and the slopes' noise are fixed at their
    mode. All the other parts of the covariance are freed.
    """
    base = target.unpack(best.x)
    free = tuple(name for name in target.free if name != "scales")
    every = dict.fromkeys([*base.covariance.names, *free])
    target = replace(target, base=base, free=tuple(k for k in every if k != SlopeNoise.name))
    if target.free != free:
        return target, target.evaluate(target.start(), gradient=True)
    p = len(target.start())
    return target, replace(
        best, x=best.x[:p], gradient=best.gradient[:p], information=best.information[:p, :p]
    )


def _monitor(plan: Plan, embedding: Embedding, size: int, rng: np.random.Generator) -> Monitor:
    """Choose the points at which every draw predicts, for diagnostics and for thinning.

    They resemble new rows: most lie among the neighbours of a run, and a few anywhere in the box.
    """
    X = plan.model.runs.without_slopes.X[:_ROWS_FOR_MONITOR]
    anchors = X[rng.integers(len(X), size=size)]
    neighbours = X[KDTree(X).query(anchors, k=[min(len(X), 2 * X.shape[1] + 1)])[1][:, 0]]
    points = np.clip(anchors + rng.uniform(-1, 1, anchors.shape) * (neighbours - anchors), 0, 1)
    n_uniform = size // _POINTS_PER_UNIFORM
    points[:n_uniform] = rng.random((n_uniform, X.shape[1])) * X.max(axis=0)
    points = np.where(embedding.is_discrete, anchors, points)
    index = plan.model.solver.index(plan.start.ranges, quick=True)
    noise = plan.tallies.least_noise if plan.tallies else 0.0
    return Monitor(points, plan.mean.basis(points), index, noise=noise)
