"""Reach the regressor inside a search or a pipeline."""

from typing import Any

from sklearn.pipeline import Pipeline


def final_step(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """The last estimator, and X (if given) as that estimator sees it."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    if not isinstance(estimator, Pipeline):
        return estimator, X
    if X is not None:
        for _, step in estimator.steps[:-1]:
            X = X if step in (None, "passthrough") else step.transform(X)
    return final_step(estimator[-1], X)


def final_regressor(estimator: Any, instead: str = "") -> Any:
    """The last estimator, which must be our regressor. `instead` is advice for the error."""
    if not hasattr(model := final_step(estimator)[0], "sample_functions"):
        raise TypeError(
            "This needs a CompactGPRegressor, or a pipeline or search that ends in one; got "
            f"{type(model).__name__}. {instead}".strip()
        )
    return model
