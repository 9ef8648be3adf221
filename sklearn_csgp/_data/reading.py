"""Read the arguments of `fit` and `update` into a schema and observations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._typing import Floats
from .frames import column_names
from .labels import listed, warn_of_stored_index
from .names import Names, is_unlabelled, labels_of
from .observations import Observations
from .schema import Schema, named_columns
from .validation import check_fidelity, check_gradient, check_noise, check_targets


def read_outputs(estimator: Any, schema: Schema, y: Any, n_rows: int) -> tuple[Schema, Floats]:
    """The schema with the columns of this y as its outputs, and y as a matrix (row, output)."""
    values = check_targets(estimator, y, n_rows)
    columns, labels = values.reshape(n_rows, -1), column_names(y)
    warn_of_stored_index(labels, "y")
    # Labels that are numbers, such as wavelengths, must also be matched later on.
    names = None if labels is None or is_unlabelled(labels) else map(str, labels)
    outputs = named_columns(names or [getattr(y, "name", None) or None], columns.shape[1])
    return replace(schema, outputs=outputs, is_vector=values.ndim == 1), columns


def read_rows(
    schema: Schema, X: Floats, y: Floats, noise: Any, gradient: Any, fidelity: Any
) -> tuple[Observations, Floats | None]:
    """The rows as observations, and any slopes (row, coordinate, output), with NaN if unknown."""
    outputs = Names.of_outputs(schema.output_names)
    if isinstance(noise, Mapping) or (np.ndim(noise) == 1 and outputs.are_among(labels_of(noise))):
        noise = np.column_stack(np.broadcast_arrays(*outputs.entries(noise, "noise_variance")))
    noise = None if noise is None else check_noise(outputs.columns(noise, "noise_variance"), y)
    fidelity = None if fidelity is None else check_fidelity(fidelity, len(X))
    rows = Observations.of_single_rows(
        X, y, noise, fidelity=fidelity, row_numbers=np.arange(len(X))
    )
    if gradient is None:
        return rows, None
    embedding = schema.embedding
    gradient = Names.of_inputs(schema.input_names).columns(gradient, "gradient")
    gradient = check_gradient(gradient, X.shape[1], y[:, 0] if schema.is_vector else y)
    gradient = gradient[:, embedding.inputs]
    gradient[:, schema.is_categorical[embedding.inputs] | embedding.is_discrete] = np.nan
    gradient[np.isnan(X[:, embedding.inputs])] = np.nan
    return rows, gradient


def require_known_levels(schema: Schema, X: Floats) -> None:
    """Raise if an update's rows have a new level, or lack an input that no earlier run lacked."""
    is_new = np.isnan(X).any(axis=0) & np.isnan(schema.embedding.fills)
    for k, column in schema.categories.items():
        is_new[k] |= X[:, k].max() == len(column.levels)
    if is_new.any():
        raise ValueError(
            f"The new rows have a level of {listed(list(schema.input_names[is_new]))} that the fit "
            "has not, or lack a value that no run lacked. An update cannot add that, so call fit "
            "with all the rows."
        )
