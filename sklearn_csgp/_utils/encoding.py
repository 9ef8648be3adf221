"""From the user's table to a matrix, in which a category has an indicator for each level.

One more indicator, which no run has, stands for any new level. So all levels lie equally far
apart, and a new one is as far from the known ones as they are from each other.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse
from sklearn.utils.validation import validate_data

from . import labels
from .ties import Ties
from .typing import Floats, Ints
from .validation import (
    check_inputs,
    columns_of,
    input_names,
    is_auto,
    read_numbers,
    reject_masked,
)

_NEW_LEVEL = (
    "The prediction there is that for any new level, with a wide interval. Check the spelling, or "
    "add runs at that level and refit."
)


@dataclass(frozen=True, eq=False)
class Encoding:
    """`levels` holds the labels of each input that is expanded. A boolean stays one column.

    `one_hot` has the inputs that the user encoded: rows of their numbers, their values when off,
    and their values when on. If `ties_one_hot`, each such set is treated as one category too.
    """

    is_categorical: np.ndarray
    levels: dict[int, list[Any]] = field(default_factory=dict)
    one_hot: list[Floats] = field(default_factory=list)
    ties_one_hot: bool = False

    @classmethod
    def of_numbers(cls, n_inputs: int) -> Self:
        return cls(np.zeros(n_inputs, bool))

    @cached_property
    def inputs(self) -> Ints:
        """The user's input that each column comes from."""
        d = len(self.is_categorical)
        return np.repeat(np.arange(d), [len(self.levels.get(k, ())) + 1 for k in range(d)])

    @cached_property
    def first_columns(self) -> Ints:
        """Of each input."""
        return np.unique(self.inputs, return_index=True)[1]

    @cached_property
    def ties(self) -> Ties | None:
        leaders = np.arange(len(self.is_categorical))
        for numbers, _, _ in self.one_hot if self.ties_one_hot else []:
            leaders[numbers.astype(int)] = numbers[0]
        found = np.unique(leaders[self.inputs], return_inverse=True)[1]
        return Ties(found) if found.max() + 1 < len(found) else None

    @cached_property
    def is_discrete(self) -> np.ndarray:
        """The columns along which nothing has a slope."""
        is_tied = False if self.ties is None else self.ties.is_indicator
        return self.is_categorical[self.inputs] | is_tied

    def new_levels(self, matrix: Floats, names: np.ndarray) -> str:
        """The names of the categories in which some encoded row has none of the known levels."""
        last = {k: self.first_columns[k] + len(known) for k, known in self.levels.items()}
        return ", ".join(repr(names[k]) for k, column in last.items() if matrix[:, column].any())

    def encode(self, estimator: Any, X: Any) -> tuple[Floats, list[str]]:
        """The matrix, and what to say of any new levels. X must have the estimator's columns."""
        if not self.levels:
            matrix, messages = check_inputs(estimator, X), list[str]()
        else:
            validate_data(estimator, X, reset=False, skip_check_array=True)
            matrix, messages = self._expand(_table_columns(X))
        for block in self.one_hot:
            matrix, message = self._place_new_level(matrix, block, input_names(estimator))
            messages += [message] if message else []
        return matrix, messages

    def _expand(self, columns: list[tuple[Any, np.ndarray]]) -> tuple[Floats, list[str]]:
        n, unseen = len(columns[0][1]), []
        matrix = np.zeros((n, len(self.inputs)))
        for k, ((name, column), first) in enumerate(zip(columns, self.first_columns, strict=True)):
            if k not in self.levels:
                matrix[:, first] = read_numbers(name, column)
                continue
            codes = {label: code for code, label in enumerate(self.levels[k])}
            if new := [one for one in labels.distinct_labels(name, column) if one not in codes]:
                unseen.append(f"{labels.listed(new)} in column {name!r}")
            places = np.array([codes.get(label, len(codes)) for label in column.tolist()])
            matrix[np.arange(n), first + places] = 1
        message = f"X has levels never seen in training: {'; '.join(unseen)}. {_NEW_LEVEL}"
        return matrix, [message] * bool(unseen)

    def _place_new_level(
        self, matrix: Floats, block: Floats, names: np.ndarray
    ) -> tuple[Floats, str | None]:
        """A row with all its indicators off would lie among the levels, where the fit is sure."""
        numbers, off, on = block
        columns = self.first_columns[numbers.astype(int)]
        shares = np.round((matrix[:, columns] - off) / (on - off), 6)
        if np.all((shares.max(axis=1) == 1) & (np.abs(shares).sum(axis=1) == 1)):
            return matrix, None
        first, last = names[numbers[[0, -1]].astype(int)]
        message = (
            f"Columns {first!r} to {last!r} were one-hot in training, but in some rows of X they "
            "mark none of the known levels. "
        )
        if not self.ties_one_hot:
            return matrix, message + "The error bars there may be too narrow. Add such runs."
        # With this share of every indicator, a point is as far from each level as the others are.
        share = (1 - np.sqrt(1 + len(columns))) / len(columns)
        matrix = matrix.copy()
        matrix[np.ix_(~shares.any(axis=1), columns)] = off + share * (on - off)
        return matrix, message + _NEW_LEVEL


