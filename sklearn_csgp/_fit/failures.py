"""Runs that failed: how they are recognised, and the classifier of where they lie."""

from dataclasses import replace

import numpy as np

from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS
from .._data.schema import Column
from .._emulator.discrete import Classes
from .._emulator.evaluator import Evaluator
from .._emulator.frozen import Emulator
from .._runtime.remarks import held_back
from .._typing import Floats
from .latent.process import fit_latent, update_latent
from .recipes import Recipe
from .settings import COUNTS, Settings
from .updating import NotLearnedError, UpdateOptions

# A code lies so many spans of all the other values from them: among ample rows, and among fewer.
_GAP, _GAP_IF_FEW, _AMPLE = 3.0, 30.0, 12
_LEAST_GAP_IN_COUNTS = 100.0  # a few counts of 5 beside many of 0 and 1 are ordinary
_REFIT = 1.5  # the growth in failed rows, or in all, after which the classifier is fitted anew


def failure_codes(y: Floats, settings: Settings) -> np.ndarray:
    """A mask like y. A code recurs exactly, far from all the real values, and is not zero."""
    is_bound = (y == 0) | ((y == 1) & (settings.target_transform == "logit"))
    return _far_repeats(y, settings) & ~is_bound


def far_zeros(y: Floats, settings: Settings) -> np.ndarray:
    return _far_repeats(y, settings) & (y == 0)


def with_classifier(emulator: Emulator, options: UpdateOptions | None = None) -> Emulator:
    """With that of its failed rows, which learns from all levels of fidelity alike.

    After an update, the `options` are those of that update.
    """
    if not len(emulator.failed):
        return emulator
    has_failed = np.isin(np.arange(len(emulator.table)), emulator.failed)[emulator.table.values]
    X, old = emulator.table.without_slopes.X, emulator.failures
    table = Observations.of_single_rows(X, has_failed[:, None].astype(float))
    rows = replace(table, X=emulator.schema.embedding(X), row_numbers=np.arange(len(X)))
    with held_back():  # their advice would be about arguments that the user cannot give it
        if old and options and _has_hardly_grown(old.table, table):
            try:
                grown, new = replace(old, table=table), rows[len(old.table) :]
                found = Evaluator(grown, update_latent(Evaluator(old), grown, new, options))
                return replace(emulator, failures=found.emulator)
            except NotLearnedError:
                pass
        schema = replace(emulator.schema, outputs=[Column("failed")])
        empty = Emulator.without_processes(schema, table, Classes([False, True], "bool"))
        recipe = Recipe(Settings.automatic(schema.embedding).for_classes())
        found = fit_latent(empty, rows, recipe, np.random.default_rng(0))
    return replace(emulator, failures=found.emulator)


def _has_hardly_grown(old: Observations, new: Observations) -> bool:
    return len(new) < _REFIT * len(old) and new.y.sum() < _REFIT * old.y.sum()


def _far_repeats(y: Floats, settings: Settings) -> np.ndarray:
    least = _LEAST_GAP_IN_COUNTS * (settings.likelihood in COUNTS)
    return np.transpose([_in_one_output(column, least) for column in y.T])


def _in_one_output(y: Floats, least_gap: float) -> np.ndarray:
    """Twice, since there may be two codes. Most of the rows may hold one, if the others vary."""
    out = np.zeros(len(y), bool)
    for _ in range(2):
        rest = y[~(out | np.isnan(y))]
        for end in (rest.min(), rest.max()) if len(rest) > FEWEST_ROWS else ():
            others = rest[rest != end]
            if (count := len(rest) - len(others)) < 2 or len(others) < FEWEST_ROWS:
                continue
            gap = np.ptp(others) * (_GAP if len(rest) >= _AMPLE else _GAP_IF_FEW)
            if gap > 0 and np.abs(others - end).min() > max(gap, least_gap):
                varies = count < len(others) or len(np.unique(others)) >= FEWEST_ROWS
                out |= (y == end) & varies
    return out
