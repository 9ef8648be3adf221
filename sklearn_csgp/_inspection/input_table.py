"""Convert between the user's table of inputs, which may hold labels, and a matrix of numbers.

The tools make up new points as numbers. An estimator or a pipeline needs them as a table again.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.utils import check_array

from .._data.frames import columns_of, frame_like, is_frame, take_rows
from .._data.labels import codes_among, distinct_labels, is_text
from .._data.validation import input_names, read_numbers, reject_masked, reject_non_numbers
from .._runtime.remarks import held_back
from .._typing import Floats
from .pipelines import final_step


@dataclass(frozen=True)
class InputTable:
    """The conversion for one estimator. `labels` lists each category's, by the input's position.

    A label's number is its position in that list. `like` is a table of the user's: new tables are
    data frames of the same library.
    """

    estimator: Any
    labels: dict[int, list[Any]]
    like: Any = None

    @classmethod
    def of(cls, estimator: Any, X: Any = None) -> Self:
        """Take the regressor's categories, and any columns of text in X that a pipeline encodes."""
        table = cls(estimator, _known_labels(estimator), X)
        if X is None:
            return table
        reject_masked(X, "X")
        columns = columns_of(X, least_ndim=2)
        if not (table.labels or any(is_text(column) for _, column in columns)):
            reject_non_numbers(X, "X", may_miss=True)
        with held_back():  # this only checks the columns, so warnings about the row are dropped
            estimator.predict(take_rows(X, np.arange(1)))
        for k, (name, column) in enumerate(columns):
            if k in table.labels or is_text(column):
                table.codes(k, distinct_labels(name, column))
        return table

    @property
    def names(self) -> np.ndarray:
        return input_names(self.estimator)

    @property
    def model(self) -> Any:
        """The regressor itself, inside any pipeline or search."""
        return final_step(self.estimator)[0]

    @property
    def levels(self) -> dict[str, list[Any]]:
        """Each category's labels, by the input's name."""
        names = self.names
        return {names[k]: labels for k, labels in self.labels.items()}

    def codes(self, k: int, labels: list[Any]) -> Floats:
        """The numbers of these labels of input k. A new label is added to the input's list."""
        known = self.labels.setdefault(k, [])
        for label in dict.fromkeys(labels):
            known += [label] * (codes_among(known, [label]) == [len(known)])
        return np.array(codes_among(known, labels), dtype=float)

    def numbers(self, X: Any) -> Floats:
        if not (self.labels or is_frame(X)):
            return check_array(X, dtype=float, input_name="X", ensure_all_finite="allow-nan")
        return np.column_stack(
            [
                self.codes(k, column.tolist()) if k in self.labels else read_numbers(name, column)
                for k, (name, column) in enumerate(columns_of(X, least_ndim=2))
            ]
        )

    def table(self, numbers: Floats) -> Any:
        """The inverse of `numbers`, with column names if the estimator was fitted with them."""
        columns: list[Any] = list(numbers.T)
        for k, labels in self.labels.items():
            columns[k] = [labels[code] for code in numbers[:, k].astype(int)]
        if not hasattr(self.estimator, "feature_names_in_"):
            return np.array(columns, dtype=object).T if self.labels else numbers
        return frame_like(self.like, dict(zip(self.names, columns, strict=True)))

    def final_step(self, numbers: Floats) -> tuple[Any, Any]:
        """The regressor, and these rows as it sees them."""
        return final_step(self.estimator, self.table(numbers))


def _known_labels(estimator: Any) -> dict[int, list[Any]]:
    """The regressor's categories. A column is traced through a pipeline only by its name."""
    model, outer = final_step(estimator)[0], input_names(estimator).tolist()
    is_direct = getattr(estimator, "best_estimator_", estimator) is model
    if not (is_direct or hasattr(model, "feature_names_in_")):
        return {}
    found = zip(input_names(model), model.categories_, strict=True)
    return {outer.index(name): list(labels) for name, labels in found if labels and name in outer}
