"""Scores of a predictive mean and standard deviation, and scorers that use them.

The scores treat the prediction as normal, and average over rows and outputs. They skip true values
that are NaN, such as those of failed runs. The scorers take ``(estimator, X, y)``, so they serve as
``scoring=`` for any estimator with ``predict(X, return_std=True)``, also in a ``Pipeline``.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import norm

from ._data.arguments import check_coverage
from ._data.frames import column_names
from ._data.names import Names
from ._data.validation import as_floats
from ._inspection.pipelines import final_step
from ._numerics.statistics import TINY, normal_crps
from ._typing import Floats

__all__ = [
    "coverage_scorer",
    "crps",
    "interval_coverage",
    "log_predictive_density",
    "log_predictive_density_scorer",
    "neg_crps_scorer",
]


def crps(y_true: ArrayLike, mean: ArrayLike, std: ArrayLike) -> float:
    """Return the continuous ranked probability score, in the units of y. Lower is better.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,) or (n_samples, n_outputs)
    mean, std : array-like of the same shape
        As ``predict(X, return_std=True)`` returns them.

    Examples
    --------
    >>> from sklearn_csgp.metrics import crps
    >>> round(crps([0.0], [0.0], [1.0]), 4)
    0.2337
    """
    errors, spread, _ = _standardise(y_true, mean, std)
    return float(normal_crps(errors, spread).mean())


def log_predictive_density(y_true: ArrayLike, mean: ArrayLike, std: ArrayLike) -> float:
    """Return the mean log density of the true values. Higher is better.

    Parameters
    ----------
    y_true, mean, std
        As in :func:`crps`.
    """
    _, spread, z = _standardise(y_true, mean, std)
    return float(np.mean(norm.logpdf(z) - np.log(spread)))


def interval_coverage(
    y_true: ArrayLike, mean: ArrayLike, std: ArrayLike, coverage: float = 0.95
) -> float:
    """Return the share of true values in the central intervals. Near ``coverage`` is best.

    Parameters
    ----------
    y_true, mean, std
        As in :func:`crps`.
    coverage : float, default=0.95
        The probability inside each interval.
    """
    check_coverage(coverage)
    return float(
        np.mean(np.abs(_standardise(y_true, mean, std)[2]) <= norm.ppf(0.5 + coverage / 2))
    )


def neg_crps_scorer(estimator: Any, X: ArrayLike, y: ArrayLike) -> float:
    """Score by minus :func:`crps`, so that higher is better.

    Parameters
    ----------
    estimator : regressor, or a pipeline or search that ends in one
        Fitted.
    X, y : array-like
        The rows to score it on.
    """
    return -crps(*_predict(estimator, X, y))


def log_predictive_density_scorer(estimator: Any, X: ArrayLike, y: ArrayLike) -> float:
    """Score by :func:`log_predictive_density`.

    Parameters
    ----------
    estimator, X, y
        As in :func:`neg_crps_scorer`.
    """
    return log_predictive_density(*_predict(estimator, X, y))


def coverage_scorer(estimator: Any, X: ArrayLike, y: ArrayLike, coverage: float = 0.95) -> float:
    """Score by :func:`interval_coverage`.

    Report it, but do not select by it: the widest intervals would win.

    Parameters
    ----------
    estimator, X, y
        As in :func:`neg_crps_scorer`.
    coverage : float, default=0.95
        In a search, set it with :func:`functools.partial`.
    """
    return interval_coverage(*_predict(estimator, X, y), coverage=coverage)


def _predict(estimator: Any, X: ArrayLike, y: Any) -> tuple[Any, Floats, Floats]:
    """Return y with its columns in the order of the outputs, and the predicted mean and std."""
    regressor, inputs = final_step(estimator, X)
    mean, std = regressor.predict(inputs, return_std=True)
    if hasattr(regressor, "output_names_"):
        y = Names.of_outputs(regressor.output_names_).columns(y, "y")
    return y, mean, std


def _standardise(y_true: ArrayLike, mean: ArrayLike, std: ArrayLike) -> tuple[Floats, ...]:
    """The errors, the stds and the standardised errors, wherever `y_true` is not NaN."""
    given = {"y_true": y_true, "mean": mean, "std": std}
    names = Names.of_outputs([str(label) for label in column_names(y_true) or []])
    for name in ("mean", "std"):
        if names.are_among(column_names(given[name])):
            given[name] = names.columns(given[name], name)
    arrays = [np.atleast_1d(as_floats(values, name)) for name, values in given.items()]
    truth, centre, spread = (a.reshape(len(a), -1) for a in arrays)
    if not truth.shape == centre.shape == spread.shape:
        shapes = ", ".join(str(a.shape) for a in arrays)
        raise ValueError(f"y_true, mean and std must have the same shape; got {shapes}.")
    if 0 < (is_there := ~np.isnan(truth)).sum() < truth.size:
        truth, centre, spread = truth[is_there], centre[is_there], spread[is_there]
    if not np.isfinite([truth, centre, spread]).all() or (spread < 0).any():
        raise ValueError("y_true, mean and std must be finite, and std non-negative.")
    spread = np.maximum(spread, TINY)
    return truth - centre, spread, (truth - centre) / spread
