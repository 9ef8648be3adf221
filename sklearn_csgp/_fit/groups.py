"""Divide the outputs into groups, and fit each by itself."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._predict.outputs import Outputs
from .._selection.outputs import group_outputs
from .._utils.statistics import LEAST
from .._utils.typing import Floats, Ints
from .._utils.validation import as_matrix
from ..features import InputScaler
from .emulator import Emulator, fit_emulator
from .missing import bands, in_common, patterns
from .rows import Rows
from .runs import FEWEST_ROWS, prepare_runs, varying
from .settings import Settings
from .updating import Arguments, NotLearnedError, update_emulator

_PROPORTIONAL = 1e-9  # the relative difference of known variances that is only rounding
Fitted = tuple[Ints, Emulator]  # some columns of y, and their fit


@dataclass(frozen=True)
class Groups:
    """Output j is fitted by `emulators[labels[j]]`."""

    labels: Ints
    emulators: list[Emulator]

    @classmethod
    def of(cls, fitted: list[Fitted]) -> Self:
        labels = np.zeros(sum(len(columns) for columns, _ in fitted), int)
        for label, (columns, _) in enumerate(fitted):
            labels[columns] = label
        return cls(labels, [emulator for _, emulator in fitted])

    @property
    def members(self) -> list[Fitted]:
        return [(np.flatnonzero(self.labels == k), one) for k, one in enumerate(self.emulators)]

    @property
    def outputs(self) -> Outputs:
        return Outputs([one.predictor for one in self.emulators], self.labels)


def fit_groups(table: Rows, settings: Settings, rng: np.random.Generator) -> Groups:
    """A group gets the fit that it would if passed alone. The largest that varies is first."""
    is_there, fitted = ~np.isnan(table.y), []
    for band in bands(is_there, table.is_slope, FEWEST_ROWS):
        is_common = in_common(table.y[:, band])
        for part in _divide(table.of_outputs(band)[is_common], settings, rng):
            found = _fit_group(table.of_outputs(band[part]), is_common, settings, rng)
            fitted += [(band[part][columns], emulator) for columns, emulator in found]

    def rank(group: Fitted) -> tuple[bool, int, int]:
        columns, runs = group[0], group[1].predictor.state.runs
        return not (runs.y.any() or runs.scatter.any()), -len(columns), columns[0]

    return Groups.of(sorted(fitted, key=rank))


def update_groups(groups: Groups, table: Rows, arguments: Arguments) -> Groups:
    """The given emulators are left as they are. Outputs part if they lack different rows."""
    fitted = []
    for columns, emulator in groups.members:
        for part in patterns(~np.isnan(table.y[:, columns])):
            own = table.of_outputs(columns[part])
            own = own[~np.isnan(own.y[:, 0])]
            fitted.append(
                (columns[part], update_emulator(emulator.of_outputs(part), own, arguments))
            )
    return Groups.of(fitted)


def _fit_group(
    table: Rows, is_common: np.ndarray, settings: Settings, rng: np.random.Generator
) -> list[Fitted]:
    """Fit the rows that all its outputs have. Then give each output whatever others it has."""
    shared, fitted = fit_emulator(table[is_common], settings, deepcopy(rng)), []
    for columns in patterns(~np.isnan(table.y)):
        own, is_there = table.of_outputs(columns), ~np.isnan(table.y[:, columns[0]])
        emulator = _with_rows(shared.of_outputs(columns), own[is_there & ~is_common], settings)
        fitted.append((columns, emulator or fit_emulator(own[is_there], settings, deepcopy(rng))))
    return fitted


def _with_rows(shared: Emulator, table: Rows, settings: Settings) -> Emulator | None:
    """None if these rows show something that the common ones did not."""
    if not len(table):
        return shared
    try:
        found = update_emulator(shared, table, Arguments.of(settings, table))
    except NotLearnedError:
        return None
    return None if found.remarks else replace(found, remarks=shared.remarks)


def _divide(table: Rows, settings: Settings, rng: np.random.Generator) -> list[Ints]:
    """The columns of each group. `rng` is left as it is."""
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
        values = table.of_outputs(columns).without_slopes
        runs = prepare_runs(values, settings, deepcopy(rng)).observations
        X = as_matrix(InputScaler(bool(settings.whiten)).fit_transform(runs.X))
        groups += [columns[part] for part in group_outputs(runs.at(X), settings)]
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
