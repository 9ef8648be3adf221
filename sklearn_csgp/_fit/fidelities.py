"""Fit the levels of a simulator in turn, from the cheapest.

Each is a multiple of the emulator of the one before, plus a process of its own. The own process is
an ordinary fit to what that multiple leaves, so each level has its own kernel, mean and noise.
"""

from dataclasses import replace

import numpy as np

from .._predict.fidelities import WeightedSum
from .._predict.points import Points
from .._predict.predictor import HERE
from .._selection.score import RESOLUTION
from .._utils.typing import Floats
from .._utils.validation import as_matrix
from ..features import InputScaler
from .emulator import Emulator
from .gains import estimate_gains
from .groups import Groups, fit_groups, update_groups
from .rows import Rows
from .settings import Settings
from .updating import Arguments

_PAIRS = 100  # of runs, midway between which a typical std is measured


def fit_levels(
    table: Rows, settings: Settings, rng: np.random.Generator
) -> tuple[list[Groups], Floats]:
    """Each level's own process, and the gains (level, output) from each to the next."""
    lowest, *others = table.by_fidelity()
    levels, gains = [fit_groups(lowest, settings, rng)], np.empty((0, table.y.shape[1]))
    for own in others:
        mean, std = _emulator_of(levels, gains).moments(own.X, False, HERE)
        values = ~own.is_slope
        views = _views(levels[0], own.X[values])
        gain, added = estimate_gains(views, own.y[values], mean[values], std[values])
        found = fit_groups(replace(own, y=own.y - gain * mean), settings, rng)
        inputs = np.random.default_rng(0).permutation(np.unique(own.X[values], axis=0))
        widened = [_widened(one, added[columns], inputs) for columns, one in found.members]
        levels.append(replace(found, emulators=widened))
        gains = np.vstack([gains, gain])
    return levels, gains


def update_levels(
    levels: list[Groups], gains: Floats, tables: list[Rows], inputs: Floats, arguments: Arguments
) -> list[Groups]:
    """With a table for each level. `inputs` are those of all the rows so far."""
    out = [update_groups(levels[0], tables[0], arguments)]
    for k, table in enumerate(tables[1:], start=1):
        old, new = (_emulator_of(each[:k], gains) for each in (levels, out))
        emulators = []
        for columns, emulator in levels[k].members:  # what the cheaper level leaves has changed
            X = inputs[emulator.predictor.state.table_rows]
            shifts = gains[k - 1] * (old.mean(X, HERE) - new.mean(X, HERE))
            emulators.append(
                emulator.with_state(emulator.predictor.state.shifted(shifts[:, columns]))
            )
        if len(table):
            table = replace(table, y=table.y - gains[k - 1] * new.mean(table.X, HERE))
        out.append(update_groups(replace(levels[k], emulators=emulators), table, arguments))
    return out


def _emulator_of(levels: list[Groups], gains: Floats) -> WeightedSum:
    """That of the last of these levels."""
    return WeightedSum.of_levels([one.outputs for one in levels], gains)


def _views(lowest: Groups, inputs: Floats) -> list[Floats]:
    """The inputs scaled, and as the cheapest level's kernel sees them."""
    predictor = lowest.emulators[0].predictor
    mapped = predictor.draws.covariances[0].coordinates(Points.through(predictor.maps, inputs).X)
    return [as_matrix(InputScaler().fit_transform(inputs)), mapped]


def _widened(emulator: Emulator, added: Floats, inputs: Floats) -> Emulator:
    """For the gain, which takes a degree of freedom from the runs and adds these sds to errors."""
    predictor, diagnostics = emulator.predictor, emulator.attributes["diagnostics_"]
    state = predictor.state
    between = (inputs + np.roll(inputs, 1, axis=0))[:_PAIRS] / 2
    n, stds = (
        max(len(state.runs.values), 3),
        np.median(predictor.moments(between, True, HERE)[1], 0),
    )
    ratios = added / (stds + RESOLUTION * state.y_scale)
    diagnostics.std_factor *= float(np.hypot((n - 1) / (n - 2), np.sqrt(np.mean(ratios**2))))
    return emulator.with_state(replace(state, std_factor=diagnostics.std_factor))
