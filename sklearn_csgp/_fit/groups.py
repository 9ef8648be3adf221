"""Divide the outputs of one level into groups, and give each a process."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

import numpy as np

from .._covariance.maps import Scaling
from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS
from .._emulator.frozen import Process
from .._emulator.predictor import Predictor
from .._numerics.statistics import LEAST, varying
from .._runtime.remarks import held_back, remark
from .._typing import Floats, Ints
from .missing import bands, in_common, patterns
from .process import fit_process
from .recipes import Recipe
from .runs import prepare_runs
from .settings import Settings
from .updating import NotLearnedError, UpdateOptions, update_process

_PROPORTIONAL = 1e-9  # the relative difference of known variances that is only rounding


def fit_groups(table: Observations, recipe: Recipe, rng: np.random.Generator) -> list[Process]:
    """A group gets the fit that it would if passed alone. The largest that varies is first."""
    processes = []
    for band in bands(~np.isnan(table.y), table.is_value, FEWEST_ROWS):
        is_common = in_common(table.y[:, band])
        for part in _divide(table.of_outputs(band)[is_common], recipe, rng):
            found = _fit_group(table.of_outputs(band[part]), is_common, recipe, rng)
            processes += [replace(one, outputs=band[part][one.outputs]) for one in found]
    return sorted(processes, key=_rank)


def in_order(predictors: list[Predictor]) -> list[Predictor]:
    """By level, and within each as `fit_groups` has them."""
    return sorted(predictors, key=lambda one: (one.process.level, _rank(one.process)))


def _rank(process: Process) -> tuple[bool, int, int]:
    varies = process.runs.y.any() or process.runs.scatter.any()
    return not varies, -len(process.outputs), process.outputs[0]


def update_groups(
    processes: list[Process], table: Observations, options: UpdateOptions
) -> list[Predictor]:
    """Outputs part if they lack different rows."""
    out = []
    for process in processes:
        for places in patterns(~np.isnan(table.y[:, process.outputs])):
            own = table.of_outputs(process.outputs[places])
            out.append(
                update_process(process.of_outputs(places), own[~np.isnan(own.y[:, 0])], options)
            )
    return out


def _fit_group(
    table: Observations, is_common: np.ndarray, recipe: Recipe, rng: np.random.Generator
) -> list[Process]:
    """Fit the rows that all its outputs have. Then give each output whatever others it has."""
    with held_back() as remarks:
        shared, out = fit_process(table[is_common], recipe, deepcopy(rng)), []
    for columns in patterns(~np.isnan(table.y)):
        own, is_there = table.of_outputs(columns), ~np.isnan(table.y[:, columns[0]])
        process = _with_rows(
            shared.of_outputs(columns), own[is_there & ~is_common], recipe.settings
        )
        for warning in remarks if process else []:
            remark(warning)
        out.append(
            process or replace(fit_process(own[is_there], recipe, deepcopy(rng)), outputs=columns)
        )
    return out


def _with_rows(shared: Process, table: Observations, settings: Settings) -> Process | None:
    """None if these rows show something that the common ones did not."""
    if not len(table):
        return shared
    options = UpdateOptions(
        [""] * table.X.shape[1], settings.nugget is not None, settings.n_neighbors
    )
    with suppress(NotLearnedError), held_back() as remarks:
        found = update_process(shared, table, options).process
        return None if remarks else found
    return None


def _divide(table: Observations, recipe: Recipe, rng: np.random.Generator) -> list[Ints]:
    """The columns of each group. `rng` is left as it is."""
    y, noise, settings = table.y, table.noise_variance, recipe.settings
    learns_nothing = settings.inference == "fixed" and settings.nugget is not None
    if y.shape[1] == 1 or (learns_nothing and noise is None):
        return [np.arange(y.shape[1])]
    varies, groups = varying(y), []
    for columns in _may_share(varies, noise):
        if len(columns) == 1 or not varies[columns[0]]:
            groups.append(columns)
            continue
        values = table.of_outputs(columns).without_slopes
        runs = prepare_runs(values, settings, deepcopy(rng)).observations
        scaled = runs.at(Scaling.of(runs.X, bool(settings.whiten))(runs.X))
        groups += [columns[part] for part in recipe.group_outputs(scaled)]
    return groups


def _may_share(varies: np.ndarray, noise: Floats | None) -> list[Ints]:
    """Constant outputs stay apart, and known noise must be the same but for its units."""
    shapes = np.zeros((1, len(varies))) if noise is None else noise / (noise.max(axis=0) + LEAST)
    waiting, out = np.arange(len(varies)), []
    while len(waiting):
        is_like = np.isclose(shapes[:, waiting], shapes[:, waiting[:1]], _PROPORTIONAL, atol=0)
        joins = is_like.all(axis=0) & (varies[waiting] == varies[waiting[0]])
        out.append(waiting[joins])
        waiting = waiting[~joins]
    return out