def learn_encoding(
    estimator: Any, X: Any, wanted: Any, is_adaptive: bool, may_tie: bool
) -> tuple[Encoding, Floats, list[Warning]]:
    """Also give the matrix of X, and the warnings. `wanted` is `categorical_features`.

    Unless the model `is_adaptive`, "auto" leaves as numbers whatever can be read as numbers.
    """
    reject_masked(X, "X")
    columns = [] if issparse(X) else columns_of(X, least_ndim=2)
    is_automatic = is_auto(wanted) or (isinstance(wanted, str) and wanted == "from_dtype")
    if is_automatic:
        is_categorical = _recognise(X, columns, is_adaptive or not is_auto(wanted))
    else:
        is_categorical = _check_wanted(wanted, X, len(columns))
    levels, remarks = {}, list[Warning]()
    for k in np.flatnonzero(is_categorical).tolist():
        if not _is_boolean(columns[k][1]):
            name, column = columns[k]
            levels[k] = labels.distinct_labels(name, column)
            if is_automatic:
                labels.reject_identifier(name, levels[k], len(column))
            labels.reject_too_many(name, levels[k])
            remarks += labels.on_near_twins(name, levels[k])

    if levels:
        validate_data(estimator, X, reset=True, skip_check_array=True)
        matrix = Encoding(is_categorical, levels)._expand(columns)[0]
    else:
        matrix = check_inputs(estimator, X, reset=True)
    found = Encoding(is_categorical, levels)
    numbers = [k for k in range(len(columns)) if k not in levels] if is_auto(wanted) else []
    one_hot = _one_hot_blocks({k: matrix[:, found.first_columns[k]] for k in numbers})
    return Encoding(is_categorical, levels, one_hot, may_tie), matrix, remarks


def _table_columns(X: Any) -> list[tuple[Any, np.ndarray]]:
    reject_masked(X, "X")
    if issparse(X) or not (columns := columns_of(X, least_ndim=2)) or not len(columns[0][1]):
        raise ValueError("X must be a dense table with at least one row, as it was in fit.")
    return columns


def _recognise(X: Any, columns: list[tuple[Any, np.ndarray]], by_type: bool) -> np.ndarray:
    """Text; and with `by_type`, booleans and whatever a data frame declares to be categorical."""
    types = [str(one).lower() for one in X.dtypes] if hasattr(X, "columns") else [""] * len(columns)
    out = np.zeros(len(columns), bool)
    for k, ((name, column), kind) in enumerate(zip(columns, types, strict=True)):
        is_declared, is_text = kind.startswith(("categor", "enum")), labels.is_text(column)
        if is_text and not is_declared:
            labels.reject_disguises(name, column)
        out[k] = is_text or (by_type and (is_declared or _is_boolean(column)))
    return out


def _is_boolean(column: np.ndarray) -> bool:
    is_object = column.dtype.kind == "O" and len(column) > 0
    return column.dtype == bool or (is_object and all(isinstance(v, bool) for v in column))


def _check_wanted(wanted: Any, X: Any, n_inputs: int) -> np.ndarray:
    """The mask that names, positions or a mask give. None gives no categories."""
    chosen, names = np.asarray([] if wanted is None else wanted), list(getattr(X, "columns", []))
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
    """Neighbouring columns of two values each, of which exactly one is high in every row."""
    ends = {k: (x.min(), x.max()) for k, x in columns.items()}
    blocks, open_, is_taken = [], list[int](), dict[int, np.ndarray]()
    for k in (k for k, (low, high) in ends.items() if low < high):
        is_on = columns[k] == ends[k][1]
        if not np.all(is_on | (columns[k] == ends[k][0])):
            open_ = []
            continue
        clashes = [place for place, j in enumerate(open_) if np.any(is_taken[j] & is_on)]
        open_, is_taken[k] = [*open_[max(clashes, default=-1) + 1 :], k], is_on
        if sum(is_taken[j].sum() for j in open_) == len(is_on):
            blocks.append(np.array([open_, *np.transpose([ends[j] for j in open_])]))
            open_ = []
    return blocks
