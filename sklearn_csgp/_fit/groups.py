"""Divide the outputs into groups, and fit each by itself."""

from copy import deepcopy

import numpy as np

from .._selection.outputs import group_outputs
from .._utils.statistics import LEAST
from .._utils.typing import Floats, Ints
from .._utils.validation import as_matrix
from ..features import InputScaler
from .emulator import Emulator, fit_emulator
from .runs import Rows, prepare_runs, varying
from .settings import Settings

_PROPORTIONAL = 1e-9  # the relative difference of known variances that is only rounding


def fit_groups(
    table: Rows, settings: Settings, rng: np.random.Generator
) -> tuple[Ints, list[Emulator]]:
    """Each output's group, and each group's fit: the one that it would get if passed alone."""
    labels, emulators = np.zeros(table.y.shape[1], int), []
    for label, columns in enumerate(_divide(table, settings, rng)):
        emulators.append(fit_emulator(table.of_outputs(columns), settings, deepcopy(rng)))
        labels[columns] = label
    return labels, emulators


def _divide(table: Rows, settings: Settings, rng: np.random.Generator) -> list[Ints]:
    """The columns of each group. The largest that varies is first. `rng` is left as it is."""
    y, noise = table.y, table.noise_variance
    learns_nothing = settings.inference == "fixed" and settings.nugget is not None
    if y.shape[1] == 1 or (learns_nothing and noise is None):
        return [np.arange(y.shape[1])]
    varies, groups = varying(y), []
    for columns in _may_share(varies, noise):
        # The paper's model with its nugget given has only its ranges at stake.
        is_settled = settings.preset.is_literal and settings.nugget is not None
        if len(columns) == 1 or not varies[columns[0]] or (is_settled and noise is None):
            groups.append(columns)
            continue
        runs = prepare_runs(table.of_outputs(columns), settings, deepcopy(rng)).observations
        X = as_matrix(InputScaler(bool(settings.whiten)).fit_transform(runs.X))
        groups += [columns[part] for part in group_outputs(runs.at(X), settings)]
    return sorted(groups, key=lambda group: (not varies[group[0]], -len(group), group[0]))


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
