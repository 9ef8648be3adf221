"""Fit the variance model: the surfaces s and h to the folds, and then the width c.

c is the multiple of the stds that suits held-out residuals which are free of selection bias. Those
are the reserved sites' if there are any, and otherwise those of folds that are each fitted anew.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._emulator.variance_model import Factors, VarianceModel
from ..._emulator.variance_surface import AnchoredSurface, VarianceSurface
from ..._inference.guesses import FIRST_NUGGET, ladders
from ..._inference.optimiser import MOST_STEPS, TOLERANCE, TOLERANCE_PER_VALUE
from ..._model.likelihood import Fit, Model, Parameters, degrees_of_freedom
from ..._model.split import condition
from ..._model.validation import Residuals
from ..._typing import Floats
from ..selection.plan import Plan
from ..settings import Settings
from .scoring import noise_share
from .surface import SurfaceLearner
from .table import N_FOLDS, Refit, ResidualTable
from .weighting import weigh_by_noise
from .width import for_new_groups, standardised, std_multiple

ModeFinder = Callable[[Plan], Parameters]

_FEWEST_ROWS = 50  # for "auto"; fewer could not show that a variance varies
_ROUNDING = 1e-18  # a process variance this small, beside that of y, is an exact fit's
# A point estimate fits some of the noise with each range, which counts with so few sites.
_MANY_INPUTS, _AMPLE_SITES_PER_INPUT = 5, 10
_STEPS = 8  # in the trial of the noise's weights
# Steps near a mode, after which little of the fold's pull is left. Many parameters take longer.
_FEW_STEPS, _PARAMETERS_PER_STEP = 4, 8
_FINE_TOLERANCE = 0.01  # the last small gains are what overfits


@dataclass(frozen=True)
class Variances:
    """`improvement` is the held-out log density at each site that any surface tried would add.

    `with_refits` is the c that the mode alone needs, once no fold has a say in its own errors.
    """

    c: float = 1.0
    with_refits: float = 0.0
    surface: VarianceSurface | None = None
    new_groups: Floats | None = None
    improvement: float | None = None

    def std_factor(self, spread_of_posterior: float) -> float:
        """c, where the posterior's stds are already this many times the mode's."""
        return max(self.c, self.with_refits / spread_of_posterior)


def may_overfit(plan: Plan, settings: Settings, n_sites: int) -> bool:
    d = len(plan.start.ranges)
    return (
        settings.inference == "map" and d >= _MANY_INPUTS and n_sites < _AMPLE_SITES_PER_INPUT * d
    )


def fit_variances(
    plan: Plan, settings: Settings, n_sites: int, find_mode: ModeFinder
) -> tuple[Plan, Variances]:
    """The plan may come back weighted by the noise. `find_mode` is last called with that plan."""
    if settings.heteroscedastic and n_sites < N_FOLDS:
        raise ValueError(
            f"heteroscedastic=True needs at least {N_FOLDS} distinct inputs, and there are "
            f'{n_sites}. Add runs at new inputs, or use heteroscedastic="auto".'
        )
    parameters, runs, wanted = (
        find_mode(plan),
        plan.model.runs.without_slopes,
        settings.heteroscedastic,
    )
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
        # The surface was fitted to quick residuals by a robust score. Scale it to the folds' own.
        multiple = _multiple(table.in_folds, surface.adjust(learner.in_folds))
        surface = replace(surface, offsets=surface.offsets + 2 * np.log(multiple))
        reserved = learner.table.reserved
        logs = surface.adjust(learner.without(reserved) if reserved else learner.in_folds)

    held, with_refits = table.reserved.held if table.reserved else table.in_folds, 0.0
    is_exact = plan.model.solver.neighbourhood is None
    if (overfits := may_overfit(plan, settings, n_sites)) or (plan.has_selection_bias and is_exact):
        refit = (
            _from_the_start(plan, settings, _FINE_TOLERANCE)
            if overfits
            else _from_the_mode(plan, settings)
        )
        with_refits = _multiple(
            ResidualTable(plan, table.fit, refit).in_folds, None if overfits else logs
        )
    # Sites that chose the winner flatter it by about a standard error, but no choice fits noise.
    margin = float(np.exp(plan.has_selection_bias * (1 - noise_share(held)) / np.sqrt(n_sites)))
    # Smaller errors among the runs say nothing of points beyond them, so c only widens.
    c, new_groups = max(1.0, margin * _multiple(held, logs)), None
    if plan.site_groups is not None:
        # Each group has a say in the parameters. Few rows make few groups, and cheap refits.
        again = ResidualTable(
            plan, table.fit, _from_the_start(plan, settings) if is_exact else None
        )
        grouped, covariance = again.of_groups(plan.site_groups), table.fit.parameters.covariance
        model = VarianceModel(c, AnchoredSurface(runs.X, surface, covariance) if surface else None)
        factors, n_groups = model.at(table.X[grouped.sites]), int(plan.site_groups.max()) + 1
        new_groups = for_new_groups(held, grouped, factors, n_groups)
    found = Variances(
        c, margin * with_refits, surface, new_groups, learner.improvement if learner else None
    )
    return plan.having_spent(table.n_factorizations), found


def _multiple(residuals: Residuals, logs: Floats | None) -> float:
    """Of the stds that any log factors give."""
    factors = Factors(*np.exp(np.zeros((2, len(residuals), 1)) if logs is None else logs))
    return std_multiple(standardised(residuals, factors))


def _from_the_mode(plan: Plan, settings: Settings) -> Refit:
    """Quick, but it stays near whichever mode all the runs chose."""
    covariance = plan.start.covariance
    steps = _FEW_STEPS + sum(len(part.values) for part in covariance.parts) // _PARAMETERS_PER_STEP
    optimiser = settings.optimiser(plan.bound, parts=covariance.names, most_steps=steps)
    return lambda model, parameters: optimiser.optimise(model, parameters).fit


def _from_the_start(plan: Plan, settings: Settings, tolerance: float = TOLERANCE) -> Refit:
    """A point estimate that knows nothing of the held-out runs."""
    covariance = plan.start.covariance
    optimiser = settings.optimiser(
        plan.bound,
        parts=covariance.names,
        tolerance=tolerance,
        most_steps=2 * MOST_STEPS,
        is_point=True,
    )

    def refit(model: Model, parameters: Parameters) -> Fit:
        ranges = ladders(plan.model.runs.X, covariance.kernel.compact)[0][0]
        parts = tuple(one.at(0 * one.values) for one in covariance.parts)
        nugget = FIRST_NUGGET if settings.nugget is None else parameters.nugget
        start = replace(parameters.with_covariance(ranges=ranges, parts=parts), nugget=nugget)
        return optimiser.optimise(model, start).fit

    return refit
