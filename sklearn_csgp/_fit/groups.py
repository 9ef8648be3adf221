"""Divide the outputs into groups, and fit each by itself."""

from copy import deepcopy

import numpy as np

from .._selection.outputs import group_outputs
from .._utils.typing import Floats, Ints
from .._utils.validation import as_matrix
from ..features import InputScaler
from .emulator import Emulator, fit_emulator
from .runs import prepare_runs, varying
from .settings import Settings

_PROPORTIONAL = 1e-9  # the relative difference of known variances that is only rounding


def fit_groups(
    inputs: Floats, y: Floats, noise: Floats | None, settings: Settings, rng: np.random.Generator
) -> tuple[Ints, list[Emulator]]:
    """Each output's group, and each group's fit: the one that it would get if passed alone."""
    labels, emulators = np.zeros(y.shape[1], int), []
    for label, columns in enumerate(_divide(inputs, y, noise, settings, rng)):
        known = None if noise is None else noise[:, columns]
        emulators.append(fit_emulator(inputs, y[:, columns], known, settings, deepcopy(rng)))
        labels[columns] = label
    return labels, emulators


def _divide(
    inputs: Floats, y: Floats, noise: Floats | None, settings: Settings, rng: np.random.Generator
) -> list[Ints]:
    """The columns of each group. The largest that varies is first. `rng` is left as it is."""
    learns_nothing = settings.inference == "fixed" and settings.nugget is not None
    if y.shape[1] == 1 or (learns_nothing and noise is None):
        return [np.arange(y.shape[1])]
    varies, groups = varying(y), []
    for columns in _may_share(varies, noise):
        # The paper's model with its nugget given has only its ranges at stake.
        is_settled = settings.spells_out_released_model and settings.nugget is not None
        if len(columns) == 1 or not varies[columns[0]] or (is_settled and noise is None):
            groups.append(columns)
            continue
        known = None if noise is None else noise[:, columns]
        runs = prepare_runs(inputs, y[:, columns], known, settings, deepcopy(rng))
        X = as_matrix(InputScaler(bool(settings.whiten)).fit_transform(runs.X))
        groups += [columns[part] for part in group_outputs(X, runs.y, runs.noise, settings)]
    return sorted(groups, key=lambda group: (not varies[group[0]], -len(group), group[0]))


def _may_share(varies: np.ndarray, noise: Floats | None) -> list[Ints]:
    """Constant outputs stay apart, and known noise must be the same but for its units."""
    shapes = np.zeros((1, len(varies))) if noise is None else noise / (noise.max(axis=0) + 1e-300)
    waiting, out = np.arange(len(varies)), []
    while len(waiting):
        is_like = np.isclose(shapes[:, waiting], shapes[:, waiting[:1]], _PROPORTIONAL, atol=0)
        joins = is_like.all(axis=0) & (varies[waiting] == varies[waiting[0]])
        out.append(waiting[joins])
        waiting = waiting[~joins]
    return out
