"""Run the inference that the settings ask for on a selected model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from sklearn.utils import Bunch

from .._inference.diagnostics import HIGHEST_R_HAT, convergence, monte_carlo_error
from .._inference.interface import Chain, Evaluation
from .._inference.metropolis import AdaptiveMetropolis
from .._inference.mode import Mode, Search, find_mode
from .._inference.multiple_try import MultipleTryIndependence
from .._model.priors import JointPrior, RangePrior
from .._model.split import is_split
from .._model.target import Draw, Monitor, Target, free_parameters
from .._model.terms import regression_terms
from .._predict.thinning import standardise
from .._selection.plan import Plan
from .._utils.cluster import active_client
from .._utils.memory import require_memory
from .._utils.progress import progress_bar
from .._utils.typing import Floats
from .settings import SAMPLERS, Settings

_ACCEPTABLE_ERROR = 0.1  # Monte Carlo error, as a share of the predictive std
_AMPLE_ESS = 100  # beyond it, what error remains in a long chain comes from rare, wide draws
_GOOD_R_HAT = 1.03  # what several chains wait for
_MONITOR_POINTS, _ROWS_FOR_MONITOR = 96, 100_000

# The search for the mode stops once a step promises less than this, in log density.
_POINT_TOLERANCE, _START_TOLERANCE = 1e-5, 0.05  # for a point estimate, and to start chains
# On more rows than this, a smaller gain for each of them changes no prediction.
_LARGE, _TOLERANCE_PER_ROW = 520, 1e-5
_MOST_STEPS, _MOST_ROUGH_STEPS = 150, 30

# The flops that a problem may spend beyond the least it needs, and the bookkeeping for each row,
# in the arithmetic that BLAS does meanwhile.
_IF_EXACT, _WITH_NEIGHBOURS = (2e11, 5e5), (5e10, 4e4)
_PAPER_WARMUP, _PAPER_DRAWS = 500, 2500
_FEWEST_WARMUP, _MOST_ROUTINE_WARMUP = 5, 60
_ROUTINE_WARMUP_EACH, _THOROUGH_WARMUP_EACH = 12, 50  # likelihoods for each parameter
_FIRST_DRAWS = (16, 100)  # over all chains: as many as are affordable, within these
_FEWEST_IN_A_CHAIN = 8  # the diagnostics need this many
_FEWEST_MOVES = 6  # with fewer, the Monte Carlo error is itself unknown
_LONG_CHAIN = 400  # likelihoods, after which the whole of _ACCEPTABLE_ERROR is allowed
_CHEAP_SHARE, _MOST_CHEAP = 4, 800  # a quarter of the affordable likelihoods, up to so many
_MOST_AUTO_DRAWS = 3000
_BYTES_PER_DRAW = 2000  # of Python objects, beside the arrays
_NEW_DRAWS_IN_A_WALK = 0.3  # a random walk repeats the others, which costs no memory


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
    target = Target(model, plan.start, free, _monitor(plan, _MONITOR_POINTS if samples else 1, rng))
    mode = _find_mode(target, plan, settings)

    cost = model.cost(mode.best.payload.parameters.ranges)

    chains, n_warmup = [Chain([mode.best])], 0
    if samples:
        spare, overhead = _WITH_NEIGHBOURS if model.solver.neighbourhood else _IF_EXACT
        affordable = int(spare / (cost.flops + overhead * len(model.y) + plan.toll))
        chains, n_warmup = _sample(target, mode, settings, affordable, rng)
    draws = [[evaluation.payload for evaluation in chain.draws] for chain in chains]
    ess, r_hat = convergence(_positions(chains))
    n_proposed = sum(chain.n_proposed for chain in chains)
    n_before = plan.n_factorizations + mode.n_evaluations + n_warmup
    diagnostics = Bunch(
        ess=ess,
        r_hat=r_hat,
        acceptance_rate=sum(c.n_accepted for c in chains) / n_proposed if n_proposed else np.nan,
        monte_carlo_error=_prediction_error(chains),
        n_factorizations=n_before + _spent(chains),
        n_warmup_factorizations=n_before,
        mode_converged=mode.converged,
        density=max(draw.density for chain in draws for draw in chain),
        jitter=max(draw.jitter for chain in draws for draw in chain),
        flops=cost.flops,
    )
    return Posterior(
        draws, mode.prior.ranges if "ranges" in free else None, diagnostics, cost.bytes
    )


def require_room_for_draws(settings: Settings, n_rows: int, n_outputs: int) -> None:
    """Refuse an n_draws that cannot be kept, before any slow step."""
    if settings.inference in SAMPLERS and settings.n_draws:
        count = settings.n_draws * settings.n_chains
        held = n_rows * (settings.names_released_model and not settings.demands_neighbours)
        each = _BYTES_PER_DRAW + 8.0 * n_outputs * (held + 4 * _MONITOR_POINTS)
        share = 1 if settings.inference == "mcmc" else _NEW_DRAWS_IN_A_WALK
        what = f"Keeping {count:,} draws for {n_rows:,} rows"
        require_memory(count * each * share, what, "Lower n_draws or n_chains.")


def monitored(draws: list[Draw], noisy: bool) -> tuple[Floats, Floats]:
    """Conditional means and variances at the monitored points, a row for each draw."""
    variances = [(d.spread + noisy * d.parameters.nugget * d.scale).ravel() for d in draws]
    return np.array([d.mean.ravel() for d in draws]), np.array(variances)


def _find_mode(target: Target, plan: Plan, settings: Settings) -> Mode[JointPrior]:
    bound = plan.budget.prior(plan.start.ranges) if "ranges" in target.free else None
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
    search = Search(tolerance, steps, is_point, plan.budget.rebound)
    if is_rough and not noise:  # its few steps must also serve on a long, flat ridge
        search = replace(search, shortest_secant=tolerance)
    with progress_bar(settings.verbose, "mode", total=search.max_evaluations + 1) as progress:
        first = target.evaluate(x, gradient=True)
        progress(1)
        mode = find_mode(target, prior, first, search, progress)
    return replace(mode, n_evaluations=mode.n_evaluations + 1)


def _sample(
    target: Target,
    mode: Mode[JointPrior],
    settings: Settings,
    affordable: int,
    rng: np.random.Generator,
) -> tuple[list[Chain], int]:
    """The chains, and the evaluations spent on warming them up.

    `affordable` is the number of likelihoods that would take no noticeable time.
    """
    target, start = _hold_scales(target, mode.best)
    n_chains, verbose = settings.n_chains, settings.verbose
    prior = target.prior(mode.prior.ranges, settings.nugget_prior)
    # A likelihood that is spread over the cluster leaves no worker for a second one.
    n_jobs = 1 if active_client() and is_split(target.model) else settings.n_jobs
    arguments = (target, prior, start, n_chains, n_jobs, rng)

    sampler: AdaptiveMetropolis | MultipleTryIndependence
    if settings.inference == "adaptive_metropolis":
        sampler, first_draws = AdaptiveMetropolis(*arguments), _PAPER_DRAWS
        steps = _PAPER_WARMUP if settings.n_warmup is None else settings.n_warmup
        with progress_bar(verbose, "warm-up", steps * n_chains) as progress:
            sampler.warm_up(steps, progress)
    else:
        sampler = MultipleTryIndependence(*arguments)
        first_draws = max(_FEWEST_IN_A_CHAIN, int(np.clip(affordable, *_FIRST_DRAWS)) // n_chains)
        most, noise = (
            _most_warm_up(settings, len(start.x), affordable),
            target.model.solver.gradient_noise,
        )
        with progress_bar(verbose, "warm-up", most) as progress:
            sampler.warm_up(settings.n_warmup or 0, most, noise, progress)

    # An approximate likelihood is not worth a long wait for the last of the precision.
    is_exact = target.model.solver.neighbourhood is None
    long_chain = _LONG_CHAIN if is_exact else min(_LONG_CHAIN, affordable)
    cheap = min(affordable // _CHEAP_SHARE, _MOST_CHEAP)
    if n_chains > 1:  # they were asked for in order to be compared
        cheap = int(np.clip(affordable, _MOST_CHEAP, _MOST_AUTO_DRAWS))
    size = settings.n_draws or first_draws
    while size:
        with progress_bar(verbose, "draws", size * n_chains) as progress:
            sampler.sample(size, progress)
        size = 0 if settings.n_draws else _further_draws(sampler.chains, long_chain, cheap)
        if size and _spent(sampler.chains) < cheap:
            sampler.unstick()
    return sampler.chains, sampler.n_warmup_evaluations


def _hold_scales(target: Target, best: Evaluation) -> tuple[Target, Evaluation]:
    """Fix the coefficients' variances, which come last in x, at their mode."""
    free = tuple(name for name in target.free if name != "scales")
    target = replace(target, base=target.unpack(best.x), free=free)
    p = len(target.start())
    return target, replace(
        best, x=best.x[:p], gradient=best.gradient[:p], information=best.information[:p, :p]
    )


