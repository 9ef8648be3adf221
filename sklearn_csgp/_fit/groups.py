"""Divide the outputs of one fidelity into output groups, and fit or update a process for each.

Outputs share a group only if they share most of their rows, any known noise, and a kernel that
suits them all.
"""

from collections.abc import Iterator
from contextlib import nullcontext, suppress
from copy import deepcopy
from dataclasses import replace

import numpy as np

from .._covariance.maps import Scaling
from .._data.fields import MOST_IN_A_TABLE, blocks_of, is_field, sample_of
from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS
from .._emulator.frozen import Process
from .._emulator.predictor import Predictor
from .._numerics.statistics import LEAST, varying
from .._runtime.remarks import held_back, remark
from .._typing import Floats, Ints
from .fields import OutputGroup, Outputs, fit_parts, for_a_field
from .growing_fields import part_moving_outputs
from .missing import bands, patterns
from .recipes import Recipe
from .runs import prepare_runs
from .settings import Settings
from .updating import NotLearnedError, UpdateOptions, update_process

_PROPORTIONAL = 1e-9  # the relative difference of known variances that is only rounding
# The share of its rows that a field must learn from. Learning from three quarters raised the
# errors by a fifth, which is worth a further fit for the outputs with gaps.
_KEPT_BY_A_FIELD = 0.95
# The most output groups. Each costs a fit, and more would serve only a few outputs of the sample.
_MOST_IN_A_FIELD = 12


def fit_groups(table: Observations, recipe: Recipe, rng: np.random.Generator) -> list[Process]:
    """Each group gets the fit that it would get alone. The largest that varies comes first."""
    processes, is_there = [], ~np.isnan(table.y)
    recipe = for_a_field(recipe) if is_field(table.y.shape[1]) else recipe
    for band in _bands(is_there, table.is_value):
        outputs = Outputs(table, np.asarray(is_there[:, band].all(axis=1)), band)
        for group in _groups(outputs, recipe, rng):
            own = outputs[group.places]
            found = _with_all_rows(group, own, is_there[:, own.columns], recipe, rng)
            processes += [replace(one, outputs=own.columns[one.outputs]) for one in found]
    return sorted(processes, key=_rank)


def fit_columns(
    table: Observations, columns: Ints, recipe: Recipe, rng: np.random.Generator
) -> list[Process]:
    """`fit_groups` for some columns. The processes number their outputs as the whole table does."""
    found = fit_groups(table.of_outputs(columns), recipe, rng)
    return [replace(one, outputs=columns[one.outputs]) for one in found]


def _bands(is_there: np.ndarray, is_value: np.ndarray) -> list[Ints]:
    """As `bands`, but scattered gaps in a few outputs do not take many rows from a whole field."""
    out = []
    for band in bands(is_there, is_value, FEWEST_ROWS):
        counts, n_common = is_there[:, band].sum(axis=0), is_there[:, band].all(axis=1).sum()
        is_fullest = counts == counts.max()
        is_apart = is_field(is_fullest.sum()) and n_common < _KEPT_BY_A_FIELD * counts.max()
        parts = [band[is_fullest], band[~is_fullest]] if is_apart else [band]
        out += [part for part in parts if len(part)]
    return out


def in_order(predictors: list[Predictor]) -> list[Predictor]:
    """Sort by fidelity, and within each fidelity as `fit_groups` does."""
    return sorted(predictors, key=lambda one: (one.process.level, _rank(one.process)))


def _rank(process: Process) -> tuple[bool, int, int]:
    return not process.varies, -len(process.outputs), process.outputs[0]


def update_groups(
    processes: list[Process], table: Observations, options: UpdateOptions
) -> list[Predictor]:
    """Add rows to the processes. An output group is split if its outputs lack different rows."""
    if not is_field(table.y.shape[1]):
        return _updated(processes, table, options)
    others, moving = part_moving_outputs(processes, table)
    options = replace(options, in_a_field=True)
    out, usual = [], np.mean([len(one.outputs) for one in others if one.varies] or 0)
    for process in others:
        # The small groups at the edge of a region are often far off, however sound the rows are.
        with held_back() if len(process.outputs) < usual else nullcontext():
            out += _updated([process], table, options)
    return out + _updated(moving, table, replace(options, judges_rows=False, holds_constants=False))


