"""What an emulator says of its own table: fitted values, leave-one-out, and the likelihood."""

from functools import partial
from typing import Any

import numpy as np

from .._data.arguments import check_number, check_ranges
from .._model.likelihood import Parameters
from .._model.split import condition
from .._runtime.threads import own_threads
from .._typing import Floats
from .batches import Workers
from .evaluator import Evaluator
from .frozen import Process
from .left_out import left_out_moments
from .link import exponential, log_normal


def given_parameters(evaluator: Evaluator, ranges: Any, nugget: float | None) -> list[Parameters]:
    """For each process, its posterior means. The user's own replace those of the highest level."""
    out, embedding = [], evaluator.emulator.schema.embedding
    for predictor in evaluator.predictors:
        report, is_top = predictor.process.report, predictor.process.level == evaluator.emulator.top
        own_nugget = nugget if is_top and nugget is not None else report["nugget_"]
        check_number("nugget", own_nugget, zero=True)
        own = ranges if is_top and ranges is not None else report["ranges_"]
        own = check_ranges(own, len(embedding.first))[embedding.inputs]
        draws = predictor.process.draws
        weights = draws.mixture(noisy=True).means
        own[embedding.indicators] = weights @ draws.ranges[:, embedding.indicators]
        out.append(predictor.krigings.parameters_at(own, own_nugget, weights))
    return out


def fitted_values(evaluator: Evaluator, workers: Workers) -> Floats:
    """The mean at each of the user's rows; with a logarithm, the median."""
    emulator = evaluator.emulator
    rows = emulator.table[emulator.own_rows]
    method = partial(evaluator.linked_mean, workers=workers)
    means = evaluator.row_by_row(method, emulator.schema.embedding(rows.X), rows.fidelity)
    return exponential(means) if emulator.is_log else means


def leave_out(
    evaluator: Evaluator, parameters: list[Parameters], sites: bool
) -> tuple[Floats, Floats]:
    """The mean and the std of each of the user's rows, without it or without its site.

    The cheaper levels keep all their runs. A value that no process has is predicted as a new one.
    """
    emulator, table = evaluator.emulator, evaluator.emulator.table
    out, inputs = np.nan + evaluator.zeros(len(table), 2), emulator.schema.embedding(table.X)
    for predictor, own in zip(evaluator.predictors, parameters, strict=True):
        process = predictor.process
        with own_threads():
            found = left_out_moments(predictor, own, sites)
        if process.level:
            cheaper = _carried_over(evaluator, process, inputs)
            found[:, 0], found[:, 1] = (
                found[:, 0] + cheaper[:, 0],
                np.hypot(found[:, 1], cheaper[:, 1]),
            )
        out[np.ix_(process.rows.numbers, np.arange(2), process.outputs)] = found
    if (lacks := np.isnan(out).any(axis=(1, 2)) & emulator.own_rows).any():
        method = partial(evaluator.linked_moments, noisy=True)
        new = evaluator.row_by_row(method, inputs[lacks], table[lacks].fidelity)
        out[lacks] = np.where(np.isnan(out[lacks]), new, out[lacks])
    mean, std = out[emulator.own_rows].swapaxes(0, 1)
    return log_normal(mean, std) if emulator.is_log else (mean, std)


def log_likelihood(evaluator: Evaluator, parameters: list[Parameters]) -> float:
    """That of y itself, so that a fit with the logarithm compares with one without."""
    emulator, total = evaluator.emulator, 0.0
    for predictor, own in zip(evaluator.predictors, parameters, strict=True):
        process, model = predictor.process, predictor.krigings.model()
        with own_threads():
            total += condition(model, own).log_likelihood
        total -= np.sum(process.basis.log_volume + model.dof * np.log(process.y_scale))
        if emulator.is_log:  # the Jacobian of the logarithm
            total -= np.sum(process.runs.counts @ process.to_user(process.runs.y))
            if process.level:
                inputs = emulator.schema.embedding(emulator.table.X)
                total -= _carried_over(evaluator, process, inputs)[:, 0].sum()
    return float(total)


def _carried_over(evaluator: Evaluator, process: Process, inputs: Floats) -> Floats:
    """The moments that the level below adds to a process's rows. `inputs` are the whole table's."""
    below = process.level - 1
    moments = evaluator.linked_moments(inputs[process.rows.numbers], below, noisy=False)
    return (evaluator.emulator.coefficients[below] * moments)[..., process.outputs]
