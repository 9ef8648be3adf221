"""Let a fit's error bars vary where its errors do, and check their level on held-out sites."""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg.sites import Sites
from .._model.kriging import held_out_moments
from .._model.likelihood import Conditional, Model
from .._model.split import condition
from .._model.target import Draw
from .._predict.variation import Field
from .._selection.plan import Plan
from .._utils.progress import Progress, progress_bar
from .._utils.typing import Floats, Ints
from .._variances.errors import Errors, Kriger
from .._variances.learning import FEWEST_SITES, Learner, make_folds
from .._variances.level import level, shortfall
from .._variances.weighting import weigh_by_noise
from .settings import Settings

_FEWEST_ROWS = 50  # for "auto"; fewer could not show that a variance varies
_FEWEST_TO_CHECK = 250  # sites, for the approximation alone to be checked
_SITES_TO_FIX_MEAN = 50_000  # with so many, a fold has no say in the coefficients
_DEVIATIONS = 16  # rows drawn at each replicated site
_ROUNDING = 1e-18  # a process variance this small, beside that of y, is an exact fit's


@dataclass(frozen=True)
class ErrorBars:
    """`held_out` has, for each fold, the `field`'s log factors as learned without that fold."""

    field: Field | None = None
    held_out: tuple[Floats, ...] = ()
    std_factor: float = 1.0


def learn_variances(plan: Plan, settings: Settings) -> tuple[Plan, ErrorBars]:
    """At the plan's start. Its model may come back weighted by the noise."""
    model, is_demanded = plan.model, bool(settings.heteroscedastic)
    is_open = model.noise.n_rows >= _FEWEST_ROWS and not settings.names_released_model
    if not (is_open if settings.heteroscedastic is None else is_demanded):
        return plan, ErrorBars()
    if (n_sites := len(Sites(model.solver.X))) < FEWEST_SITES:
        if not is_demanded:
            return plan, ErrorBars()
        raise ValueError(
            f"heteroscedastic=True needs at least {FEWEST_SITES} distinct inputs, and there are "
            f'{n_sites}. Add runs at new inputs, or use heteroscedastic="auto".'
        )
    with progress_bar(settings.verbose, "variances", total=3) as progress:
        return _learn(plan, settings, progress)


def _learn(plan: Plan, settings: Settings, progress: Progress) -> tuple[Plan, ErrorBars]:
    model, start, is_demanded = plan.model, plan.start, bool(settings.heteroscedastic)
    if settings.inference != "fixed":
        start = replace(
            start, ranges=plan.budget.prior(start.ranges).pull_inside(start.ranges, 0.9)
        )
    fit, plan = condition(model, start), plan.having_spent(1)
    progress(1)
    if fit.scale.max() < _ROUNDING and not is_demanded:
        return plan, ErrorBars()
    learner = Learner(Kriger(model, start, fit.coef, fit.scale))
    plan = replace(plan, evidence=plan.evidence | {"heteroscedastic": learner.gain})
    progress(1)
    if not (is_demanded or learner.is_clear):
        return plan, ErrorBars()
    plan, field = weigh_by_noise(plan, settings, learner)
    progress(1)
    return plan, ErrorBars(field, tuple(map(field.adjust, learner.held_out_logs)))


def set_level(bars: ErrorBars, plan: Plan, draw: Draw, settings: Settings) -> ErrorBars:
    """By the model's own errors at held-out sites, under the posterior's main draw.

    Maps and bases make the errors too small at the sites that they were fitted to, and Vecchia's
    many neighbours in prediction cut the std by more than the error if the kernel is wrong.
    """
    model, near = plan.model, plan.model.solver.neighbourhood
    is_ours = not settings.names_released_model
    if not (bars.field or (is_ours and (near or plan.is_fitted_to_y))):
        return bars
    kriger = Kriger(model, draw.parameters, draw.coef, draw.scale)
    n_sites = len(kriger.X)
    if bars.field is None:
        is_rough = near and n_sites > max(_FEWEST_TO_CHECK, near.in_fit + 1)
        if not (is_rough or (plan.is_fitted_to_y and n_sites >= FEWEST_SITES)):
            return bars
        z = _standardised(model, draw, kriger, make_folds(n_sites)[0], np.zeros((2, 1, 1)))
        return replace(bars, std_factor=max(shortfall(z), level(z) if plan.is_fitted_to_y else 1))

    folds = zip(make_folds(n_sites), bars.held_out, strict=True)
    unseen, *others = (_standardised(model, draw, kriger, held, logs) for held, logs in folds)
    overall = level(np.vstack([unseen, *others]))
    optimism = max(1.0, level(unseen / overall)) if plan.is_fitted_to_y and others else 1.0
    field = replace(bars.field, offsets=bars.field.offsets + 2 * np.log(overall))
    return replace(bars, field=field, std_factor=optimism)


def _standardised(model: Model, draw: Draw, kriger: Kriger, sites: Ints, logs: Floats) -> Floats:
    """The errors of single new rows at these sites, in the stds that the log factors give."""
    errors = _held_out(model, draw, kriger, sites)
    of_values, in_rows = errors.variances(logs)
    counts, size = errors.counts[:, None], _DEVIATIONS if len(model.noise.replicated) else 1
    deviations = np.random.default_rng(0).standard_normal((size, len(counts), 1))
    values = errors.values + deviations * np.sqrt(errors.scatter / counts)
    return np.hstack(list(values / np.sqrt(of_values + in_rows * errors.repeats[:, None] / counts)))


def _held_out(model: Model, draw: Draw, kriger: Kriger, sites: Ints) -> Errors:
    """When the model is given only the other sites."""
    near = model.solver.neighbourhood
    if near and len(kriger.X) > _SITES_TO_FIX_MEAN:
        return kriger.errors(sites, count=near.in_prediction)
    is_kept = ~np.isin(kriger.sites.of_rows, sites)
    fit, runs = Conditional(model.subset(is_kept), draw.parameters), kriger.sites.first[sites]
    mean, variance = held_out_moments(fit, model.solver.X[runs], model.terms[runs])
    errors = (model.y[runs] - mean) / np.sqrt(draw.scale)
    return kriger.observed(sites, errors, variance[:, 0] / fit.scale[0])
