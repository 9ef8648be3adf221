"""`csgp fit`: read a table of runs, fit a regressor or a classifier, save it and validate it."""

import ast
import inspect
import re
import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .. import kernels
from ..classifier import CompactGPClassifier
from ..regressor import CompactGPRegressor
from .columns import Columns
from .messages import UsageError, listed, quoted, say
from .names import folded, place_of, places_of
from .numbers import looks_numeric
from .reading import Batch, Source, open_table
from .validation import Validation
from .writing import require_apart

# The estimator's arguments that become options as they are.
OPTIONS = [
    one for one in inspect.signature(CompactGPRegressor).parameters if one != "categorical_features"
]
_ROWS_AT_ONCE = 2**14
_MOST_SHOWN = 10  # outputs or classes in the printed validation
_FREE_TEXT = re.compile("(remark|comment|note|description)s?")  # names of columns of remarks
_SUMMARIES = {"total", "totals", "sum", "mean", "average", "grand total", "subtotal"}
# The command's own words for those of the estimator's messages.
_REWORDINGS = {
    "categorical_features": "--categorical-features",
    "Drop it": "Use --ignore",
    "robust=False": "--robust false",
    "outliers_ lists the rows, by position. ": "",
    "predict_failure": "the column p_failure of a prediction",
}


def fit(options: Namespace) -> None:
    require_apart([options.output], [options.table])
    with open_table(options, [*options.outputs, *options.inputs]) as source:
        if (names := source.names) is None:
            raise UsageError(
                f"{source.name} has no header. Name its {source.width} columns by --columns."
            )
        outputs = places_of(options.outputs, names, source.name)
        batch = _whole(source)
    columns = Columns(source, names, batch, options.decimal)
    extras = {
        name: place_of(column, names, source.name)
        for name in ("noise_variance", "fidelity")
        if (column := getattr(options, name))
    }
    inputs = _inputs(options, columns, batch, [*outputs, *extras.values()], source.name)
    _reject_summaries(columns, batch)
    categories = places_of(options.categorical_features, names, source.name)

    def read(k: int) -> Any:
        is_number = k not in categories and columns.holds_numbers(batch, k)
        return columns.numbers(batch, k) if is_number else columns.labels(batch, k)

    X = pd.DataFrame({names[k]: read(k) for k in inputs})
    _note_run_numbers(X, source.name)
    if options.classify or (len(outputs) == 1 and not _is_numeric(columns, batch, outputs[0])):
        kind, y = CompactGPClassifier, _classes(columns, batch, outputs, read(outputs[0]), extras)
    else:
        kind = CompactGPRegressor
        y = pd.DataFrame({names[k]: columns.numbers(batch, k) for k in outputs})
        y = y.iloc[:, 0] if len(outputs) == 1 else y
    model = _estimator(kind, options)
    if categories:
        model.set_params(categorical_features=[name for name in X if X[name].dtype != float])
    try:
        with warnings.catch_warnings(record=True) as caught:
            model.fit(X, y, **{name: columns.numbers(batch, k) for name, k in extras.items()})
    except ValueError as error:
        raise UsageError(f"{source.name}: {_reworded(str(error), batch)}") from None
    for one in caught:
        say(f"{source.name}: {_reworded(str(one.message), batch)}", "warning")
    model.set_params(verbose=0).save(options.output)
    print(f"Fitted {listed(names[k] for k in outputs)} to {len(X):,} runs of {listed(X.columns)}.")
    if not options.no_validation:
        _print_validation(Validation.of(model))


def _whole(source: Source) -> Batch:
    if not (batches := list(source.batches(_ROWS_AT_ONCE))):
        raise UsageError(f"{source.name} has a header, but no rows.")
    parts = zip(*(one.columns for one in batches), strict=True)
    columns = [pa.chunked_array(one).combine_chunks() for one in parts]
    return Batch(columns, np.concatenate([one.rows for one in batches]))


def _inputs(
    options: Namespace, columns: Columns, batch: Batch, used: list[int], file: str
) -> list[int]:
    """The positions of the input columns.

    By default they are all that are not `used` or ignored, but for empty columns, columns of
    remarks, and a stored index.
    """
    names, ignored = columns.names, places_of(options.ignore, columns.names, file)
    inputs = places_of(options.inputs, names, file)
    if both := [k for k in used if k in inputs or k in ignored or used.count(k) > 1]:
        raise UsageError(f"The column {quoted(names[both[0]])} is given two roles. Give it one.")
    for k, name in enumerate(names if not inputs else []):
        if k in used or k in ignored or _is_empty(batch.columns[k]):
            continue
        if re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", name):
            say(f"{file}: column {k + 1} has no name, so it was left out.", "note")
        elif _FREE_TEXT.fullmatch(folded(name)) and not columns.holds_numbers(batch, k):
            say(f"{file}: {quoted(name)} was left out. If it is an input, use --inputs.", "note")
        else:
            inputs.append(place_of(name, names, file))
    if not (inputs := [k for k in inputs if k not in ignored]):
        raise UsageError(f"{file} has no column left to be an input. It has {listed(names)}.")
    return inputs


