"""Read the arguments that refer to the outputs: which were observed, their values and variances."""

from typing import Any

import numpy as np

from .._data.frames import is_frame
from .._data.names import Names, labels_of
from .._data.validation import as_floats
from .._inspection.copula import SLACK
from .._numerics.statistics import TINY
from .._typing import Floats, Ints

_ROUNDING = 1e-14  # the relative error of even an exact observation of an exact prediction


def rounding_variance(observed: Floats) -> Floats:
    return (_ROUNDING * observed) ** 2 + 1e-200


def as_matrix(covariance: Floats) -> Floats:
    return np.diag(covariance) if covariance.ndim == 1 else covariance


def check_outputs(outputs: Any, observed: Any, output_names: np.ndarray) -> Ints:
    """The positions of the observed outputs. By default, those that `observed` names, or all."""
    names, n_outputs = Names.of_outputs(output_names), len(output_names)
    if outputs is None:
        labels = labels_of(observed)
        named = np.array([Names.of_outputs([name]).are_among(labels) for name in output_names])
        return np.flatnonzero(named) if named.any() else np.arange(n_outputs)
    if np.asarray(outputs).dtype == bool:
        outputs = names.entries(outputs, "outputs")
    chosen = np.atleast_1d(outputs)
    if chosen.dtype.kind in "OU":
        given = np.atleast_1d(np.asarray(outputs, dtype=object))
        chosen = np.array([names.place(one, "outputs") for one in given])
    if chosen.dtype == bool and chosen.shape == (n_outputs,):
        chosen = np.flatnonzero(chosen)
    is_valid = chosen.ndim == 1 and chosen.dtype.kind in "iu" and len(chosen) > 0
    if not (is_valid and np.isin(chosen, range(n_outputs)).all()):
        raise ValueError(
            f"outputs must be positions from 0 to {n_outputs - 1}, names, or a mask of the "
            f"{n_outputs} outputs that keeps some; got {outputs!r}."
        )
    return chosen


def require_labels(variances: dict[str, Any], names: Names) -> None:
    """Raise if unequal variances lack labels, which they need if `observed` was reordered."""
    for argument, given in variances.items():
        if labels_of(given) is None and np.ptp(as_floats(given, argument)) > 0:
            raise ValueError(
                f"observed has its labels in another order than the outputs {names.wanted}, so the "
                f"order of {argument} is in doubt. Give it labels too, as a dict or a Series."
            )


def check_observed(observed: Any, names: Names) -> Floats:
    values, t = as_floats(_in_order(observed, names, "observed"), "observed"), len(names.wanted)
    remedy = "If only some outputs were observed, list them in outputs."
    if values.size != t or np.squeeze(values).ndim > 1:
        raise ValueError(
            f"observed must be one observation of {t} output(s); got shape {values.shape}. {remedy}"
        )
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise ValueError(f"observed holds NaN or infinity at position {bad[0]}. {remedy}")
    return values.ravel()


def _in_order(given: Any, names: Names, argument: str) -> Any:
    """Put values in the outputs' order. A square frame's rows follow its columns, unless named."""
    has_rows = names.are_among(
        list(given.index) if is_frame(given) and hasattr(given, "iloc") else None
    )
    if has_rows:
        given = names.rows(given, argument)
    if not is_frame(given):
        return names.entries(given, argument)
    if not names.are_among(labels_of(given)):
        return given if has_rows else names.columns(given, argument)
    ordered = names.columns(given, argument)
    if has_rows or given.shape[0] != given.shape[1]:
        return ordered
    places = {str(label): k for k, label in enumerate(labels_of(given) or [])}
    return np.asarray(ordered)[[places[name] for name in names.wanted]]


def check_covariance(given: Any, name: str, names: Names) -> Floats:
    """The outputs' variances as a vector, or their covariance matrix if that is not diagonal."""
    values, t = as_floats(_in_order(given, names, name), name), len(names.wanted)
    if values.shape not in ((), (1,), (t,), (1, t), (t, t)):
        raise ValueError(
            f"{name} must be a variance, {t} variances or a ({t}, {t}) covariance matrix; got "
            f"shape {values.shape}."
        )
    variances = np.diagonal(values) if values.shape == (t, t) else np.full(t, values.ravel())
    if not (np.isfinite(values).all() and variances.min() >= 0):
        raise ValueError(f"{name} must be finite, and its variances non-negative.")
    if values.shape != (t, t) or np.array_equal(values, np.diag(variances)):
        return variances
    sds = np.sqrt(variances) + TINY
    scaled = values / sds / sds[:, None]
    eigenvalues, axes = np.linalg.eigh(scaled)
    slack = SLACK * t
    if not (np.allclose(scaled, scaled.T, rtol=0, atol=slack) and eigenvalues[0] > -slack):
        raise ValueError(
            f"{name} is not a covariance matrix: it must be symmetric and positive semi-definite. "
            "For independent errors, pass just their variances."
        )
    return (axes * np.maximum(eigenvalues, 0)) @ axes.T * sds * sds[:, None]
