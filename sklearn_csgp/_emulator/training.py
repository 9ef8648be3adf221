"""An emulator's fitted values, leave-one-out predictions and likelihood, on its own table."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .._data.arguments import check_number, check_ranges
from .._model.blockwise import condition
from .._model.likelihood import Fit, Parameters
from .._numerics.statistics import LEAST
from .._runtime.threads import own_threads
from .._typing import Floats
from .batches import Workers
from .cells import runs_at_inputs
from .cokriging import CoKriging
from .evaluator import Evaluator
from .frozen import Process
from .inherited_variance import Contrasts
from .latent import latent_left_out, latent_log_likelihood
from .left_out import cokriged_moments, left_out_moments
from .link import Transform
from .predictor import Predictor


def given_parameters(evaluator: Evaluator, ranges: Any, nugget: float | None) -> list[Parameters]:
    """Each process's posterior means. Any `ranges` or `nugget` replace the highest fidelity's."""
    out, embedding = [], evaluator.emulator.schema.embedding
    for predictor in evaluator.predictors:
        report, is_top = predictor.process.report, predictor.process.level == evaluator.emulator.top
        own_nugget = nugget if is_top and nugget is not None else report["nugget_"]
        check_number("nugget", own_nugget, zero=True)
        own = ranges if is_top and ranges is not None else report["ranges_"]
        own = check_ranges(own, len(embedding.first))[embedding.inputs]
        draws = predictor.process.draws
        weights = draws.mixture(noisy=True).means
        subset, indicators = predictor.process.subset, embedding.indicators
        own[indicators] = weights @ subset.padded(draws.ranges, 0)[:, indicators]
        out.append(predictor.krigings.parameters_at(subset(own), own_nugget, weights))
    return out


def fitted_values(evaluator: Evaluator, workers: Workers) -> Floats:
    """The mean at each of the user's rows; under a nonlinear link, the median."""
    emulator = evaluator.emulator
    rows = emulator.table[emulator.own_rows]
    method = partial(evaluator.linked_mean, workers=workers)
    inputs = emulator.schema.embedding(rows.X)
    return evaluator.unlinked(inputs, evaluator.row_by_row(method, inputs, rows.fidelity))


def leave_out(
    evaluator: Evaluator, parameters: list[Parameters], sites: bool
) -> tuple[Floats, Floats]:
    """The mean and std of each of the user's rows without it, or with `sites` without its site.

    The lower fidelities keep all their runs. A value that no process has is predicted as a new one.
    """
    emulator, table = evaluator.emulator, evaluator.emulator.table
    out, inputs = np.nan + evaluator.zeros(len(table), 2), emulator.schema.embedding(table.X)
    for level in range(emulator.top + 1):
        for process, found in _left_out_at(evaluator, parameters, level, sites):
            out[np.ix_(process.rows.numbers, np.arange(2), process.outputs)] = found
    if (lacks := np.isnan(out).any(axis=(1, 2)) & emulator.own_rows).any():
        method = partial(evaluator.linked_moments, noisy=True)
        new = evaluator.row_by_row(method, inputs[lacks], table[lacks].fidelity)
        out[lacks] = np.where(np.isnan(out[lacks]), new, out[lacks])
    both = evaluator.unlinked_moments(inputs[emulator.own_rows], out[emulator.own_rows], True)
    return both[:, 0], both[:, 1]


def log_likelihood(evaluator: Evaluator, parameters: list[Parameters]) -> float:
    """The log likelihood of y itself, so that a fit with a link compares with one without."""
    emulator, total = evaluator.emulator, 0.0
    if emulator.link and emulator.link.is_discrete:
        both = zip(evaluator.predictors, parameters, strict=True)
        with own_threads():
            return sum(latent_log_likelihood(emulator, *one) for one in both)
    for level in range(emulator.top + 1):
        cokriging, members = _up_to(evaluator, parameters, level)
        for number, predictor, own in members:
            process = predictor.process
            with own_threads():
                fit = condition(predictor.krigings.model(), own)
            total += fit.log_likelihood - _log_jacobian(evaluator, process)
            total -= np.sum(process.basis.log_volume + fit.model.dof * np.log(process.y_scale))
            found = Contrasts.of(cokriging, number, process, own) if cokriging else {}
            total += sum(_correction(one, fit, column) for column, one in found.items())
    return float(total)


