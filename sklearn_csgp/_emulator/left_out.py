"""Leave-one-out predictions of one process's rows, leaving out a row or its whole site."""

from dataclasses import dataclass, replace

import numpy as np

from .._data.observations import Observations
from .._data.sites import Pooling, Sites
from .._model.blockwise import condition
from .._model.kriging import Kriging
from .._model.leverage import leave_each_out
from .._model.likelihood import Fit, Model, Parameters
from .._model.validation import Validator
from .._numerics.statistics import JITTERS, TINY
from .._typing import Floats, Ints
from .cokriging import CoKriging
from .frozen import Process, RowIndex
from .inherited_variance import process_variances
from .mixture import t_variance
from .predictor import Predictor
from .variance_model import Factors


@dataclass(frozen=True)
class _LeftOut:
    """The leave-one-out errors of a process's rows, with variances over the process variance.

    Leaving out `n_rows` takes `squares` from the residual sum of squares.
    """

    errors: Floats  # (row, output)
    latent: Floats  # (row,): the error variance of the function
    squares: Floats  # (row, output)
    n_rows: Ints | int = 1


def left_out_moments(predictor: Predictor, parameters: Parameters, sites: bool) -> Floats:
    """Each row's mean and std (row, 2, output) without that row, or with `sites` without its site.

    The coefficients and the process variance are estimated again.
    """
    process, krigings, rows = predictor.process, predictor.krigings, predictor.process.rows
    if process.runs.is_slope is not None:
        fit = condition(krigings.model(), parameters)
        squares = fit.squares
        left = _without_row(process, parameters, *_without_run_and_slopes(process, fit))
    else:
        own = krigings.parameters[0]  # at a point estimate, the factor that its stds use serves too
        is_same = np.array_equal(own.ranges, parameters.ranges) and own.nugget == parameters.nugget
        if len(process.draws) == 1 and is_same:
            kriging = krigings.of([0])[0]
        else:
            kriging = Kriging.of(condition(krigings.model(), parameters))
        squares = kriging.squares
        if sites:
            left = _without_site(krigings.model(), parameters, rows)
        else:
            left = _without_row(process, parameters, *without_run(predictor, parameters, kriging))
    if (dof := process.dof - np.reshape(left.n_rows, (-1, 1))).min() <= 2:
        raise ValueError(
            "What is left out must leave at least 3 more rows than flat terms. Add runs."
        )
    scale = np.full(left.errors.shape, parameters.variance)
    if np.isfinite(process.dof):
        scale = krigings.variance_ratio * np.maximum(squares - left.squares, 0) / (dof - 2)
    factors = run_factors(predictor)[rows.runs]
    known = parameters.other_noise(process.runs)[rows.runs]
    std = np.sqrt(scale * factors.variance(left.latent, parameters.nugget, known))
    mean = rows.values(process.runs) - left.errors
    clipped = process.bounds.clip(process.runs.X[rows.runs], mean)
    std = np.hypot(std, (mean - clipped) * process.bounds.widens)
    return np.stack([process.unstandardised(clipped), std * process.y_scale], axis=1)


def cokriged_moments(
    cokriging: CoKriging, number: int, predictor: Predictor, parameters: Parameters, sites: bool
) -> tuple[Floats, Floats]:
    """As `left_out_moments` under co-kriging, but return the errors and the stds (row, output).

    `number` is that of the upper process. Both are NaN for runs that no chain conditions on.
    """
    process, runs, rows = predictor.process, predictor.process.runs, predictor.process.rows
    errors, latent = np.full((2, *runs.y.shape), np.nan)
    variances = process_variances(cokriging, number, process, parameters)
    blocks = Sites.of(runs.X[runs.values]).of_rows if sites else np.arange(len(runs.values))
    for cell, chain in cokriging.ending_in(number):
        own, column, found = cell.runs[number], chain.steps[-1].column, chain.innovations
        if not len(own.numbers):
            continue
        # The innovations' variances, and the runs' precision, in units of the process variance.
        ratio = found.variance / (variances[column] * process.y_scale[column] ** 2)
        whitened = found.rotation @ own.contrasts / np.sqrt(1 + ratio * found.inherited)[:, None]
        values = found.values * np.sqrt(found.variance / (1 + ratio * found.inherited))
        precision, weights = whitened.T @ whitened, values @ whitened / process.y_scale[column]
        labels = blocks[runs.places_of_owners[own.numbers]]
        for block in (np.flatnonzero(labels == label) for label in np.unique(labels)):
            inverse = np.linalg.pinv(precision[np.ix_(block, block)], 0, hermitian=True)
            errors[own.numbers[block], column] = inverse @ weights[block]
            latent[own.numbers[block], column] = np.diagonal(inverse)
    latent = np.maximum(latent - parameters.diagonal(runs)[:, None], 0)

    out = np.empty((2, len(rows.runs), len(variances)))
    factors, known = run_factors(predictor)[rows.runs], parameters.other_noise(runs)[rows.runs]
    noise = np.broadcast_to(factors.row_noise(parameters.nugget, known), out.shape[1:])
    for k in range(len(variances)):
        if sites:
            deviations = rows.values(runs) - runs.y[rows.runs]
            row_errors, row_latent = errors[rows.runs, k] + deviations[:, k], latent[rows.runs, k]
        else:
            one = process.of_outputs(np.array([k]))
            left = _without_row(one, parameters, errors[:, [k]], latent[:, k])
            row_errors, row_latent = left.errors[:, 0], left.latent
        scale = variances[k] * t_variance(process.dof)
        out[:, :, k] = row_errors, np.sqrt(scale * (factors.c**2 * row_latent + noise[:, k]))
    return out[0] * process.y_scale, out[1] * process.y_scale


