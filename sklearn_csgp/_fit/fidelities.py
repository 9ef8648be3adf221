"""Fit the levels of a simulator in turn, from the cheapest.

Each is a multiple of the emulator of the one before, plus processes of its own. Those are an
ordinary fit to what that multiple leaves, so each level has its own kernel, mean and noise.
"""

from dataclasses import replace

import numpy as np

from .._covariance.maps import through, unit_scaled
from .._data.observations import Observations
from .._emulator.evaluator import Evaluator
from .._emulator.frozen import Emulator, Process
from .._emulator.predictor import Predictor
from .._typing import Floats
from .autoregression import estimate_coefficients
from .groups import fit_groups, update_groups
from .recipes import Recipe
from .selection.score import RESOLUTION
from .updating import UpdateOptions

_PAIRS = 100  # of runs, midway between which a typical std is measured


def fit_levels(
    emulator: Emulator, table: Observations, recipe: Recipe, rng: np.random.Generator
) -> Evaluator:
    """Give an emulator without any its processes and its coefficients."""
    lowest, *others = table.by_fidelity()
    found = Evaluator(replace(emulator, processes=tuple(fit_groups(lowest, recipe, rng))))
    for level, own in enumerate(others, start=1):
        mean, std = found.linked_moments(own.X, level - 1, noisy=False).swapaxes(0, 1)
        X, y, first = own.X[own.values], own.y[own.values], found.predictors[0]
        # The inputs scaled, and as the cheapest level's kernel sees them.
        views = [
            unit_scaled(X),
            first.krigings.parameters[0].covariance.coordinates(through(first.process.maps, X)),
        ]
        rho, added = estimate_coefficients(views, y, mean[own.values], std[own.values])
        inputs = np.random.default_rng(0).permutation(np.unique(X, axis=0))
        processes = fit_groups(replace(own, y=own.y - rho * mean), recipe, rng)
        more = [Predictor(replace(_widened(one, added, inputs), level=level)) for one in processes]
        coefficients = np.vstack([found.emulator.coefficients, rho])
        found = Evaluator(replace(emulator, coefficients=coefficients), found.predictors + more)
    return found


def update_levels(old: Evaluator, table: Observations, options: UpdateOptions) -> list[Predictor]:
    """With these further rows. The old ones are left as they are."""
    emulator, out = old.emulator, list[Predictor]()
    places = emulator.places_of(table.fidelity, len(table))
    for level in range(len(emulator.levels)):
        own, processes = table[places == level], emulator.at_level(level)
        if level:  # what the cheaper level leaves has changed
            new, rho = Evaluator(emulator, out), emulator.coefficients[level - 1]
            for k, process in enumerate(processes):
                X = emulator.schema.embedding(emulator.table.X[process.rows.numbers])
                shifts = rho * (old.linked_mean(X, level - 1) - new.linked_mean(X, level - 1))
                processes[k] = _shifted(process, shifts[:, process.outputs])
            if len(own):
                own = replace(own, y=own.y - rho * new.linked_mean(own.X, level - 1))
        out += update_groups(processes, own, options)
    return out


def _shifted(process: Process, shifts: Floats) -> Process:
    """With these added to the outputs of its rows. What follows from them is left stale."""
    y = process.runs.y.copy()
    y[process.rows.runs] = y[process.rows.runs] + shifts / process.y_scale
    draws = replace(process.draws, log_likelihoods=None)
    return replace(process, runs=replace(process.runs, y=y), draws=draws)


def _widened(process: Process, added: Floats, inputs: Floats) -> Process:
    """For rho, which takes a degree of freedom from the runs and adds these sds to the errors."""
    between, n = (
        (inputs + np.roll(inputs, 1, axis=0))[:_PAIRS] / 2,
        max(len(process.runs.values), 3),
    )
    stds = np.median(Predictor(process).moments(between, noisy=True)[:, 1], axis=0)
    ratios = added[process.outputs] / (stds + RESOLUTION * process.y_scale)
    factor = float(np.hypot((n - 1) / (n - 2), np.sqrt(np.mean(ratios**2))))
    return replace(process, std_factor=process.std_factor * factor)