def _updated(
    processes: list[Process], table: Observations, options: UpdateOptions
) -> list[Predictor]:
    out = []
    for process in processes:
        for places in patterns(~np.isnan(table.y[:, process.outputs])):
            own = table.of_outputs(process.outputs[places])
            out.append(
                update_process(process.of_outputs(places), own[~np.isnan(own.y[:, 0])], options)
            )
    return out


def _with_all_rows(
    group: OutputGroup,
    outputs: Outputs,
    is_there: np.ndarray,
    recipe: Recipe,
    rng: np.random.Generator,
) -> list[Process]:
    """The group was fitted to the rows that all its outputs have. Add each output's other rows.

    An output is fitted anew if an update cannot take them.
    """
    out = []
    for columns in patterns(is_there):
        own, remarks = replace(outputs[columns], rows=is_there[:, columns[0]]), group.remarks
        others = own.table[own.rows & ~outputs.rows].of_outputs(own.columns)
        process = _with_rows(group.process.of_outputs(columns), others, recipe.settings)
        if process is None:
            (anew,) = fit_parts(own, [np.arange(len(own))], recipe, rng)
            process, remarks = replace(anew.process, outputs=columns), anew.remarks
        for warning in remarks:
            remark(warning)
        out.append(process)
    return out


def _with_rows(shared: Process, table: Observations, settings: Settings) -> Process | None:
    """Update the process with these rows, or return None if that would warn or be refused."""
    if not len(table):
        return shared
    options = UpdateOptions(
        [""] * table.X.shape[1],
        settings.nugget is not None,
        settings.n_neighbors,
        in_a_field=is_field(table.y.shape[1]),
    )
    with suppress(NotLearnedError), held_back() as remarks:
        found = update_process(shared, table, options).process
        return None if remarks else found
    return None


def _groups(outputs: Outputs, recipe: Recipe, rng: np.random.Generator) -> Iterator[OutputGroup]:
    """Divide outputs that have the same rows into groups, and fit each. `rng` is not advanced."""
    t, noise, settings = len(outputs), outputs.table.noise_variance, recipe.settings
    learns_nothing = settings.inference == "fixed" and settings.nugget is not None
    if t == 1 or (learns_nothing and noise is None):
        yield from fit_parts(outputs, [np.arange(t)], recipe, rng)
        return
    blocks = (outputs[block].read().y for block in blocks_of(t))
    spans = np.concatenate([np.ptp(y, axis=0) * varying(y) for y in blocks])
    for columns in _may_share(spans > 0, None if noise is None else outputs.read().noise_variance):
        parts = _divide(outputs[columns], spans[columns], recipe, rng)
        for group in fit_parts(outputs[columns], parts, recipe, rng):
            yield replace(group, places=columns[group.places])


def _divide(
    outputs: Outputs, spans: Floats, recipe: Recipe, rng: np.random.Generator
) -> list[Ints]:
    """The places of each group's outputs. For a field, only a sample of the outputs is divided.

    Half of that sample's weight follows the outputs' spans, so that a small region of large changes
    is not missed.
    """
    t, settings = len(outputs), recipe.settings
    if t == 1 or not spans[0]:
        return [np.arange(t)]
    places = (
        sample_of(t, MOST_IN_A_TABLE, 1 + spans / spans.mean()) if is_field(t) else np.arange(t)
    )
    runs = prepare_runs(outputs[places].read().without_slopes, settings, deepcopy(rng)).observations
    scaled = runs.at(Scaling.of(runs.X, bool(settings.whiten))(runs.X))
    parts = [places[part] for part in recipe.group_outputs(scaled)]
    return sorted(parts, key=len, reverse=True)[:_MOST_IN_A_FIELD] if is_field(t) else parts


def _may_share(varies: np.ndarray, noise: Floats | None) -> list[Ints]:
    """Sets of outputs that may share a process: all constant or none, with proportional noise."""
    shapes = np.zeros((1, len(varies))) if noise is None else noise / (noise.max(axis=0) + LEAST)
    waiting, out = np.arange(len(varies)), []
    while len(waiting):
        is_like = np.isclose(shapes[:, waiting], shapes[:, waiting[:1]], _PROPORTIONAL, atol=0)
        joins = is_like.all(axis=0) & (varies[waiting] == varies[waiting[0]])
        out.append(waiting[joins])
        waiting = waiting[~joins]
    return out