def without_run(
    predictor: Predictor, parameters: Parameters, kriging: Kriging
) -> tuple[Floats, Floats]:
    """Each run's leave-one-out error, and the function's part of its variance.

    A slope is left out with the value that it belongs to, and gets that value's results.
    """
    process, runs = predictor.process, predictor.process.runs
    if runs.is_slope is not None:
        return _without_run_and_slopes(process, condition(predictor.krigings.model(), parameters))
    errors, variances = leave_each_out(predictor.krigings.model(), parameters, kriging)
    return errors, np.maximum(variances - parameters.diagonal(runs), 0)


def _without_run_and_slopes(process: Process, fit: Fit) -> tuple[Floats, Floats]:
    """`without_run` for runs with slopes, given the `fit` to all of them."""
    runs, near = process.runs, process.neighbourhood
    sites, count = np.arange(len(runs.values)), near.in_prediction if near else None
    validator = Validator(fit.model, fit.parameters, np.ones(runs.y.shape[1]), sites, fit, count)
    found = validator.residuals(sites)[runs.places_of_owners]
    return found.errors, found.latent


def _without_row(
    process: Process, parameters: Parameters, errors: Floats, latent: Floats
) -> _LeftOut:
    """Leave out each row alone: update the prediction without its run by the run's other rows."""
    runs, at, deviations = process.runs, process.rows.runs, process.rows.deviations
    errors, latent, counts = errors[at], latent[at, None], runs.counts[at, None]
    noise = parameters.row_noise(runs)[at, None]
    if deviations is not None and runs.is_slope is not None:  # replicates share slopes, so all go
        errors, noise = errors + deviations, noise / counts
    elif deviations is not None:
        others = np.maximum(counts - 1, 1)
        share = (counts > 1) * latent / (latent + noise / others + TINY)
        errors = errors + deviations - share * (errors - deviations / others)
        latent = latent * (1 - share)
    return _LeftOut(errors, latent[:, 0], errors**2 / (latent + noise + TINY))


def _without_site(model: Model, parameters: Parameters, rows: RowIndex) -> _LeftOut:
    """Leave out whole sites. At fixed parameters, each site is like one run with a known noise."""
    sites, old = Sites.of(model.runs.X), model.runs
    pooling = Pooling(sites, parameters.diagonal(old))
    means = pooling.means(model.y)
    runs = Observations.of_single_rows(old.X[sites.first], means, pooling.noise)
    pooled = replace(model.subset(sites.first), runs=runs)
    covariance = parameters.covariance
    parts = tuple(one for one in covariance.parts if one is not covariance.missing)
    fit = condition(pooled, replace(parameters.with_covariance(parts=parts), nugget=0, variance=1))
    errors, variances = leave_each_out(pooled, fit.parameters, Kriging.of(fit))
    in_rows = np.maximum(parameters.row_noise(old), JITTERS[1])
    within = old.scatter + old.counts[:, None] * (old.y - means[sites.of_rows]) ** 2
    squares, at = errors**2 / variances[:, None], sites.of_rows[rows.runs]
    np.add.at(squares, sites.of_rows, within / in_rows[:, None])
    latent = np.maximum(variances - pooling.noise, 0)
    n_rows = np.bincount(sites.of_rows, old.counts).astype(int)
    return _LeftOut(errors[at] + rows.values(old) - means[at], latent[at], squares[at], n_rows[at])


def run_factors(predictor: Predictor) -> Factors:
    """The variance model's factors at the runs. A slope has those of the value it belongs to."""
    runs = predictor.process.runs
    return predictor.variance_model.at_runs(runs.without_slopes.X)[runs.places_of_owners]