def _correction(contrasts: Contrasts, fit: Fit, column: int) -> float:
    """What the inherited errors change in a column's log likelihood."""
    scale, dof = fit.scale[column], contrasts.dof
    if fit.model.runs.known_noise is None:
        return contrasts.greatest_log_likelihood(scale) + dof * (np.log(scale) + 1) / 2
    plain = -(dof * np.log(scale) + fit.squares[column] / scale) / 2
    return float(contrasts.log_likelihood(np.log(scale)) - plain)


def _log_jacobian(evaluator: Evaluator, process: Process) -> float:
    """The sum of log(dy / df) under the link, over a process's rows."""
    emulator = evaluator.emulator
    if not isinstance(link := emulator.link, Transform):
        return 0.0
    runs = runs_at_inputs(emulator, process)
    f = process.unstandardised(process.runs.y) + (0 if process.offsets is None else process.offsets)
    f += evaluator.carried_mean(runs.X, process.level)[:, process.outputs]
    logs = np.log(link.of_outputs(process.outputs).rate(runs.X, f) + LEAST)
    return float(np.sum(runs.counts @ logs[runs.rows_of_owners]))


def _left_out_at(
    evaluator: Evaluator, parameters: list[Parameters], level: int, sites: bool
) -> Iterator[tuple[Process, Floats]]:
    """Each process of one fidelity, with its rows' left-out means and stds (row, 2, output)."""
    cokriging, members = _up_to(evaluator, parameters, level)
    if not cokriging:
        members = [(k, block, own) for k, one, own in members for block in one.blocks]
    for number, predictor, own in members:
        process = predictor.process
        inputs = runs_at_inputs(evaluator.emulator, process).X[process.rows.runs]
        is_joint = np.isin(process.outputs, list(cokriging.steps) if cokriging else [])
        found: Floats = np.empty((len(inputs), 2, len(is_joint)))
        with own_threads():
            if (link := evaluator.emulator.link) and link.is_discrete:
                found = latent_left_out(evaluator.emulator, predictor, own, sites)
            elif not is_joint.all():
                found = left_out_moments(predictor, own, sites)
            if cokriging and is_joint.any():
                errors, stds = cokriged_moments(cokriging, number, predictor, own, sites)
                values = process.unstandardised(process.rows.values(process.runs))
                values += 0 if process.offsets is None else process.offsets[process.rows.runs]
                values += evaluator.carried_mean(inputs, level)[:, process.outputs]
                found[..., is_joint] = np.stack([values - errors, stds], axis=1)[..., is_joint]
        if level and not cokriging:
            below = evaluator.linked_moments(inputs, level - 1, noisy=False)
            below = (evaluator.emulator.coefficients[level - 1] * below)[..., process.outputs]
            found[:, 0], found[:, 1] = found[:, 0] + below[:, 0], np.hypot(found[:, 1], below[:, 1])
        yield process, found


def _up_to(
    evaluator: Evaluator, parameters: list[Parameters], level: int
) -> tuple[CoKriging | None, list[tuple[int, Predictor, Parameters]]]:
    """Any co-kriging without the higher fidelities, and this fidelity's processes.

    Each process comes as its number in that co-kriging, its predictor and its parameters.
    """
    both = zip(evaluator.predictors, parameters, strict=True)
    predictors, kept = zip(*(one for one in both if one[0].process.level <= level), strict=True)
    members = [(k, one, kept[k]) for k, one in enumerate(predictors) if one.process.level == level]
    cokriging = None
    if evaluator.cokriging:
        cokriging = CoKriging(evaluator.emulator.up_to(level), predictors, kept)
    return cokriging if cokriging and cokriging.steps else None, members
