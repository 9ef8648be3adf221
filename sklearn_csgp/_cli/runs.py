"""Open a saved emulator, and build the tables that it takes, such as that of its own runs."""

from typing import Any

import numpy as np
import pandas as pd

from .._data.validation import input_names
from .._loading import load
from ..design import Study


def open_model(path: str) -> Any:
    """Load an emulator. A study's file gives an emulator that is fitted to its runs."""
    found = load(path)
    return found.model_ if isinstance(found, Study) else found


def is_classifier(model: Any) -> bool:
    return hasattr(model, "classes_")


def as_taken(model: Any, columns: list[Any]) -> Any:
    """The table that the model predicts for, from a column for each input."""
    if hasattr(model, "feature_names_in_"):
        each = zip(input_names(model), columns, strict=True)
        return pd.DataFrame({name: pd.Series(own, dtype=own.dtype) for name, own in each})
    return np.column_stack(columns)


def with_labels(model: Any, rows: np.ndarray) -> list[np.ndarray]:
    """Split rows of numbers into columns, with each category's codes replaced by its labels."""
    columns = list(rows.T)
    for k, labels in enumerate(model.categories_):
        if labels:
            codes = np.nan_to_num(columns[k], nan=-1).astype(int)
            columns[k] = np.fromiter([*labels, None], object)[codes]
    return columns


def training_table(model: Any) -> Any:
    """The inputs of the emulator's runs, as a table that it could be fitted to again."""
    table = as_taken(model, with_labels(model, model.training_.X))
    if hasattr(table, "columns"):
        for k in np.flatnonzero(model.training_.get("is_ordered", [])):
            ordered = pd.Categorical(table.iloc[:, k], model.categories_[k], ordered=True)
            table[table.columns[k]] = ordered
    return table
