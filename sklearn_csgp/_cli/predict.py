"""`csgp predict`: stream a table of points through a saved emulator, a batch at a time."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pyarrow as pa
from tqdm import tqdm

from .._data.validation import input_names
from .columns import Columns
from .messages import UsageError, listed, quoted
from .names import matches, place_of
from .reading import Batch, Source, open_table
from .runs import as_taken, is_classifier, open_model
from .writing import require_apart, table_writer

_CELLS_AT_ONCE, _MOST_ROWS = 2**19, 2**16  # the limits on a batch
_MARGIN = 0.25  # of an input's span; a point further beyond the runs gets a warning


def predict(options: Namespace) -> None:
    require_apart([options.output], [options.model, options.table])
    model = open_model(options.model).set_params(verbose=0, n_jobs=None)
    has_failures = bool(np.any(model.training_.get("failed")))
    inputs, results = input_names(model).tolist(), _result_names(model, has_failures)
    with open_table(options, inputs) as source, table_writer(options.output) as write:
        names, places = _match(model, source)
        shown = [inputs[places.index(k)] if k in places else name for k, name in enumerate(names)]
        kept = [k for k, name in enumerate(shown) if name or k == 0]
        header = _distinct([shown[k] for k in kept], results) + results
        size = int(np.clip(_CELLS_AT_ONCE // len(header), 1, _MOST_ROWS))
        is_quiet = not sys.stderr.isatty() or (options.output == "-" and sys.stdout.isatty())
        columns = None
        with tqdm(desc="predict", unit=" rows", unit_scale=True, disable=is_quiet, delay=1) as bar:
            for batch in source.batches(size):
                if columns is None:
                    columns = Columns(source, names, batch, options.decimal)
                values = {k: _read(model, j, columns, batch, k) for j, k in enumerate(places)}
                X = as_taken(model, list(values.values()))
                found = _results(model, X, has_failures, options)
                given = [
                    _echoed(values[k]) if k in values else columns.as_given(batch, k) for k in kept
                ]
                write(header, given + found)
                bar.update(len(batch.rows))
        if columns is None:
            write(header, [np.empty(0)] * len(header))


def _match(model: Any, source: Source) -> tuple[list[str], list[int]]:
    """The file's column names, and each input's position among them.

    An emulator that was fitted without names may take the columns in order.
    """
    inputs, names = input_names(model).tolist(), source.names
    is_named = names is not None and any(matches(one, names) for one in inputs)
    if not is_named and not hasattr(model, "feature_names_in_") and source.width == len(inputs):
        return names or inputs, list(range(len(inputs)))
    if names is None:
        raise UsageError(
            f"{source.name} has no header. Name its {source.width} columns by --columns; the "
            f"emulator needs {listed(inputs)}."
        )
    places = [place_of(name, names, source.name) for name in inputs]
    if twice := [k for k in places if places.count(k) > 1]:
        raise UsageError(
            f"{source.name}: the column {quoted(names[twice[0]])} could be several of "
            f"{listed(inputs)}. Give each its exact name."
        )
    return names, places


def _read(model: Any, j: int, columns: Columns, batch: Batch, k: int) -> np.ndarray:
    """Read the emulator's input j from column k, and warn of empty cells and far points."""
    if labels := model.categories_[j]:
        return columns.among(batch, k, labels)
    values = columns.truths(batch, k) if model.is_categorical_[j] else columns.numbers(batch, k)
    if (lacks := np.isnan(values)).any():
        columns.note_once(batch, int(lacks.argmax()), k, "it is empty, so it counts as not known.")
    runs = model.training_.X[:, j]
    low, high = np.fmin.reduce(runs), np.fmax.reduce(runs)
    if (is_far := np.maximum(low - values, values - high) > _MARGIN * (high - low)).any():
        text = (
            f"it lies far beyond the runs, which go from {low:g} to {high:g}. Check its units. "
            "Neither the prediction nor its std can be trusted there."
        )
        columns.note_once(batch, int(is_far.argmax()), k, text)
    return values


def _echoed(values: np.ndarray) -> Any:
    """An input's values as a column to write, in which labels are text."""
    if values.dtype != object:
        return values
    return pa.array([None if one is None else str(one) for one in values], pa.string())


def _result_names(model: Any, has_failures: bool) -> list[str]:
    if is_classifier(model):
        return ["class", *(f"p_{label}" for label in model.classes_.tolist())]
    names = [name + suffix for name in model.output_names_ for suffix in ("", "_std")]
    return names + ["p_failure"] * has_failures


def _results(model: Any, X: Any, has_failures: bool, options: Namespace) -> list[Any]:
    if is_classifier(model):
        chances = model.predict_proba(X)
        return [model.classes_[chances.argmax(axis=1)], *chances.T]
    found = model.predict(X, return_std=True, include_noise=not options.no_noise)
    both = np.stack([one.reshape(len(X), -1).T for one in found], axis=1).reshape(-1, len(X))
    return [*both, *([model.predict_failure(X)] if has_failures else [])]


def _distinct(names: list[str], results: list[str]) -> list[str]:
    """Append "_given" to any name that a result or an earlier column has, until it is unique."""
    out, taken = [], set(results)
    for name in names:
        while name in taken:
            name += "_given"
        out.append(name)
        taken.add(name)
    return out
