"""Checks of data, with errors that name the cause and the remedy."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from .._typing import Floats
from .frames import column_names, columns_of, has_only_numbers


def check_noise(noise_variance: ArrayLike, y: Floats) -> Floats:
    """One known variance for each entry of y (n, t)."""
    values, (n, t) = as_floats(noise_variance, "noise_variance"), y.shape
    if values.shape not in ((), (n,), (n, 1), (n, t), (1, t)):
        several = f", ({n}, {t}) or, with one for each output, (1, {t})" if t > 1 else ""
        raise ValueError(
            f"noise_variance must be a number or have shape ({n},){several}; got {values.shape}."
        )
    values = np.full(y.shape, values[:, None] if values.ndim == 1 else values)
    if not np.all((np.isfinite(values) & (values >= 0)) | np.isnan(y)):
        raise ValueError("noise_variance must be finite and non-negative.")
    return values


def check_gradient(gradient: Any, n_inputs: int, y: Floats) -> Floats:
    """The slopes as an array (row, input, output). `y` has one axis or two, as the user's did."""
    values = as_floats(gradient, "gradient")
    shape = (len(y), n_inputs, *y.shape[1:])
    if values.shape != shape and (values.shape, y.size) != (shape[:2], len(y)):
        raise ValueError(
            f"gradient must have shape {shape}, as predict_gradient gives it; got {values.shape}. "
            "Put NaN where a slope is not known."
        )
    if len(bad := np.argwhere(np.isinf(values))):
        raise ValueError(
            f"gradient contains infinity in row {bad[0, 0]}, for input {bad[0, 1]}. Put NaN there."
        )
    return values.reshape(*shape[:2], -1)


def check_fidelity(fidelity: Any, n_rows: int) -> Floats:
    """A number for each row; a single one serves them all."""
    reject_non_numbers(fidelity, "fidelity")
    try:
        values = np.asarray(fidelity, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((), (n_rows,), (n_rows, 1)) or not np.isfinite(values).all():
        raise ValueError(
            f"fidelity must be a finite number, or one for each of the {n_rows} rows, with the "
            f"highest for the best simulator; got shape {values.shape} and first {values.flat[:1]}."
        )
    return np.full(n_rows, values.ravel())


def check_inputs(
    estimator: BaseEstimator, X: Any, reset: bool = False, may_miss: bool = False
) -> Floats:
    """X as a float64 matrix, with scikit-learn's checks of its width and column names."""
    if not reset and _needs_no_checks(estimator, X):
        return np.asarray(X)
    if issparse(X):
        raise TypeError(
            "X is a sparse matrix, but dense data is required. If it comes from OneHotEncoder, "
            "drop the encoder and pass the categories as they are: text needs none, and "
            "categorical_features names any that are numbers. Otherwise pass X.toarray()."
        )
    reject_non_numbers(X, "X", may_miss)
    columns = columns_of(X, least_ndim=2) if may_miss else []
    if any(column.dtype.kind == "O" and any(map(is_missing, column)) for _, column in columns):
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        return np.column_stack([read_numbers(*column) for column in columns])
    data = validate_data(estimator, X, dtype=np.float64, reset=reset, ensure_all_finite=False)
    _reject_non_finite(data, "X", column_names(X), may_miss)
    return data


def _needs_no_checks(estimator: BaseEstimator, X: Any) -> bool:
    """Whether X is a plain matrix that would pass every check. Those outlast a small prediction."""
    if (
        type(X) is not np.ndarray
        or X.dtype != np.float64
        or hasattr(estimator, "feature_names_in_")
    ):
        return False
    is_right_shape = X.shape[1:] == (estimator.n_features_in_,) and len(X) > 0
    return is_right_shape and bool(np.isfinite(X).all())


def require_target(estimator: BaseEstimator, y: Any) -> None:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )


def require_same_length(n_in_X: int, n_in_y: int) -> None:
    if n_in_y != n_in_X:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_in_X} and {n_in_y} rows."
        )


def check_targets(estimator: BaseEstimator, y: Any, n_rows: int) -> Floats:
    """y as a float64 vector or matrix. NaN marks a missing value."""
    require_target(estimator, y)
    data = check_array(
        y if issparse(y) else as_floats(y, "y"),
        dtype=np.float64,
        ensure_2d=False,
        ensure_all_finite=False,
        input_name="y",
    )
    require_same_length(n_rows, len(data))
    _reject_non_finite(data.reshape(n_rows, -1), "y", column_names(y), may_miss=True)
    return data


