"""Fit the parameters again without a fold, which would otherwise have a say in its own errors."""

from collections.abc import Callable
from dataclasses import replace

from .._model.likelihood import Fit, Model, Parameters
from .._selection.climbing import TOLERANCE, Climber
from .._selection.guesses import FIRST_NUGGET, ladders
from .._selection.plan import Plan
from .._selection.request import Request

# From the model of the other folds, and the parameters that all the runs gave.
Refit = Callable[[Model, Parameters], Fit]
# Steps near a mode, after which little of the fold's pull is left. Many parameters take longer.
_FEW_STEPS, _PARAMETERS_PER_STEP = 4, 8
FINE_TOLERANCE, _MANY_STEPS = 0.01, 60  # the last small gains are what overfits


def from_the_mode(plan: Plan, request: Request) -> Refit:
    """Quick, but it stays near whichever mode all the runs chose."""
    covariance = plan.start.covariance
    steps = _FEW_STEPS + sum(len(part.values) for part in covariance.parts) // _PARAMETERS_PER_STEP
    climber = Climber(plan.bound, request, covariance.names, most_steps=steps)
    return lambda model, parameters: climber.climb(model, parameters).fit


def from_the_start(plan: Plan, request: Request, tolerance: float = TOLERANCE) -> Refit:
    """A point estimate that knows nothing of the held-out runs."""
    covariance = plan.start.covariance
    climber = Climber(plan.bound, request, covariance.names, tolerance, _MANY_STEPS, is_point=True)

    def refit(model: Model, parameters: Parameters) -> Fit:
        ranges = ladders(plan.model.runs.X, covariance.kernel.compact)[0][0]
        parts = tuple(one.at(0 * one.values) for one in covariance.parts)
        nugget = FIRST_NUGGET if request.nugget is None else parameters.nugget
        start = replace(parameters.with_covariance(ranges=ranges, parts=parts), nugget=nugget)
        return climber.climb(model, start).fit

    return refit
