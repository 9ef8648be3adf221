"""Learn which columns of a training X are numbers, booleans, categories or one-hot encodings."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from .._typing import Floats
from . import labels
from .arguments import is_auto
from .frames import column_names, columns_of, declared_categories, ordered_levels
from .names import Names, labels_of
from .schema import Schema, named_columns
from .validation import check_inputs, reject_masked


def learn_schema(
    estimator: Any, X: Any, wanted: Any, by_type: bool, joins_one_hot: bool
) -> tuple[Schema, Floats]:
    """The schema of the inputs, and X as numbers and codes.

    `wanted` is the argument `categorical_features`. Its "auto" always takes text for a category,
    and with `by_type` also booleans and the columns that a data frame declares to be categorical.
    """
    reject_masked(X, "X")
    columns = columns_of(X, least_ndim=2)
    inputs = named_columns(column_names(X), len(columns))
    is_automatic = is_auto(wanted) or (isinstance(wanted, str) and wanted == "from_dtype")
    if is_automatic:
        is_categorical = _recognise(X, columns, by_type or not is_auto(wanted))
    else:
        if labels_of(wanted) is not None and np.asarray(wanted).dtype == bool:
            names = Names.of_inputs(Schema(inputs).input_names)
            wanted = names.entries(wanted, "categorical_features")
        is_categorical = _check_wanted(wanted, X, len(columns))
    labels.warn_of_stored_index(column_names(X), "X")
    ordered = ordered_levels(X) if by_type else {}
    for k in np.flatnonzero(is_categorical).tolist():
        name, values = columns[k]
        if _is_boolean(values):
            inputs[k] = replace(inputs[k], kind="boolean")
            continue
        if k in ordered:
            inputs[k] = replace(inputs[k], kind="category", levels=(*ordered[k],), is_ordered=True)
            continue
        levels = labels.distinct_labels(name, values)
        if is_automatic:
            labels.reject_identifier(name, levels, len(values))
        labels.reject_too_many(name, levels)
        labels.warn_of_near_twins(name, levels)
        inputs[k] = replace(inputs[k], kind="category", levels=tuple(levels))
    schema = Schema(inputs, joins_one_hot=joins_one_hot)
    if schema.categories:
        validate_data(estimator, X, reset=True, skip_check_array=True)
        matrix = schema.encode(columns)
    else:
        matrix = check_inputs(estimator, X, reset=True, may_miss=True)
    for k, (name, values) in enumerate(columns):
        if k not in schema.categories and values.dtype.kind in "OSUT":
            labels.warn_of_merged_labels(name, values)
    for k in np.flatnonzero(np.isnan(matrix).any(axis=0)).tolist():
        present = matrix[~np.isnan(matrix[:, k]), k]
        fill = np.quantile(present, 0.5, method="lower") if len(present) else 0
        inputs[k] = replace(inputs[k], fill=float(fill))
    numbers = [k for k in range(len(columns)) if k not in schema.categories and is_auto(wanted)]
    one_hot = _one_hot_blocks({k: matrix[:, k] for k in numbers})
    return replace(schema, inputs=inputs, one_hot=one_hot), matrix


def _recognise(X: Any, columns: list[tuple[Any, np.ndarray]], by_type: bool) -> np.ndarray:
    """A mask of the columns of text and, with `by_type`, of booleans and declared categories."""
    out, declared = np.zeros(len(columns), bool), declared_categories(X)
    for k, (name, column) in enumerate(columns):
        is_declared, is_text = k in declared, labels.is_text(column)
        if is_text and not is_declared:
            labels.reject_disguises(name, column)
        out[k] = is_text or (by_type and (is_declared or _is_boolean(column)))
    return out


def _is_boolean(column: np.ndarray) -> bool:
    is_object = column.dtype.kind == "O" and len(column) > 0
    return column.dtype == bool or (is_object and all(isinstance(v, bool) for v in column))


def _check_wanted(wanted: Any, X: Any, n_inputs: int) -> np.ndarray:
    """A mask of the categories, from a list of names, of positions or of booleans, or from None."""
    chosen, names = np.asarray([] if wanted is None else wanted), column_names(X) or []
    if chosen.ndim == 1 and chosen.dtype.kind in "OU":
        if unknown := [name for name in chosen.tolist() if name not in names]:
            raise ValueError(
                f"categorical_features names {labels.listed(unknown)}, but X has "
                f"{f'the columns {names}' if names else 'no column names: give positions'}."
            )
        return np.array([name in chosen.tolist() for name in names])
    if chosen.dtype == bool and chosen.shape == (n_inputs,):
        return chosen.copy()
    is_integer = chosen.dtype.kind in "iu" or not chosen.size
    if chosen.ndim == 1 and is_integer and np.isin(chosen, range(n_inputs)).all():
        return np.isin(range(n_inputs), chosen)
    raise ValueError(
        f'categorical_features must be "auto", None, or a list of column names, of positions from '
        f"0 to {n_inputs - 1}, or of {n_inputs} booleans; got {wanted!r}."
    )


def _one_hot_blocks(columns: dict[int, Floats]) -> list[Floats]:
    """Find neighbouring columns of two values each, of which exactly one is high in every row.

    Each block that is found has the form that `Schema.one_hot` describes.
    """
    ends = {k: (x.min(), x.max()) for k, x in columns.items()}
    blocks, pending, rows_on = [], list[int](), dict[int, np.ndarray]()
    for k in (k for k, (low, high) in ends.items() if low < high):
        is_on = columns[k] == ends[k][1]
        if not np.all(is_on | (columns[k] == ends[k][0])):
            pending = []
            continue
        clashes = [place for place, j in enumerate(pending) if np.any(rows_on[j] & is_on)]
        pending, rows_on[k] = [*pending[max(clashes, default=-1) + 1 :], k], is_on
        if sum(rows_on[j].sum() for j in pending) == len(is_on):
            blocks.append(np.array([pending, *np.transpose([ends[j] for j in pending])]))
            pending = []
    return blocks