def reject_non_numbers(data: Any, name: str, may_miss: bool = False) -> None:
    """Raise, naming the column, for dates or text, and without `may_miss` for None or pandas' NA.

    scikit-learn would silently read dates as numbers, and names no column for text.
    """
    if not issparse(data):
        reject_masked(data, name)
        for label, column in [] if has_only_numbers(data) else columns_of(data):
            _reject_in_column(name, label, column, may_miss)


def as_floats(data: Any, name: str) -> Floats:
    """The data as an array of floats, with NaN for whatever marks a missing value."""
    reject_non_numbers(data, name, may_miss=True)
    values = _with_nan(np.asarray(data))
    try:
        return values.astype(float, casting="unsafe" if np.isrealobj(values) else "safe")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def read_numbers(label: Any, column: np.ndarray) -> Floats:
    """One column of X, with NaN where a value is missing."""
    _reject_in_column("X", label, column, may_miss=True)
    values = check_array(_with_nan(column), dtype=float, ensure_2d=False, ensure_all_finite=False)
    _reject_non_finite(values[:, None], "X", [label], may_miss=True)
    return values


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType"


def _with_nan(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "O":
        return values
    return np.where(np.vectorize(is_missing, otypes=[bool])(values), np.nan, values)


def _reject_in_column(name: str, label: Any, column: np.ndarray, may_miss: bool) -> None:
    for row, value in enumerate(column if column.dtype.kind in "mMOSUT" else []):
        if column.dtype.kind in "mM" or hasattr(value, "isoformat"):
            cause, remedy = "a date or time", "Convert it to a number, such as days elapsed."
        elif isinstance(value, str | bytes) and not reads_as_number(value):
            cause = f"the text (string) {str(value)!r}"
            remedy = "Convert it to numbers, with a point for decimals."
            remedy += " If it holds categories, name it in categorical_features." * (name == "X")
        elif is_missing(value) and not may_miss:
            cause, remedy = "a missing value (NaN)", _remedy_for_gaps(name)
        else:
            continue
        raise ValueError(f"{name} holds {cause} in column {label!r}, row {row}. {remedy}")


def reject_masked(data: Any, name: str) -> None:
    """Raise if a mask hides any value. NumPy's conversions would drop it, and expose that value."""
    if isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
        data = np.ma.stack(data)
    if np.ma.is_masked(data):
        rows = np.unique(np.nonzero(np.atleast_1d(data.mask))[0])
        raise ValueError(
            f"{name} is a masked array whose mask hides values in {len(rows)} row(s), first in row "
            f"{rows[0]}. {_remedy_for_gaps(name)}"
        )


def reads_as_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _reject_non_finite(data: Floats, name: str, labels: Any, may_miss: bool) -> None:
    if (bad := np.isinf(data) if may_miss else ~np.isfinite(data)).any():
        row, column = (int(k) for k in np.argwhere(bad)[0])
        cause = "NaN" if np.isnan(data[row, column]) else "infinity"
        label = column if labels is None else list(labels)[column]
        raise ValueError(
            f"Input {name} contains {cause} in column {label!r}, row {row} "
            f"({bad.any(axis=1).sum()} such rows). {_remedy_for_gaps(name)}"
        )


def _remedy_for_gaps(name: str) -> str:
    """Advice on a missing value. An imputed output would be trusted as a real result."""
    if name != "y":
        return "Drop those rows. CompactGPRegressor itself takes a plain NaN for a missing value."
    return (
        "Put a plain NaN there, and do not impute. With several outputs, the rest of its row is "
        "used. A row with nothing but NaN is taken for a run that failed."
    )


def input_names(estimator: Any, given: ArrayLike | None = None) -> np.ndarray:
    """The names of a fitted estimator's inputs, checked against any that are given."""
    check_is_fitted(estimator)
    known, d = getattr(estimator, "feature_names_in_", None), estimator.n_features_in_
    if given is None:
        return np.array([f"x{k}" for k in range(d)] if known is None else known, dtype=object)
    names = np.asarray(given, dtype=object)
    if known is not None and not np.array_equal(known, names):
        raise ValueError("input_features is not equal to feature_names_in_")
    if len(names) != d:
        raise ValueError(
            f"input_features should have length equal to number of features ({d}), got {len(names)}"
        )
    return names