def _most_warm_up(settings: Settings, n_parameters: int, affordable: int) -> int:
    """How many likelihoods may go to training the proposals."""
    if settings.n_warmup is not None:
        return settings.n_warmup
    routine = min(affordable // 2, _ROUTINE_WARMUP_EACH * n_parameters, _MOST_ROUTINE_WARMUP)
    # Asking for draws, or for chains to compare, shows an interest in the ranges themselves.
    if settings.n_draws:
        wanted = settings.n_draws * settings.n_chains
    else:
        wanted = max(affordable, _AMPLE_ESS) if settings.n_chains > 1 else 0
    thorough = min(wanted // 2, _THOROUGH_WARMUP_EACH * n_parameters)
    return max(_FEWEST_WARMUP, routine, thorough)


def _further_draws(chains: list[Chain], long_chain: int, cheap: int) -> int:
    """Half as many again, until the predictions have settled.

    For the first `cheap` likelihoods, also until the chains agree, and the function's own
    std has settled too. Several chains show an interest in the ranges, so they wait for those.
    """
    done, spent = len(chains[0].draws), _spent(chains)
    ess, r_hat = convergence(_positions(chains))
    has_moved = sum(chain.n_accepted for chain in chains) >= _FEWEST_MOVES
    # A posterior of many modes, as when there is only noise to fit, averages out slowly.
    goal = _ACCEPTABLE_ERROR if spent >= long_chain else _ACCEPTABLE_ERROR / 2
    has_settled = _prediction_error(chains) <= goal or (
        spent >= long_chain and ess.min() >= _AMPLE_ESS
    )
    if spent < cheap:
        has_settled &= r_hat.max() <= (HIGHEST_R_HAT if len(chains) == 1 else _GOOD_R_HAT)
        has_settled &= len(chains) == 1 or ess.min() >= _AMPLE_ESS
        has_settled &= _prediction_error(chains, noisy=False) <= _ACCEPTABLE_ERROR
    return 0 if (has_moved and has_settled) or max(done, spent) >= _MOST_AUTO_DRAWS else done // 2


def _spent(chains: list[Chain]) -> int:
    return sum(chain.n_evaluations for chain in chains)


def _positions(chains: list[Chain]) -> Floats:
    return np.array([[evaluation.x for evaluation in chain.draws] for chain in chains])


def _prediction_error(chains: list[Chain], noisy: bool = True) -> float:
    """The Monte Carlo error of the predictive mean or std, whichever is larger, in stds."""
    draws = [evaluation.payload for chain in chains for evaluation in chain.draws]
    return max(monte_carlo_error(part) for part in standardise(*monitored(draws, noisy)))


def _monitor(plan: Plan, size: int, rng: np.random.Generator) -> Monitor:
    """Points like new rows: most lie among the neighbours of a row, a few anywhere in the box."""
    X = plan.model.solver.X[:_ROWS_FOR_MONITOR]
    anchors = X[rng.integers(len(X), size=size)]
    neighbours = X[KDTree(X).query(anchors, k=[min(len(X), 2 * X.shape[1] + 1)])[1][:, 0]]
    points = np.clip(anchors + rng.uniform(-1, 1, anchors.shape) * (neighbours - anchors), 0, 1)
    points[: size // 6] = rng.random((size // 6, X.shape[1])) * X.max(axis=0)
    terms = regression_terms(plan.mean.features, plan.mean.projection, points)
    return Monitor(points, terms, plan.model.solver.linker(plan.start.ranges, quick=True))
