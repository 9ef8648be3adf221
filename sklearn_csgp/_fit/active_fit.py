"""Screen out inert inputs, and select a model of the active ones.

The process that is fitted to those is then widened, so that it accepts all the inputs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._covariance.maps import Scaling, Subset, unit_scaled
from .._data.observations import Observations
from .._emulator.frozen import Process
from .._model.blockwise import condition
from .._model.priors import LONGEST_RANGE
from .._numerics.statistics import TINY
from .._typing import Ints
from .recipes import Recipe
from .runs import Runs, prepare_runs
from .selection.active_inputs import admitted, on_trial, price
from .selection.grids import Grid
from .selection.omitted import MOST_TESTED, OmittedEffects, partners_among
from .selection.plan import Plan
from .variances.table import FEW_NEIGHBOURS, ResidualTable

_NO_WEIGHT = 36.0  # minus the logit of an `Anova` weight so small that rounding loses it


@dataclass(frozen=True)
class Selected:
    """The model selected for the coordinates of the table that `is_active` marks.

    The `recipe`, `runs`, `grid_values` and `plan` know only those coordinates.
    """

    table: Observations
    is_active: np.ndarray
    recipe: Recipe
    runs: Runs
    grid_values: dict[int, Grid]
    plan: Plan

    @classmethod
    def of(
        cls, table: Observations, is_active: np.ndarray, recipe: Recipe, rng: np.random.Generator
    ) -> Self:
        own = table
        if not is_active.all():
            own, embedding = table.at(table.X[:, is_active]), recipe.settings.embedding
            settings = replace(recipe.settings, embedding=embedding.of_coordinates(is_active))
            recipe = replace(recipe, settings=settings)
        runs = prepare_runs(own, recipe.settings, rng)
        grid_values = recipe.find_grids(runs.observations, runs.n_sites)
        plan = recipe.search(runs.observations, grid_values, rng).run()
        return cls(table, is_active, recipe, runs, grid_values, plan)

    @cached_property
    def omitted(self) -> OmittedEffects:
        """Score tests of the screened-out inputs, on the selected model's leave-one-out errors.

        That model may show effects that the quick fit of screening could not.
        """
        runs, start = self.runs, self.plan.start
        held = ResidualTable(self.plan, fit := condition(self.plan.model, start))
        left = held.everywhere.residuals(np.arange(min(len(held.X), MOST_TESTED)), FEW_NEIGHBOURS)
        sites = held.of_runs[runs.rows.runs]
        rows = np.flatnonzero(sites < len(left))[:MOST_TESTED]
        left, X = left[sites[rows]], self.table.X[rows]
        values = runs.rows.values(runs.observations)[rows]
        means = held.model.y[sites[rows]] - left.errors * np.sqrt(fit.scale)
        weights = (values - means) / (left.latent[:, None] + left.nugget + left.known + TINY)
        partners = partners_among(unit_scaled(X[:, self.is_active]), start.ranges, means)
        return OmittedEffects.of(X[:, ~self.is_active], partners, weights)


def select(table: Observations, recipe: Recipe, rng: np.random.Generator) -> Selected:
    """Screen the inputs and select a model, and repeat while that shows an omitted effect."""
    settings, found = recipe.settings, Selected.of(table, recipe.find_active(table), recipe, rng)
    while not found.is_active.all():
        wider = admitted(found.is_active, found.omitted, table.X, settings)
        if is_doubtful := np.array_equal(wider, found.is_active):
            wider = on_trial(found.is_active, found.omitted, settings)
        if np.array_equal(wider, found.is_active):
            break
        rival = Selected.of(table, wider, recipe, rng)
        gain = (rival.plan.score - found.plan.score) * found.runs.n_sites
        if is_doubtful and gain < price(int(wider.sum()), settings):
            break
        found = rival
    return found


def for_all_inputs(process: Process, selected: Selected, first: Ints) -> Process:
    """Widen a process of the active inputs, so that it accepts the others and ignores them.

    `first` has the first coordinate of each input.
    """
    if selected.is_active.all():
        return process
    subset, others = Subset(selected.is_active), Scaling.of(selected.table.X)
    own, ends = process.scaling, process.gaps.ends.copy()
    scaling = Scaling(
        origin=np.where(subset.is_kept, subset.padded(own.origin, 0.0), others.origin),
        matrix=subset.embedded(own.matrix, others.matrix.diagonal()),
        offset=subset.padded(own.offset, 0.0),
        log_scales=None if own.log_scales is None else subset.padded(own.log_scales, 0.0),
        whiten=own.whiten,
    )
    if len(ends):
        ends[:, 0] = np.flatnonzero(subset.is_kept)[ends[:, 0].astype(int)]
    assert process.anchor is not None
    return replace(
        process,
        maps=(scaling, subset, *process.maps[1:]),
        anchor=np.where(subset.is_kept, subset.padded(process.anchor, 0.0), others.origin),
        gaps=replace(process.gaps, ends=ends),
        report=_report(process.report, Subset(subset.is_kept[first])),
        omitted_share=selected.omitted.share,
    )


def _report(old: dict[str, Any], inputs: Subset) -> dict[str, Any]:
    """Pad a report: a screened-out input has the longest range in every draw, and no weight."""
    posterior, diagnostics = dict(old["posterior_"]), dict(old["diagnostics_"])
    count = len(old["ranges_"])
    posterior["ranges"] = inputs.padded(posterior["ranges"], LONGEST_RANGE)
    if "anova" in posterior:
        posterior["anova"] = inputs.padded(posterior["anova"], -_NO_WEIGHT)
    n_draws = posterior["nugget"].size
    for name, settled in (("ess", n_draws), ("r_hat", 1)):
        own = diagnostics[name]
        fill = np.nan if np.isnan(own).all() else settled
        diagnostics[name] = np.append(inputs.padded(own[:count], fill), own[count:])
    return old | {
        "ranges_": inputs.padded(old["ranges_"], LONGEST_RANGE),
        "range_weights_": inputs.padded(old["range_weights_"], 1.0),
        "posterior_": posterior,
        "diagnostics_": diagnostics,
    }
