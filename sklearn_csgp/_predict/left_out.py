"""Predict each of the user's rows without that row, or without all the rows at its input."""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg.interface import JITTERS
from .._linalg.sites import Pooling, Sites
from .._model.kriging import Kriging
from .._model.likelihood import Model, Parameters
from .._model.observations import Observations
from .._model.split import condition
from .._model.validation import ExactValidator, NeighbourValidator
from .._utils.statistics import TINY
from .._utils.typing import Floats, Ints
from .state import State


@dataclass(frozen=True)
class LeftOut:
    """For each of the user's rows, with variances in units of the process's.

    Leaving out `n_rows` takes `squares` from the residual sum of squares.
    """

    errors: Floats  # (row, t)
    latent: Floats  # (row,): the error variance of the function
    squares: Floats  # (row, t)
    n_rows: Ints  # (row,)


def without_row(state: State, kriging: Kriging, parameters: Parameters) -> LeftOut:
    """The run is predicted from the other runs, and then updated by its remaining rows."""
    errors, precision = (values[state.rows] for values in kriging.leave_one_out())
    counts = state.runs.counts[state.rows, None]
    noise = state.runs.row_noise(parameters.nugget, parameters.variance)[state.rows, None]
    latent = np.maximum(1 / precision - noise / counts, 0)
    if state.deviations is not None:
        others = np.maximum(counts - 1, 1)
        gain = (counts > 1) * latent / (latent + noise / others + TINY)
        errors = errors + state.deviations - gain * (errors - state.deviations / others)
        latent = latent * (1 - gain)
    squares = errors**2 / (latent + noise + TINY)
    return LeftOut(errors, latent[:, 0], squares, np.ones(len(errors), int))


def without_site(state: State, model: Model, parameters: Parameters) -> LeftOut:
    """At these parameters, each site is as good as one run with a known noise."""
    sites, old = Sites(state.X), model.runs
    pooling = Pooling(sites, parameters.diagonal(old))
    means = pooling.means(model.y)
    runs = Observations.of_single_rows(state.X[sites.first], means, pooling.noise)
    pooled = replace(model.subset(sites.first), runs=runs)
    fit = condition(pooled, replace(parameters, nugget=0, variance=1))
    errors, precision = Kriging.of(fit).leave_one_out()

    apart = model.y - means[sites.of_rows]
    in_rows = np.maximum(old.row_noise(parameters.nugget, parameters.variance), JITTERS[1])
    squares = errors**2 * precision
    within = (old.scatter + old.counts[:, None] * apart**2) / in_rows[:, None]
    np.add.at(squares, sites.of_rows, within)

    at = sites.of_rows[state.rows]
    deviations = apart[state.rows] + (0 if state.deviations is None else state.deviations)
    latent = np.maximum(1 / precision[:, 0] - pooling.noise, 0)
    n_rows = np.bincount(sites.of_rows, old.counts).astype(int)
    return LeftOut(errors[at] + deviations, latent[at], squares[at], n_rows[at])


def without_run(state: State, model: Model, parameters: Parameters) -> LeftOut:
    """Where runs have slopes. Those are rows too, and get their owner's results.

    Of the sum of squares, only the value's own share is taken out.
    """
    errors, precision = (values[state.rows] for values in without_slopes_too(model, parameters))
    latent = np.maximum(1 / precision[:, 0] - parameters.diagonal(model.runs)[state.rows], 0)
    deviations = 0 if state.deviations is None else state.deviations
    return LeftOut(errors + deviations, latent, errors**2 * precision, np.ones(len(errors), int))


def without_slopes_too(model: Model, parameters: Parameters) -> tuple[Floats, Floats]:
    """As `Kriging.leave_one_out`, with each run's slopes leaving with it."""
    fit, runs, near = condition(model, parameters), model.runs, model.solver.neighbourhood
    given = (model, parameters, np.ones(runs.y.shape[1]), sites := np.arange(len(runs.values)))
    validator = (
        ExactValidator(*given, fit)
        if near is None
        else NeighbourValidator(*given, fit, near.in_prediction)
    )
    found = validator.residuals(sites)[runs.places_of_owners]
    return found.errors, 1 / (found.latent + fit.diagonal + TINY)[:, None]
