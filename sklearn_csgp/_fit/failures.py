"""Recognise failed runs, and fit the classifier that predicts where runs fail.

A failed run has NaN in all its outputs, or a "code" such as -9999 in place of a result.
"""

from dataclasses import replace

import numpy as np

from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS
from .._data.schema import Column, Schema
from .._emulator.discrete import Classes
from .._emulator.evaluator import Evaluator
from .._emulator.frozen import Emulator
from .._runtime.remarks import held_back
from .._typing import Floats
from .latent.process import fit_latent
from .latent.updating import update_latent
from .recipes import Recipe
from .settings import COUNTS, Settings
from .updating import NotLearnedError, UpdateOptions

# A code's distance from the other values, in their span: from `_AMPLE` rows, and with fewer.
_GAP, _GAP_IF_FEW, _AMPLE = 3.0, 30.0, 12
_LEAST_GAP_IN_COUNTS = 100.0  # a few counts of 5 beside many of 0 and 1 are ordinary
_REFIT = 1.5  # the growth in failed rows, or in all, after which the classifier is fitted anew


def failure_codes(y: Floats, settings: Settings) -> np.ndarray:
    """Mask the codes in y. A code recurs exactly, far from all the real values, and is not zero."""
    is_bound = (y == 0) | ((y == 1) & (settings.target_transform == "logit"))
    return _far_repeats(y, settings) & ~is_bound


def codes_of_runs(y: Floats, settings: Settings) -> np.ndarray:
    """Mask the `failure_codes`, and any value that an output repeats in failed runs alone."""
    is_code = failure_codes(y, settings)
    has_failed = np.asarray(is_code.any(axis=1))
    for k in range(y.shape[1]) if has_failed.any() else ():
        marks = np.setdiff1d(_repeated(y[has_failed, k]), y[~has_failed, k])
        is_code[:, k] |= np.isin(y[:, k], marks)
    return is_code


def far_zeros(y: Floats, settings: Settings) -> np.ndarray:
    """Mask the zeros in y that recur and lie as far out as a code, but may be real."""
    return _far_repeats(y, settings) & (y == 0)


def with_classifier(emulator: Emulator, options: UpdateOptions | None = None) -> Emulator:
    """Fit or update the classifier of failed rows. Any fidelity is its first input.

    `options` are given in an update.
    """
    if not len(emulator.failed):
        return emulator
    has_failed = np.isin(np.arange(len(emulator.table)), emulator.failed)[emulator.table.values]
    runs, old = emulator.table.without_slopes, emulator.failures
    X, schema = runs.X, replace(emulator.schema, outputs=[Column("failed")])
    if emulator.top:
        places = emulator.places_of(runs.fidelity, len(X))
        X, schema = np.column_stack([places, X]), _with_fidelity_first(schema)
    table = Observations.of_single_rows(X, has_failed[:, None].astype(float))
    rows = replace(table, X=schema.embedding(X), row_numbers=np.arange(len(X)))
    with held_back():  # warnings would advise arguments that the user cannot give the classifier
        if old and options and _has_hardly_grown(old.table, table):
            try:
                grown, new = replace(old, table=table), rows[len(old.table) :]
                found = Evaluator(grown, update_latent(Evaluator(old), grown, new, options))
                return replace(emulator, failures=found.emulator)
            except NotLearnedError:
                pass
        empty = Emulator.without_processes(schema, table, Classes([False, True], "bool"))
        recipe = Recipe(Settings.automatic(schema.embedding).for_classes())
        found = fit_latent(empty, rows, recipe, np.random.default_rng(0))
    return replace(emulator, failures=found.emulator)


def _with_fidelity_first(schema: Schema) -> Schema:
    one_hot = [np.vstack([block[0] + 1, block[1:]]) for block in schema.one_hot]
    return replace(schema, inputs=[Column("fidelity"), *schema.inputs], one_hot=one_hot)


def _has_hardly_grown(old: Observations, new: Observations) -> bool:
    return len(new) < _REFIT * len(old) and new.y.sum() < _REFIT * old.y.sum()


def _far_repeats(y: Floats, settings: Settings) -> np.ndarray:
    least = _LEAST_GAP_IN_COUNTS * (settings.likelihood in COUNTS)
    return np.transpose([_in_one_output(column, least) for column in y.T])


def _in_one_output(y: Floats, least_gap: float) -> np.ndarray:
    """Mask the codes in one output. There may be two, so the extremes are tried twice."""
    out = np.zeros(len(y), bool)
    for _ in range(2):
        repeated = _repeated(rest := y[~(out | np.isnan(y))])
        for value in np.unique(np.append(repeated[:1], repeated[-1:])):
            out |= (y == value) & _is_code(value, rest, least_gap)
        if not out.any():
            break
    return out


def _is_code(value: float, y: Floats, least_gap: float) -> bool:
    """Whether a repeated value lies far enough from the others to be a code.

    A few lone wild values among the others do not hide it, if it is commoner than they are. Most of
    the rows may hold it, if the others vary.
    """
    others, spans = y[y != value], _GAP if len(y) >= _AMPLE else _GAP_IF_FEW
    if len(others) < FEWEST_ROWS:
        return False
    count, real = len(y) - len(others), others
    if n_spared := min(count - 2, len(others) // _AMPLE):
        low, high = np.sort(others)[[n_spared, -1 - n_spared]]
        is_real = np.abs(others - others.clip(low, high)) <= spans * (high - low)
        real = others[is_real | np.isin(others, _repeated(others))] if high > low else others
    gap = max(spans * np.ptp(real), least_gap)
    varies = count < len(others) or len(np.unique(others)) >= FEWEST_ROWS
    return bool(varies and np.ptp(real) > 0 and np.abs(real - value).min() > gap)


def _repeated(y: Floats) -> Floats:
    """The values that occur more than once, in rising order."""
    values, counts = np.unique(y, return_counts=True)
    return values[counts > 1]
