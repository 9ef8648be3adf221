"""Fit one latent process for each output of classes or counts."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from ..._data.observations import Observations
from ..._emulator.bounds import PredictionBounds
from ..._emulator.discrete import Counts, Discrete
from ..._emulator.evaluator import Evaluator
from ..._emulator.frozen import Emulator, Process, RowIndex
from ..._emulator.latent import site_sums
from ..._inference.propagation import posterior
from ..._model.tallies import Tallies
from ..._runtime.progress import progress_bar
from ..._typing import Floats
from ..process import infer_process
from ..recipes import Recipe
from ..runs import Runs, require_enough_rows
from ..selection.mean import wants_kernel_features
from ..selection.plan import Plan
from ..settings import SAMPLERS, Settings
from .checks import warn_of_overdispersion
from .dispersion import first_dispersion
from .inducing import InducingKernel, with_inducing_points
from .settling import Latent, first_runs

# Selection sees the first sites, and goes on until enough of them have one of `Tallies.events`.
_FEWEST_SEEN, _MOST_SEEN, _ENOUGH_EVENTS = 2400, 20_000, 200
_ROUNDS_IF_EXACT, _ROUNDS_WITH_NEIGHBOURS = 12, 2  # the most that `Latent.settled` may take
# The optimiser's tolerance, in log density. A round of the alternation gains less than a joint step
# would, so that of an exact model is small.
_TOLERANCE_IF_EXACT, _TOLERANCE_WITH_NEIGHBOURS = 0.02, 1.0
_LEAST_MARGIN = 2.0  # a prediction of f may always pass its values at the sites by this much


def fit_latent(
    emulator: Emulator, table: Observations, recipe: Recipe, rng: np.random.Generator
) -> Evaluator:
    """Fit the processes of an emulator that has none yet, and any dispersions of its link."""
    link, processes, dispersions = emulator.link, [], []
    assert isinstance(link, Discrete)
    for k in range(table.y.shape[1]):
        rows = table.of_outputs(np.array([k]))[~np.isnan(table.y[:, k])]
        process, own = _fit_output(rows, link, recipe, deepcopy(rng))
        processes.append(replace(process, outputs=np.array([k])))
        dispersions += own.dispersions if isinstance(own, Counts) else []
    link = Counts(dispersions) if dispersions else link
    return Evaluator(replace(emulator, processes=tuple(processes), link=link))


def _fit_output(
    table: Observations, link: Discrete, recipe: Recipe, rng: np.random.Generator
) -> tuple[Process, Discrete]:
    """Make a quick first fit, select a model for its pseudo-observations, settle, and sample.

    Return the process, and the link with this output's dispersion.
    """
    settings = recipe.settings
    require_enough_rows(len(table))
    sums = site_sums(table, rng)
    if isinstance(link, Counts):
        link = Counts([None if settings.likelihood == "poisson" else first_dispersion(sums)])
    n_seen = _n_seen(sums.tallies(link, 0, np.zeros(len(sums.inputs))))
    with progress_bar(settings.verbose, "first fit", 1) as progress:
        first = Latent.first(sums[:n_seen], link, settings.embedding)
        progress(1)
    tallies, pseudo = first_runs(sums, first.link, sums.inputs)
    pseudo = first.state.model.runs.at(sums.inputs[:n_seen]).followed_by(pseudo[n_seen:])
    index = RowIndex(table.numbers, sums.sites)
    runs = Runs(pseudo, index, np.zeros(1), np.ones(1), len(pseudo))
    grids = recipe.find_grids(pseudo, len(pseudo))
    plan = recipe.latent_search(pseudo, first.state.tallies, grids, rng).run()

    state = replace(first.state, tallies=tallies)
    latent = replace(first, sums=sums, varies=settings.heteroscedastic, state=state)
    has_points = _wants_inducing_points(plan, settings)
    with progress_bar(settings.verbose, "propagation", 1) as progress:
        plan = _on_inducing_points(latent, plan, settings, rng) if has_points else plan
        latent = _settled(latent, plan, settings)
        progress(1)
    state = latent.state
    plan = replace(plan, model=state.model, start=state.parameters, tallies=state.tallies)
    process = infer_process(runs, grids, plan, recipe, rng)
    if settings.likelihood == "poisson":
        warn_of_overdispersion(sums)
    bounds = latent_bounds(posterior(latent.state.pseudo, latent.cavities)[0], process.bounds.trend)
    return replace(process, bounds=bounds, has_inducing_points=has_points), latent.link


def _n_seen(tallies: Tallies) -> int:
    enough = np.searchsorted(np.cumsum(tallies.events > 0), _ENOUGH_EVENTS)
    return int(np.clip(enough, _FEWEST_SEEN, _MOST_SEEN))


def _wants_inducing_points(plan: Plan, settings: Settings) -> bool:
    has_neighbours = plan.model.solver.neighbourhood is not None
    return has_neighbours and wants_kernel_features(len(plan.model.y), settings)


def _on_inducing_points(
    latent: Latent, plan: Plan, settings: Settings, rng: np.random.Generator
) -> Plan:
    """The plan with inducing points in its mean.

    Unless the user gave the kernel or its ranges, the points' kernel is refitted to the
    pseudo-observations that the selected one gives.
    """
    first = with_inducing_points(plan, kernel := InducingKernel.like(plan.start), rng)
    if settings.kernel is not None or settings.ranges is not None:
        return first
    runs = latent.under(first.model, first.start).state.model.runs
    del first  # its terms may be large
    plan = replace(plan, model=replace(plan.model, runs=runs))
    return with_inducing_points(plan, kernel.refitted(runs, rng), rng)


def _settled(latent: Latent, plan: Plan, settings: Settings) -> Latent:
    """Settle the pseudo-observations and the parameters of the plan's model, but not its maps."""
    covariance, is_exact = plan.start.covariance, plan.model.solver.neighbourhood is None
    optimiser = settings.optimiser(
        plan.bound,
        parts=[one.name for one in covariance.parts if one not in covariance.maps],
        tolerance=_TOLERANCE_IF_EXACT if is_exact else _TOLERANCE_WITH_NEIGHBOURS,
        is_point=settings.inference not in SAMPLERS,
    )
    latent = latent.under(plan.model, plan.start)
    if not is_exact:
        return latent.settled(optimiser, _ROUNDS_WITH_NEIGHBOURS)
    return latent.settled(optimiser, _ROUNDS_IF_EXACT).converged()


def latent_bounds(f: Floats, trend: Floats | None) -> PredictionBounds:
    """Bounds on the predicted f, from its posterior means at the sites."""
    margin = np.array([max(np.ptp(f), _LEAST_MARGIN)])
    return PredictionBounds(np.array([f.min() - margin, f.max() + margin]), margin, trend)
