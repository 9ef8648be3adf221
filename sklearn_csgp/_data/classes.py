"""Read a classifier's y: check its labels, and turn them into columns of 0 and 1."""

from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._typing import Floats
from .labels import listed
from .validation import is_missing, reject_masked, require_same_length, require_target


def read_classes(estimator: Any, y: Any, n_rows: int) -> np.ndarray:
    require_target(estimator, y)
    reject_masked(y, "y")
    labels = column_or_1d(np.asarray(y, object) if _has_gaps(y) else np.asarray(y), warn=True)
    require_same_length(n_rows, len(labels))
    if len(gaps := [row for row, label in enumerate(labels.tolist()) if _is_gap(label)]):
        raise ValueError(
            f"Input y contains NaN. A label is missing in row {gaps[0]} ({len(gaps)} such rows). "
            'Drop those rows, or give them a class of their own, such as "failed".'
        )
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        raise ValueError("Input y contains infinity, which is no label. Name that class in text.")
    if labels.dtype.kind == "O" and all(isinstance(one, int | np.bool_) for one in labels):
        labels = labels if isinstance(y, np.ndarray) else np.array(labels.tolist())
    check_classification_targets(labels)
    return labels


def indicators(labels: np.ndarray, classes: np.ndarray) -> Floats:
    """The one-hot matrix (row, class). With two classes, it has only the second one's column."""
    places = {label: k for k, label in enumerate(classes.tolist())}
    if new := [label for label in np.unique(labels).tolist() if label not in places]:
        raise ValueError(
            f"y has the class {listed(new)}, which the fit has not. An update cannot add one, so "
            "call fit with all the rows."
        )
    out = np.eye(len(classes))[[places[label] for label in labels.tolist()]]
    return out[:, 1:] if len(classes) == 2 else out


def _has_gaps(y: Any) -> bool:
    """Whether a list has a missing label. NumPy would turn a NaN among text into the text "nan"."""
    return isinstance(y, list | tuple) and any(map(_is_gap, y))


def _is_gap(label: Any) -> bool:
    return is_missing(label) or (isinstance(label, float) and np.isnan(label))
