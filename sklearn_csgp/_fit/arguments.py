"""Read what `fit` and `update` were given. Nothing slow has happened when these raise."""

from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._utils.encoding import Encoding, learn_encoding
from .._utils.typing import Floats
from .._utils.validation import (
    check_fidelity,
    check_gradient,
    check_inputs,
    check_noise,
    check_targets,
    input_names,
)
from .rows import Rows
from .settings import Settings, check_settings
from .sizes import require_room_for_table
from .table import Table


def read_for_fit(
    estimator: Any, X: Any, y: Any, *others: Any
) -> tuple[Table, Settings, list[Warning]]:
    """`others` are the noise, the gradient and the fidelity. This sets the inputs' names."""
    shape = X.shape if hasattr(X, "shape") else np.asarray(X, dtype=object).shape
    if issparse(X) or len(shape) != 2 or 0 in shape:
        check_inputs(estimator, X, reset=True)  # it has the words for these
    settings = check_settings(estimator.get_params(deep=False), shape[1])
    require_room_for_table(shape[0], shape[1], 1, settings)
    is_adaptive = settings.preset.is_adaptive
    encoding, inputs, remarks = learn_encoding(
        estimator,
        X,
        estimator.categorical_features,
        is_adaptive,
        is_adaptive and not settings.whiten,
    )
    return _read(estimator, encoding, inputs, y, *others), settings.with_encoding(encoding), remarks


def read_for_update(
    estimator: Any, encoding: Encoding, X: Any, y: Any, *others: Any
) -> tuple[Table, list[Warning]]:
    inputs, messages = encoding.encode(estimator, X)
    if unseen := encoding.new_levels(inputs, input_names(estimator)):
        raise ValueError(
            f"The new rows have a level of {unseen} that the fit has not. An update cannot add "
            "one, so call fit with all the rows."
        )
    table, n_outputs = _read(estimator, encoding, inputs, y, *others), len(estimator.output_groups_)
    if table.rows.y.shape[1] != n_outputs:
        raise ValueError(
            f"y has {table.rows.y.shape[1]} outputs, but the emulator was fitted to {n_outputs}. "
            "Give the same columns as in fit."
        )
    return table, [UserWarning(message) for message in messages]


def _read(
    estimator: Any, encoding: Encoding, X: Floats, y: Any, noise: Any, gradient: Any, fidelity: Any
) -> Table:
    targets, names = check_targets(estimator, y, len(X)), input_names(estimator)
    columns = targets.reshape(len(X), -1)
    noise = None if noise is None else check_noise(noise, columns)
    fidelity = None if fidelity is None else check_fidelity(fidelity, len(X))
    if gradient is not None:
        gradient = check_gradient(gradient, len(names), targets)[:, encoding.inputs]
        gradient[:, encoding.is_discrete] = np.nan
    rows, labels = Rows(X, columns, noise, fidelity), getattr(y, "columns", None)
    return Table(rows, gradient, names[encoding.inputs].tolist(), labels, targets.ndim == 1)
