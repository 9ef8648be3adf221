"""A study's answers: its best runs (`best_` and `pareto_`), and its `progress_` towards them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._data.replicates import FEWEST_ROWS
from .._data.sites import first_alike
from .._typing import Floats
from .history import History
from .pareto import hypervolume, is_undominated, reference_point
from .past_runs import scatter_of_repeats
from .setup import Setup

# Without replicates, a rough function cannot be told from a noisy one. Fitted noise counts if its
# sd is more than this share of the output's.
_NEGLIGIBLE_NOISE = 0.01


def front_of(setup: Setup, history: History, model: Callable[[], Any]) -> Bunch:
    """The feasible runs that no other dominates, from the best in the first objective.

    `model` returns the emulator. That may take a fit, so it is called only if there may be noise.
    """
    rows, none = np.empty(0, int), np.empty((0, len(setup.aim.objectives)))
    estimates: Floats = none
    stds: Floats = none
    names = [str(one) for one in setup.aim.targets]
    if history.output_names:
        aim = setup.aim.among(history.output_names)
        y, every_std = _estimates(setup, history, model)
        rows = np.flatnonzero(history.is_feasible(y, aim, setup.space))
        rows = rows[is_undominated(y[rows][:, aim.targets] * aim.signs)]
        rows = rows[np.argsort(y[rows, aim.targets[0]] * aim.signs[0], kind="stable")]
        estimates, stds = y[rows][:, aim.targets], every_std[rows][:, aim.targets]
        names = [history.output_names[k] for k in aim.targets]
    X, y = setup.space.table(history.X[rows]), history.outputs(rows)
    return Bunch(rows=rows, X=X, y=y, estimates=estimates, stds=stds, objectives=names)


def progress_of(setup: Setup, history: History) -> Bunch:
    """Trace the observed values. `best` is NaN until a run is feasible, or with no objective."""
    best = np.full(len(history), np.nan)
    if not (names := history.output_names):
        return Bunch(targets=history.y, names=[], feasible=np.isfinite(best), best=best)
    aim = setup.aim.among(names)
    feasible = history.is_feasible(history.y, aim, setup.space)
    targets = history.y[:, aim.targets or [0]]
    if aim.objectives and feasible.any():
        values = np.where(feasible[:, None], targets * aim.signs, np.inf)
        best = np.minimum.accumulate(values[:, 0]) * aim.signs[0]
        if len(aim.objectives) > 1:
            reference = reference_point(values[feasible])
            best = np.array([hypervolume(values[: k + 1], reference) for k in range(len(values))])
        best[: np.argmax(feasible)] = np.nan
    names = [names[k] for k in aim.targets or [0]]
    return Bunch(targets=targets, names=names, feasible=feasible, best=best)


def _estimates(setup: Setup, history: History, model: Callable[[], Any]) -> tuple[Floats, Floats]:
    """Each run's outputs and their stds. For a noisy output, they are the emulator's."""
    y, is_there = history.y, ~history.has_failed(setup.aim)
    repeats = is_there.any() and len(set(first_alike(history.X[is_there]))) < is_there.sum()
    is_noisy = np.full(y.shape[1], setup.noisy is not False and is_there.sum() >= FEWEST_ROWS)
    if setup.noisy is None and repeats:
        is_noisy &= scatter_of_repeats(history.X[is_there], y[is_there])
    if not is_noisy.any():
        return y, np.zeros(y.shape)
    table, fitted = setup.space.table(history.X), model()
    mean, std = fitted.predict(table, return_std=True, include_noise=False)
    noisy_std = fitted.predict(table, return_std=True)[1]
    mean, std, noisy_std = (np.reshape(one, y.shape) for one in (mean, std, noisy_std))
    if setup.noisy is None and not repeats:
        noise = np.median((noisy_std**2 - std**2)[is_there], axis=0)
        is_noisy &= noise > _NEGLIGIBLE_NOISE**2 * np.nanvar(y, axis=0)
    return np.where(is_noisy, mean, y), np.where(is_noisy, std, 0)
