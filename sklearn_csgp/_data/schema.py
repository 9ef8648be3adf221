"""The name and the kind of each column of X and of y, and how to read new rows by them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.utils.validation import validate_data

from .._runtime.remarks import remark
from .._typing import Floats
from . import labels
from .embedding import Embedding
from .frames import columns_of
from .validation import check_inputs, read_numbers, reject_masked

_NEW_LEVEL = (
    "The prediction there is that for any new level, with a wide interval. Check the spelling, or "
    "add runs at that level and refit."
)


@dataclass(frozen=True, eq=False, slots=True)
class Column:
    """One column of X or y. Its `label` is its name, or else its position.

    Its `kind` is "number", "boolean" or "category". A category is read as a code: its label's
    position among the `levels`, or their number if the label is new. If it `is_ordered`, a new or
    missing label is read as NaN. An unordered one has the level None if some runs lack it. Any
    other column that some runs lack has a `fill`: see `Embedding`.
    """

    label: str | int
    kind: str = "number"
    levels: tuple[Any, ...] = ()
    is_ordered: bool = False
    fill: float | None = None


def named_columns(names: Iterable[Any] | None, count: int) -> list[Column]:
    """Columns of numbers. As in scikit-learn, their names count only if all are strings."""
    given = [] if names is None else list(names)
    is_named = len(given) == count and all(isinstance(name, str) for name in given)
    return [Column(str(given[k]) if is_named else k) for k in range(count)]


@dataclass(frozen=True, eq=False)
class Schema:
    """The columns of the training X and y. `is_vector` says whether y had only one axis.

    `one_hot` has an array for each category that the user encoded. Its three rows are the columns'
    positions, their values when off, and their values when on. With `joins_one_hot`, the columns of
    each such category share one range.
    """

    inputs: list[Column]
    outputs: list[Column] = field(default_factory=list)
    is_vector: bool = False
    one_hot: list[Floats] = field(default_factory=list)
    joins_one_hot: bool = False

    @cached_property
    def input_names(self) -> np.ndarray:
        return _names(self.inputs, "x")

    @property
    def output_names(self) -> np.ndarray:
        return _names(self.outputs, "y")

    @property
    def output_labels(self) -> list[str | int]:
        return [column.label for column in self.outputs]

    @cached_property
    def categories(self) -> dict[int, Column]:
        """The inputs that are categories, other than booleans, by their position."""
        return {k: column for k, column in enumerate(self.inputs) if column.kind == "category"}

    @property
    def is_categorical(self) -> np.ndarray:
        return np.array([column.kind != "number" for column in self.inputs])

    @cached_property
    def embedding(self) -> Embedding:
        return Embedding.of(
            [0 if column.is_ordered else len(column.levels) for column in self.inputs],
            np.array([column.fill for column in self.inputs], dtype=float),
            [block[0].astype(int) for block in self.one_hot * self.joins_one_hot],
        )

    @cached_property
    def coordinate_names(self) -> list[str]:
        """The name of the input that each of the embedding's coordinates comes from."""
        return self.input_names[self.embedding.inputs].tolist()

    def read(self, estimator: Any, X: Any) -> Floats:
        """X as numbers and codes, with a warning of any new level. Its columns must match."""
        if self.categories:
            validate_data(estimator, X, reset=False, skip_check_array=True)
            matrix = self.encode(_table_columns(X))
        else:
            matrix = check_inputs(estimator, X, may_miss=True)
        return reduce(self._place_new_level, self.one_hot, matrix)

    def encode(self, columns: list[tuple[Any, np.ndarray]]) -> Floats:
        """As `read`, for columns that `columns_of` has taken apart. One-hot ones go unchecked."""
        matrix, unseen = np.empty((len(columns[0][1]), len(columns))), []
        for k, (name, values) in enumerate(columns):
            if k not in self.categories:
                matrix[:, k] = read_numbers(name, values)
                continue
            levels = self.inputs[k].levels
            matrix[:, k] = labels.codes_among(levels, values.tolist())
            if (is_new := matrix[:, k] == len(levels)).any():
                labels.distinct_labels(name, values)  # raises for a blank label, with its row
                new = labels.distinct_labels(name, values[is_new])
                if self.inputs[k].is_ordered:
                    matrix[is_new, k] = np.nan
                    new = [label for label in new if label is not None]
                unseen += [f"{labels.listed(new)} in column {name!r}"] * bool(new)
        if unseen:
            remark(f"X has levels never seen in training: {'; '.join(unseen)}. {_NEW_LEVEL}")
        return matrix

    def _place_new_level(self, matrix: Floats, block: Floats) -> Floats:
        """Warn of rows that mark no known level of a one-hot block, and move those that are all 0.

        Such a row would lie in the midst of the levels, where the fit is too sure. It is moved only
        if the columns share one range.
        """
        numbers, off, on = block
        columns = numbers.astype(int)
        shares = np.round((matrix[:, columns] - off) / (on - off), 6)
        if np.isnan(shares).any():
            raise ValueError(
                f"X has NaN among the one-hot columns from {self.input_names[columns[0]]!r} on. "
                "Drop the encoder and pass the category itself, which may be missing."
            )
        if np.all((shares.max(axis=1) == 1) & (np.abs(shares).sum(axis=1) == 1)):
            return matrix
        first, last = self.input_names[columns[[0, -1]]]
        message = (
            f"Columns {first!r} to {last!r} were one-hot in training, but in some rows of X they "
            "mark none of the known levels. "
        )
        if not self.joins_one_hot:
            remark(message + "The error bars there may be too narrow. Add such runs.")
            return matrix
        remark(message + _NEW_LEVEL)
        # With this share of every indicator, a point is as far from each level as the others are.
        share = (1 - np.sqrt(1 + len(columns))) / len(columns)
        matrix = matrix.copy()
        matrix[np.ix_(~shares.any(axis=1), columns)] = off + share * (on - off)
        return matrix


def _names(columns: list[Column], prefix: str) -> np.ndarray:
    names = [c.label if isinstance(c.label, str) else f"{prefix}{c.label}" for c in columns]
    return np.array(names, dtype=object)


def _table_columns(X: Any) -> list[tuple[Any, np.ndarray]]:
    reject_masked(X, "X")
    if issparse(X) or not (columns := columns_of(X, least_ndim=2)) or not len(columns[0][1]):
        raise ValueError("X must be a dense table with at least one row, as it was in fit.")
    return columns
