"""Check a point estimate's intervals by cross-validation, when it has many inputs for its rows.

Each range can then fit a little of the noise, and the estimate takes no account of that.
"""

from dataclasses import replace

import numpy as np

from .._linalg.registry import make_solver
from .._linalg.sites import Sites
from .._model.kriging import point_moments
from .._model.likelihood import Conditional, Model, Parameters, degrees_of_freedom
from .._selection.holdout import shortfall
from .._selection.plan import Plan
from .._selection.scales import ladders
from .._selection.trials import trial_fit
from .._utils.typing import Floats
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
    whole, kept = plan.model, ~held
    old, known = whole.solver, whole.noise
    solver = make_solver(old.name, old.kernel, old.X[kept], neighbourhood=old.neighbourhood)
    model = Model(
        solver,
        whole.y[kept],
        whole.terms[kept],
        whole.groups,
        None if known is None else known[kept],
    )
    found = trial_fit(
        model, start, plan.budget, settings, _TOLERANCE, _STEPS, is_point=True
    ).parameters
    fit = Conditional(model, found)
    links = solver.linker(found.ranges)(old.X[held], found.ranges, fit.diagonal)
    mean, variance = point_moments(fit, links, whole.terms[held])
    variance += found.nugget * fit.scale + (0.0 if known is None else known[held, None])
    return (whole.y[held] - mean) / (np.sqrt(variance) + 1e-100)