def _is_empty(column: Any) -> bool:
    return all(one in (None, "") for one in column.unique().to_pylist())


def _reject_summaries(columns: Columns, batch: Batch) -> None:
    """Refuse a last row of totals, which would pass for a run if its label's column is ignored."""
    for k, column in enumerate(batch.columns):
        last = column[-1].as_py()
        if folded(last).rstrip(":") in _SUMMARIES and column.to_pylist().count(last) == 1:
            text = f"{quoted(last)} marks a summary, not a run. Delete that row."
            raise columns.fault(batch, -1, k, text)


def _note_run_numbers(X: pd.DataFrame, file: str) -> None:
    for name in X.select_dtypes(float) if X.shape[1] > 1 else ():
        if np.array_equal(np.sort(X[name]) - X[name].min(), np.arange(len(X))):
            text = f"{file}: {quoted(name)} looks like a run's number. If it is, use --ignore."
            say(text, "warning")


def _is_numeric(columns: Columns, batch: Batch, k: int) -> bool:
    """Whether an output holds numbers, and not classes.

    One number suffices, even with a unit after it. Cells that are not plain numbers are then
    reported as mistakes, where they would otherwise become classes.
    """
    cells = batch.columns[k].unique().to_pylist()
    first_words = (one.split(" ")[0].rstrip("%") for one in cells if isinstance(one, str))
    return any(map(looks_numeric, first_words)) or columns.holds_numbers(batch, k)


def _classes(
    columns: Columns, batch: Batch, outputs: list[int], y: Any, extras: dict[str, int]
) -> Any:
    if len(outputs) > 1 or extras:
        raise UsageError("A classifier takes one output, and neither a noise nor a fidelity.")
    if (lacks := np.asarray(pd.isna(y))).any():
        text = "the class is missing. Give it, or delete the row."
        raise columns.fault(batch, int(lacks.argmax()), outputs[0], text)
    y = np.asarray(y)
    return y.astype(int) if y.dtype == float and np.array_equal(y, np.round(y)) else y


def _estimator(kind: Any, options: Namespace) -> Any:
    given = {name: value for name in OPTIONS if (value := getattr(options, name)) is not None}
    if unknown := [name for name in given if name not in kind().get_params()]:
        raise UsageError(f"--{unknown[0].replace('_', '-')} does not apply to a classifier.")
    defaults = {"random_state": 0, "verbose": int(sys.stderr.isatty())}
    return kind(**defaults | {name: _value(text) for name, text in given.items()})


def _value(text: str) -> Any:
    """Read an option as a number, a list, true, false, none or a kernel; or else keep its text."""
    try:
        return _built(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, ValueError):
        return text
    except TypeError as error:
        raise UsageError(f"{quoted(text)} cannot be built: {error}.") from None


def _built(node: Any) -> Any:
    """Evaluate a syntax tree that holds only literals and kernels, so that no other code runs."""
    words = {"true": True, "false": False, "none": None, "inf": np.inf}
    known = {name.lower(): getattr(kernels, name) for name in kernels.__all__}
    if isinstance(node, ast.Name) and (name := node.id.lower()) in words | known:
        return words[name] if name in words else known[name]()
    if isinstance(node, ast.Call) and (name := getattr(node.func, "id", "").lower()) in known:
        arguments = [_built(one) for one in node.args]
        return known[name](*arguments, **{str(one.arg): _built(one.value) for one in node.keywords})
    return ast.literal_eval(node)


def _reworded(message: str, batch: Batch) -> str:
    """Put the file's row numbers and the command's options into a message of the estimator's."""

    def as_line(number: re.Match[str]) -> str:
        return str(batch.rows[min(int(number[0]), len(batch.rows) - 1)])

    message = re.sub(r"\brow \d+(, \d+)*", lambda rows: re.sub(r"\d+", as_line, rows[0]), message)
    for old, new in _REWORDINGS.items():
        message = message.replace(old, new)
    return message


def _print_validation(found: Validation) -> None:
    print(f"Checked by {found.method}:")
    lines = found.table(_MOST_SHOWN)
    lines = [[cell if cell.isprintable() else repr(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        print(f"  {first:<{widths[0]}}", *map(str.rjust, rest, widths[1:]), sep="  ")
    if (more := len(found.names) - _MOST_SHOWN) > 0:
        print(f"  and {more:,} more")
    for concern in found.concerns(_MOST_SHOWN):
        say(concern, "warning")
