"""Fit the variance model: the surfaces s and h to the folds, and then the width c.

c is the multiple of the stds that suits held-out residuals which are free of selection bias. Those
are the reserved sites' if there are any, and otherwise those of folds that are each fitted anew.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._covariance import Covariance
from ..._emulator.variance_model import Factors, VarianceModel
from ..._emulator.variance_surface import AnchoredSurface, VarianceSurface
from ..._inference.optimiser import TOLERANCE_PER_VALUE
from ..._model.blockwise import condition
from ..._model.likelihood import Parameters, degrees_of_freedom
from ..._model.validation import Residuals
from ..._typing import Floats
from ..selection.plan import Plan
from ..settings import Settings
from .refits import from_loosened_maps, from_the_mode, from_the_start
from .scoring import noise_share
from .surface import SurfaceLearner
from .table import N_FOLDS, ResidualTable
from .weighting import weigh_by_noise
from .width import at_the_rim, for_new_groups, larger_rise, standardised, std_multiple

ModeFinder = Callable[[Plan], Parameters]

_FEWEST_ROWS = 50  # for "auto"; fewer could not show that a variance varies
_ROUNDING = 1e-18  # a process variance below this share of that of y means that the mean is exact
# A point estimate fits some of the noise with each range. That matters from so many inputs, with
# fewer than so many sites for each.
_MANY_INPUTS, _AMPLE_SITES_PER_INPUT = 5, 10
# With more sites for each parameter, refits of the maps differ mostly by the runs that they lack.
_AMPLE_SITES_PER_PARAMETER = 4
_SITES_FOR_RIM = 500  # enough to settle the quantile at which `at_the_rim` begins to widen
_STEPS = 8  # of the optimiser, when it tries weighting the runs by their noise
_FINE_TOLERANCE = 0.01  # for refits of a point estimate, since the last small gains overfit most


@dataclass(frozen=True)
class Variances:
    """The fitted variance model. See `VarianceModel` for `c`, `surface` and `rise`.

    `with_refits` is the c that the mode alone needs if each fold's parameters are refitted without
    it. `improvement` is the held-out log density that the best surface adds at each site, whether
    or not it was kept. `refits` are the parameters of folds that each learned the maps anew.
    """

    c: float = 1.0
    with_refits: float = 0.0
    surface: VarianceSurface | None = None
    rise: Floats | None = None
    improvement: float | None = None
    refits: tuple[Parameters, ...] = ()

    def std_factor(self, spread_of_posterior: float) -> float:
        """The final c, given that the posterior's stds are already this many times the mode's."""
        return max(self.c, self.with_refits / spread_of_posterior)


def may_overfit(plan: Plan, settings: Settings, n_sites: int) -> bool:
    """Whether the fit is a point estimate of many ranges from few sites."""
    d = len(plan.start.ranges)
    return (
        settings.inference == "map" and d >= _MANY_INPUTS and n_sites < _AMPLE_SITES_PER_INPUT * d
    )


def fit_variances(
    plan: Plan, settings: Settings, n_sites: int, find_mode: ModeFinder
) -> tuple[Plan, Variances]:
    """Return the plan, perhaps with its runs weighted by their noise, and the variance model.

    `find_mode` is last called with the model of the plan that is returned.
    """
    if settings.heteroscedastic and n_sites < N_FOLDS:
        raise ValueError(
            f"heteroscedastic=True needs at least {N_FOLDS} distinct inputs, and there are "
            f'{n_sites}. Add runs at new inputs, or use heteroscedastic="auto".'
        )
    parameters, runs = find_mode(plan), plan.model.runs.without_slopes
    wanted = settings.heteroscedastic
    if degrees_of_freedom(n_sites - -(-n_sites // N_FOLDS), plan.model.scale_index) <= 2:
        return plan, Variances()
    table = ResidualTable(plan, condition(plan.model, parameters))
    if table.fit.scale.max() < _ROUNDING and not wanted:
        return plan.having_spent(table.n_factorizations), Variances()

    may_vary = runs.n_rows >= _FEWEST_ROWS if wanted is None else wanted
    learner, surface, logs = SurfaceLearner(table) if may_vary else None, None, None
    if learner and (wanted or learner.is_clear):
        tolerance = TOLERANCE_PER_VALUE * plan.model.y.size
        quick = settings.optimiser(plan.bound, tolerance=tolerance, most_steps=_STEPS)
        plan, surface = weigh_by_noise(plan, learner, learner.on_all_sites(), quick)
        if surface.noise_only:
            plan = plan.having_spent(table.n_factorizations)
            table = ResidualTable(plan, condition(plan.model, find_mode(plan)))
        surface, logs = _scaled(surface, learner, table)

    held = table.reserved.held if table.reserved else table.in_folds
    # At the sites that chose the winner, the function's errors are too small by about a standard
    # error. The noise's share of the errors has no such selection bias.
    margin = float(np.exp(plan.has_selection_bias * (1 - noise_share(held)) / np.sqrt(n_sites)))
    # Smaller errors among the runs say nothing of points beyond them, so c only widens.
    c = max(1.0, margin * _multiple(held, logs))
    covariance = table.fit.parameters.covariance
    model = VarianceModel(c, AnchoredSurface(runs.X, surface, covariance) if surface else None)
    first = np.arange(min(len(table.X), _SITES_FOR_RIM))
    rise = at_the_rim(table.everywhere.residuals(first), model.at(table.X[first]))
    if plan.site_groups is not None:
        rise = larger_rise(rise, _rise_to_new_groups(plan, settings, table, held, model))
    with_refits = margin * _multiple_with_refits(plan, settings, table, logs)
    refits = (
        _refits_of_maps(plan, settings, table) if _maps_may_overfit(covariance, n_sites) else ()
    )
    found = Variances(
        c, with_refits, surface, rise, learner.improvement if learner else None, refits
    )
    return plan.having_spent(table.n_factorizations), found


def _scaled(
    surface: VarianceSurface, learner: SurfaceLearner, table: ResidualTable
) -> tuple[VarianceSurface, Floats]:
    """Scale a surface to the folds' errors, since it was fitted to rougher ones by a robust loss.

    Return the scaled surface, and its log factors at the sites that measure c. Each such site's
    factors are scaled by the other folds alone.
    """
    residuals, logs = table.in_folds, surface.adjust(learner.in_folds)
    offset = 2 * np.log(_multiple(residuals, logs))
    scaled = replace(surface, offsets=surface.offsets + offset)
    if reserved := learner.table.reserved:
        return scaled, scaled.adjust(learner.without(reserved))
    folds = np.repeat(np.arange(len(table.folds)), [len(one.held) for one in table.folds])
    offsets = [
        2 * np.log(_multiple(residuals[folds != k], logs[:, folds != k])) for k in np.unique(folds)
    ]
    return scaled, logs + np.array(offsets)[folds, None]


def _multiple_with_refits(
    plan: Plan, settings: Settings, table: ResidualTable, logs: Floats | None
) -> float:
    """The multiple of the stds that refitted folds need; 0 if refits are needless or too dear."""
    if may_overfit(plan, settings, len(table.X)):
        refit, logs = from_the_start(plan, settings, _FINE_TOLERANCE), None
    elif plan.has_selection_bias and plan.model.solver.neighbourhood is None:
        refit = from_the_mode(plan, settings)
    else:
        return 0.0
    return _multiple(ResidualTable(plan, table.fit, refit).in_folds, logs)


def _maps_may_overfit(covariance: Covariance, n_sites: int) -> bool:
    n_parameters = sum(map(len, covariance.free_values(covariance.names).values()))
    return bool(covariance.maps) and n_sites < _AMPLE_SITES_PER_PARAMETER * n_parameters


def _refits_of_maps(plan: Plan, settings: Settings, table: ResidualTable) -> tuple[Parameters, ...]:
    again = ResidualTable(plan, table.fit, from_loosened_maps(plan, settings))
    return tuple(fold.parameters for fold in again.folds)


def _rise_to_new_groups(
    plan: Plan, settings: Settings, table: ResidualTable, held: Residuals, model: VarianceModel
) -> Floats | None:
    """The `Factors.rise` that held-out site groups need, if any.

    Each group also influences the parameters. An exact model has few rows, and so few groups and
    cheap refits, so there each fold of groups is refitted.
    """
    assert plan.site_groups is not None
    is_exact = plan.model.solver.neighbourhood is None
    again = ResidualTable(plan, table.fit, from_the_start(plan, settings) if is_exact else None)
    grouped, n_groups = again.of_groups(plan.site_groups), int(plan.site_groups.max()) + 1
    return for_new_groups(held, grouped, model.at(table.X[grouped.sites]), n_groups)


def _multiple(residuals: Residuals, logs: Floats | None) -> float:
    """The `std_multiple` of the residuals, under these log factors or the stationary model."""
    factors = Factors(*np.exp(np.zeros((2, len(residuals), 1)) if logs is None else logs))
    return std_multiple(standardised(residuals, factors))
