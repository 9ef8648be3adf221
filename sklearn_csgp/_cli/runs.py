"""A saved emulator, and the runs within it."""

from typing import Any

import numpy as np
import pandas as pd

from .._data.validation import input_names
from .._loading import load
from ..design import Study


def open_model(path: str) -> Any:
    """A study's file gives the emulator of its runs."""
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
    """The columns of rows in which a category is its label's place."""
    return [
        own
        if not labels
        else np.fromiter([*labels, None], object)[np.nan_to_num(own, nan=-1).astype(int)]
        for own, labels in zip(rows.T, model.categories_, strict=True)
    ]


def training_table(model: Any) -> Any:
    table = as_taken(model, with_labels(model, model.training_.X))
    for k in (
        np.flatnonzero(model.training_.get("is_ordered", [])) if hasattr(table, "columns") else ()
    ):
        table[table.columns[k]] = pd.Categorical(
            table.iloc[:, k], model.categories_[k], ordered=True
        )
    return table
