"""Let noisy regions count for less in the fit, where that makes the mean better."""

from dataclasses import replace

import numpy as np

from .._model.likelihood import Parameters
from .._model.split import condition
from .._predict.variation import NOISE, Field, Variation
from .._selection.plan import Plan
from .._selection.request import Request
from .._selection.trials import quick_fit
from .errors import Errors, Kriger, best_scores
from .learning import Learner

_LEAST_NOISE_SHARE = 0.2  # of a typical error's variance; with less, the weights hardly matter
# The likelihood takes the function's own variance for constant. If it is not, the quiet regions
# would dictate the ranges. So that may cost only this much log density at each site.
_LARGEST_MISFIT = 0.05
_LEAST_VARIATION = 0.25  # the sd over the sites of the log noise variance


def weigh_by_noise(plan: Plan, request: Request, learner: Learner) -> tuple[Plan, Field]:
    """The plan with the learned noise on its diagonal, if that helps, and the field for it."""
    before, field, model = learner.errors, learner.on_all_sites(), plan.model
    sites = learner.kriger.sites.first[: len(before.counts)]
    if before.noise_share < _LEAST_NOISE_SHARE:
        return plan, field
    factors = Variation(model.solver.X, field).at_runs()
    both = np.log([factors.function, factors.noise])
    logs = both[NOISE].mean(axis=1)
    if logs.std() < _LEAST_VARIATION:
        return plan, field
    average = np.log(np.exp(logs).mean())
    weighted = replace(model, noise=replace(model.noise, shape=np.exp(logs - average)))
    start, scale = learner.kriger.parameters, learner.kriger.scale

    def errors_at(parameters: Parameters) -> Errors:
        kriger = Kriger(weighted, parameters, condition(weighted, parameters).coef, scale)
        return kriger.errors(np.arange(len(sites)))

    as_weighted = np.outer([0, 1], logs[sites] - average)[:, :, None]
    misfit = best_scores([before], [both[:, sites]])
    misfit -= best_scores([errors_at(start)], [as_weighted])
    if misfit.mean() > _LARGEST_MISFIT:
        return plan.having_spent(1), field
    # The weights also move the ranges, and the noisy regions may pay for that.
    found = quick_fit(weighted, start, plan.budget, request)
    plan = plan.having_spent(2 + found.n_evaluations)
    trend = field.trend(model.solver.X[sites])
    if not before.is_beaten_by(errors_at(found.parameters), trend, sure=0):
        return plan, field
    field = replace(field, noise_only=True, offsets=np.array([0, -average]))
    return replace(plan, model=weighted, start=found.parameters), field
