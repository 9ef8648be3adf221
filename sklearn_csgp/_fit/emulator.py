"""Fit one group of outputs, from the user's rows to what the estimator keeps."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._predict.outputs import make_predictor
from .._predict.predictor import Predictor
from .._predict.state import State
from .._predict.variance_model import VarianceModel
from .._selection.levels import find_levels
from .._selection.plan import select
from .._utils.cluster import using_cluster
from .._utils.progress import progress_bar
from .._utils.typing import Ints
from .._variances.fitting import fit_variances
from .advice import advice
from .results import attributes, build_state, with_level_gaps
from .rows import Rows
from .runs import prepare_runs
from .schedule import Inference
from .settings import Settings
from .sizes import require_room_for_draws


@dataclass(frozen=True)
class Emulator:
    """The public fitted attributes, the predictor, and the warnings to give."""

    attributes: dict[str, Any]
    predictor: Predictor
    remarks: list[Warning]

    def with_state(self, state: State) -> Self:
        return replace(self, predictor=make_predictor(state, self.attributes))

    def of_outputs(self, columns: Ints) -> Self:
        state = self.predictor.state
        return (
            self.with_state(state.of_outputs(columns)) if len(columns) < len(state.y_mean) else self
        )


def fit_emulator(table: Rows, settings: Settings, rng: np.random.Generator) -> Emulator:
    """For outputs that share a factorisation."""
    runs, is_literal = prepare_runs(table, settings, rng), settings.preset.is_literal
    observations = runs.observations
    require_room_for_draws(settings, observations.y.shape[1], 1)
    inputs = observations.without_slopes.X
    levels = {} if is_literal else find_levels(inputs, runs.n_sites, settings.ties)
    plan = select(observations, levels, settings, rng)
    require_room_for_draws(settings, observations.y.shape[1], len(plan.mean.scale_index))
    has_neighbours = plan.model.solver.neighbourhood is not None
    with progress_bar(settings.verbose * has_neighbours, "neighbours", len(observations)) as bar:
        plan.model.solver.prepare(bar)
    with using_cluster(settings.n_jobs):
        inference = Inference(plan, settings, rng)
        plan, variances = fit_variances(plan, settings, runs.n_sites, inference.find_mode)
        posterior = inference.sample(plan)
    variances, shortfall = variances.given(posterior.spread), 1.0
    if is_literal and variances.surface is None:  # its std stays its own, but the user must hear
        shortfall, variances = variances.model.c, replace(variances, model=VarianceModel())
    with progress_bar(settings.verbose, "checks", 1) as bar:
        state, main = build_state(runs, plan, posterior, variances, settings)
        state = replace(state, sources=table.given_numbers)
        if levels:
            state = with_level_gaps(state, plan, main, levels, inputs)
        bar(1)

    fitted = attributes(plan, posterior, state, settings)
    fitted["selection_"].heteroscedastic = variances.gain
    fitted["diagnostics_"].n_sites = runs.n_sites
    fitted["diagnostics_"].n_factorizations += bool(levels)
    remarks = [*plan.bound.remarks(), *map(ConvergenceWarning, advice(fitted, settings, shortfall))]
    return Emulator(fitted, make_predictor(state, fitted), remarks)
