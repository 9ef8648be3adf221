"""Fit one group of outputs, from the user's rows to what the estimator keeps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._predict.outputs import make_predictor
from .._predict.predictor import Predictor
from .._selection.levels import find_levels
from .._selection.plan import select
from .._utils.cluster import using_cluster
from .._utils.progress import progress_bar
from .._utils.typing import Floats
from .advice import advice
from .error_bars import learn_variances, set_level
from .folds import overfit_factor
from .results import attributes, build_state, with_error_bars, with_gaps
from .runs import prepare_runs
from .schedule import infer, require_room_for_draws
from .settings import Settings


@dataclass(frozen=True)
class Emulator:
    """The public fitted attributes, the predictor, and the warnings to give."""

    attributes: dict[str, Any]
    predictor: Predictor
    remarks: list[Warning]


def fit_emulator(
    inputs: Floats, y: Floats, noise: Floats | None, settings: Settings, rng: np.random.Generator
) -> Emulator:
    """For outputs (n, t) that share a factorisation, with any known `noise` of that shape."""
    runs = prepare_runs(inputs, y, noise, settings, rng)
    require_room_for_draws(settings, runs.y.shape[1])
    levels = {} if settings.spells_out_released_model else find_levels(runs.X, runs.n_sites)
    plan = select(runs.X, runs.y, runs.noise, levels, settings, rng)
    has_neighbours = plan.model.solver.neighbourhood is not None
    with progress_bar(settings.verbose * has_neighbours, "neighbours", len(runs.y)) as bar:
        plan.model.solver.prepare(bar)
    with using_cluster(settings.n_jobs):
        plan, bars = learn_variances(plan, settings)
        posterior = infer(plan, settings, rng)
    with progress_bar(settings.verbose, "checks", 2) as bar:
        state, main = build_state(runs, plan, posterior, settings)
        bar(1)
        bars = set_level(bars, plan, main, settings)
        bar(1)
    overfit = overfit_factor(plan, settings)
    if not settings.spells_out_released_model:
        bars, overfit = replace(bars, std_factor=max(bars.std_factor, overfit)), 1.0
    state = with_error_bars(state, bars)
    if levels:
        state = with_gaps(state, plan, main, levels, runs.X)

    fitted = attributes(plan, posterior, state, settings)
    fitted["diagnostics_"].n_sites = runs.n_sites
    fitted["diagnostics_"].n_factorizations += bool(levels)
    remarks = [*plan.budget.remarks(), *map(ConvergenceWarning, advice(fitted, settings, overfit))]
    return Emulator(fitted, make_predictor(state, fitted), remarks)
