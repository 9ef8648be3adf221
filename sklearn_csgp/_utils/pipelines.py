"""Reach the regressor inside a search or a pipeline, and give them rows as they expect."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils import check_array

from .typing import Floats
from .validation import input_names, reject_non_numbers, take_rows


def final_step(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """The last estimator, and X (if given) as that estimator sees it."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    if not isinstance(estimator, Pipeline):
        return estimator, X
    if X is not None:
        for _, step in estimator.steps[:-1]:
            X = X if step in (None, "passthrough") else step.transform(X)
    return final_step(estimator[-1], X)


def read_inputs(estimator: Any, X: Any) -> Floats:
    """X as a matrix, once the estimator has accepted its columns."""
    reject_non_numbers(X, "X")
    estimator.predict(take_rows(X, np.arange(1)))
    return check_array(X, dtype=float, input_name="X")


def named_like(estimator: Any, values: Floats, like: Any = None) -> Any:
    """Rows with column names, if the estimator was fitted with them, in a frame `like` another."""
    if not hasattr(estimator, "feature_names_in_"):
        return values
    if hasattr(like, "columns"):
        frame = type(like)
    else:
        frame = import_module("pandas" if find_spec("pandas") else "polars").DataFrame
    return frame(dict(zip(input_names(estimator), values.T, strict=True)))
