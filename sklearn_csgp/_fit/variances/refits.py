"""Three ways to find a fold's parameters without its own sites, from quick to thorough."""

from dataclasses import replace

from ..._inference.guesses import FIRST_NUGGET, range_guesses
from ..._inference.optimiser import MOST_STEPS, TOLERANCE
from ..._model.likelihood import Fit, Model, Parameters
from ..selection.plan import Plan
from ..settings import Settings
from .table import Refit

# So many steps from the mode undo most of a fold's influence, with one more for each so many
# parameters of the covariance's parts.
_FEW_STEPS, _PARAMETERS_PER_STEP = 4, 8
# Loosened maps start at this share of their parameters, with at least this nugget.
_KEPT_OF_MAPS, _BLURRING_NUGGET = 0.8, 1e-4


def from_the_mode(plan: Plan, settings: Settings) -> Refit:
    """A refit of a few steps. It is quick, but stays near whichever mode all the runs chose."""
    covariance = plan.start.covariance
    steps = _FEW_STEPS + sum(len(part.values) for part in covariance.parts) // _PARAMETERS_PER_STEP
    optimiser = settings.optimiser(plan.bound, parts=covariance.names, most_steps=steps)
    return lambda model, parameters: optimiser.optimise(model, parameters).fit


def from_loosened_maps(plan: Plan, settings: Settings) -> Refit:
    """A refit that starts from weaker maps, and from a nugget that hides fine detail.

    Maps can fit a few runs so exactly that no small step undoes it. This way each fold must find
    such detail again by itself.
    """
    optimiser = settings.optimiser(plan.bound, parts=plan.start.covariance.names)

    def refit(model: Model, parameters: Parameters) -> Fit:
        covariance = parameters.covariance
        weaker = covariance.at({one.name: _KEPT_OF_MAPS * one.values for one in covariance.maps})
        nugget = max(parameters.nugget, _BLURRING_NUGGET * (settings.nugget is None))
        return optimiser.optimise(model, replace(parameters, covariance=weaker, nugget=nugget)).fit

    return refit


def from_the_start(plan: Plan, settings: Settings, tolerance: float = TOLERANCE) -> Refit:
    """A refit to a point estimate, from a fresh guess at the ranges, the parts and the nugget."""
    covariance = plan.start.covariance
    optimiser = settings.optimiser(
        plan.bound,
        parts=covariance.names,
        tolerance=tolerance,
        most_steps=2 * MOST_STEPS,
        is_point=True,
    )

    def refit(model: Model, parameters: Parameters) -> Fit:
        ranges = range_guesses(plan.model.runs.X, covariance.kernel.compact)[0][0]
        parts = tuple(one.at(0 * one.values) for one in covariance.parts)
        nugget = FIRST_NUGGET if settings.nugget is None else parameters.nugget
        start = replace(parameters.with_covariance(ranges=ranges, parts=parts), nugget=nugget)
        return optimiser.optimise(model, start).fit

    return refit
