"""Fit c, s and h in turn: the surfaces to the folds, and then c to any reserved sites."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._model.likelihood import Parameters, degrees_of_freedom
from .._model.split import condition
from .._model.validation import Residuals
from .._predict.variance_model import Factors, VarianceModel
from .._predict.variance_surface import AnchoredSurface, VarianceSurface
from .._selection.climbing import TOLERANCE_PER_VALUE, Climber
from .._selection.plan import Plan
from .._selection.request import Request
from .._utils.typing import Floats
from .refits import FINE_TOLERANCE, from_the_mode, from_the_start
from .scoring import noise_share
from .surface import SurfaceLearner
from .table import N_FOLDS, ResidualTable
from .weighting import weigh_by_noise
from .width import for_new_groups, standardised, std_multiple

_FEWEST_ROWS = 50  # for "auto"; fewer could not show that a variance varies
_ROUNDING = 1e-18  # a process variance this small, beside that of y, is an exact fit's
# A point estimate fits some of the noise with each range, which counts with so few sites.
_MANY_INPUTS, _AMPLE_SITES_PER_INPUT = 5, 10
_STEPS = 8  # in the trial of the noise's weights


@dataclass(frozen=True)
class Variances:
    """`gain` is the held-out log density at each site that any surface tried would add.

    `with_refits` is the c that the mode alone needs, once no fold has a say in its own errors.
    """

    model: VarianceModel
    surface: VarianceSurface | None = None
    gain: float | None = None
    with_refits: float = 0.0

    def given(self, spread_of_posterior: float) -> "Variances":
        """Where the posterior's stds are already this many times the mode's."""
        c = max(self.model.c, self.with_refits / spread_of_posterior)
        return replace(self, model=replace(self.model, c=c))


def fit_variances(
    plan: Plan, request: Request, n_sites: int, find_mode: Callable[[Plan], Parameters]
) -> tuple[Plan, Variances]:
    """The plan may come back weighted by the noise. `find_mode` is last called with that plan."""
    if request.heteroscedastic and n_sites < N_FOLDS:
        raise ValueError(
            f"heteroscedastic=True needs at least {N_FOLDS} distinct inputs, and there are "
            f'{n_sites}. Add runs at new inputs, or use heteroscedastic="auto".'
        )
    parameters, d, is_adaptive = find_mode(plan), len(plan.start.ranges), request.preset.is_adaptive
    runs = plan.model.runs.without_slopes
    is_open = is_adaptive and runs.n_rows >= _FEWEST_ROWS
    may_vary = is_open if request.heteroscedastic is None else request.heteroscedastic
    is_scarce = d >= _MANY_INPUTS and n_sites < _AMPLE_SITES_PER_INPUT * d
    overfits = is_scarce and request.inference == "map"
    n_left = degrees_of_freedom(n_sites - -(-n_sites // N_FOLDS), plan.model.scale_index)
    if not (may_vary or overfits or is_adaptive) or n_left <= 2:
        return plan, Variances(VarianceModel())
    table = _tabulate(plan, parameters)
    if table.fit.scale.max() < _ROUNDING and not request.heteroscedastic:
        return plan.having_spent(table.n_factorizations), Variances(VarianceModel())

    learner, surface = SurfaceLearner(table) if may_vary else None, None
    if learner and (request.heteroscedastic or learner.is_clear):
        quick = Climber(plan.bound, request, (), TOLERANCE_PER_VALUE * plan.model.y.size, _STEPS)
        plan, surface = weigh_by_noise(plan, learner, learner.on_all_sites(), quick)
        if surface.noise_only:
            plan = plan.having_spent(table.n_factorizations)
            table = _tabulate(plan, find_mode(plan))
        surface = _at_its_size(surface, learner, table)

    held, logs = _for_width(table, learner, surface)
    multiple, with_refits = std_multiple(standardised(held, _factors(held, logs))), 0.0
    is_exact = plan.model.solver.neighbourhood is None
    if overfits:
        again = ResidualTable(plan, table.fit, from_the_start(plan, request, FINE_TOLERANCE))
        errors = [standardised(fold.held, _factors(fold.held)) for fold in again.folds]
        multiple = std_multiple(np.vstack(errors))
    elif is_adaptive and is_exact and not plan.n_reserved:
        refitted = ResidualTable(plan, table.fit, from_the_mode(plan, request)).in_folds
        with_refits = std_multiple(standardised(refitted, _factors(refitted, logs)))
    # Sites that chose the winner flatter it by about a standard error, but no choice fits noise.
    is_flattered = is_adaptive and not plan.n_reserved
    margin = np.exp(is_flattered * (1 - noise_share(held)) / np.sqrt(n_sites))

    covariance = table.fit.parameters.covariance
    anchored = None if surface is None else AnchoredSurface(runs.X, surface, covariance)
    # Smaller errors among the runs say nothing of points beyond them, so c only widens.
    model = VarianceModel(max(1.0, float(margin * multiple)), anchored)
    if plan.site_groups is not None:
        # Each group has a say in the parameters. Few rows make few groups, and cheap refits.
        refit = from_the_start(plan, request) if is_exact else None
        grouped = ResidualTable(plan, table.fit, refit).of_groups(plan.site_groups)
        factors, n_groups = model.at(table.X[grouped.sites]), int(plan.site_groups.max()) + 1
        model = replace(model, new_groups=for_new_groups(held, grouped, factors, n_groups))
    found = Variances(
        model, surface, learner.gain if learner else None, float(margin * with_refits)
    )
    return plan.having_spent(table.n_factorizations), found


def _tabulate(plan: Plan, parameters: Parameters) -> ResidualTable:
    return ResidualTable(plan, condition(plan.model, parameters))


def _at_its_size(
    surface: VarianceSurface, learner: SurfaceLearner, table: ResidualTable
) -> VarianceSurface:
    """The surface was fitted to quick residuals by a robust score. Scale it to the folds' own."""
    factors = _factors(table.in_folds, surface.adjust(learner.in_folds))
    multiple = std_multiple(standardised(table.in_folds, factors))
    return replace(surface, offsets=surface.offsets + 2 * np.log(multiple))


def _for_width(
    table: ResidualTable, learner: SurfaceLearner | None, surface: VarianceSurface | None
) -> tuple[Residuals, Floats | None]:
    """The reserved sites or, where none could be spared, all; and any log factors there."""
    held = table.reserved.held if table.reserved else table.in_folds
    if learner is None or surface is None:
        return held, None
    own = learner.table.reserved
    return held, surface.adjust(learner.without(own) if own else learner.in_folds)


def _factors(residuals: Residuals, logs: Floats | None = None) -> Factors:
    return Factors(*np.exp(np.zeros((2, len(residuals), 1)) if logs is None else logs))
