"""Check a point estimate's intervals by cross-validation, when it has many inputs for its rows.

Each range can then fit a little of the noise, and the estimate takes no account of that.
"""

from dataclasses import replace

import numpy as np

from .._linalg.sites import Sites
from .._model.kriging import held_out_moments
from .._model.likelihood import Conditional, Parameters, degrees_of_freedom
from .._selection.plan import Plan
from .._selection.scales import ladders
from .._selection.trials import trial_fit
from .._utils.typing import Floats
from .._variances.level import shortfall
from .settings import Settings

_FEWEST_INPUTS, _AMPLE_SITES_PER_INPUT = 5, 10
_FOLDS = 4
_TOLERANCE, _STEPS = 0.01, 60  # the last small gains are what overfits, so go nearly to the mode
_FIRST_NUGGET = 0.1


def overfit_factor(plan: Plan, settings: Settings) -> float:
    """What the stds must be multiplied by to cover rows that the ranges were not fitted to."""
    X = plan.model.solver.X
    if settings.inference != "map" or X.shape[1] < _FEWEST_INPUTS:
        return 1.0
    sites = Sites(X)
    folds = sites.of_rows % _FOLDS
    fewest = degrees_of_freedom(int(np.sum(folds != 0)), plan.model.groups)
    if len(sites) >= _AMPLE_SITES_PER_INPUT * X.shape[1] or fewest < _FOLDS:
        return 1.0
    # The estimates from all rows would bring in what they learned of the held-out ones.
    ranges = ladders(X, plan.model.solver.kernel.compact)[0][0]
    nugget = _FIRST_NUGGET if settings.nugget is None else settings.nugget
    start = replace(plan.start, ranges=ranges, nugget=nugget)
    z = [_held_out_scores(plan, settings, start, folds == fold) for fold in np.unique(folds)]
    return shortfall(np.vstack(z))


def _held_out_scores(plan: Plan, settings: Settings, start: Parameters, held: np.ndarray) -> Floats:
    whole, model = plan.model, plan.model.subset(~held)
    found = trial_fit(model, start, plan.budget, settings, _TOLERANCE, _STEPS, is_point=True)
    fit = Conditional(model, found.parameters)
    mean, variance = held_out_moments(fit, whole.solver.X[held], whole.terms[held])
    variance += np.outer(found.parameters.diagonal(whole.noise[held]), fit.scale)
    return (whole.y[held] - mean) / (np.sqrt(variance) + 1e-100)
