"""The columns that a fit's ``pipeline_`` takes, in which each level of a category has its own."""

from typing import Any

import numpy as np

from .._data.embedding import Embedding
from .._typing import Floats


def embedding_of(model: Any) -> Embedding:
    """A boolean stays one column, and any other category has one more for new levels."""
    widths = [
        1 if labels is None or all(isinstance(one, bool) for one in labels) else len(labels) + 1
        for labels in model.categories_
    ]
    leaders = np.arange(len(widths))
    inputs = leaders.repeat(widths)
    for columns in model.training_.one_hot:
        leaders[columns] = columns[0]
    return Embedding(inputs, np.unique(leaders[inputs], return_inverse=True)[1])


def is_discrete(model: Any) -> np.ndarray:
    """A mask of the inputs that are categories, or columns of the user's own one-hot encoding."""
    embedding = embedding_of(model)
    return model.is_categorical_ | embedding.is_level[embedding.first]


def scaled(model: Any, numbers: Floats) -> Floats:
    """Rows of an `InputTable`, after the pipeline's first step."""
    most = [np.inf if labels is None else len(labels) for labels in model.categories_]
    return np.asarray(
        model.pipeline_["scale"].transform(embedding_of(model)(np.minimum(numbers, most)))
    )


def log_scales_of(model: Any) -> Floats:
    """For each column: the scale of its logarithm, or 0."""
    scaler = model.pipeline_["scale"]
    return np.zeros(scaler.n_features_in_) if scaler.log_scales is None else scaler.log_scales


def unscaled(model: Any, Z: Floats) -> Floats:
    """The pipeline's columns, from their values after its first step. They keep the runs' ties."""
    scaler, scales = model.pipeline_["scale"], log_scales_of(model)
    if model.whiten_:
        runs, is_logged = model.training_.X, scales > 0
        terms = np.column_stack([scaled(model, runs), np.ones(len(runs))])
        runs[:, is_logged] = np.arcsinh(runs[:, is_logged] / scales[is_logged])
        coef = np.linalg.lstsq(terms, runs - scaler.origin_)[0]
        out = scaler.origin_ + Z @ coef[:-1] + coef[-1]
    else:
        rates = np.diagonal(scaler.matrix_)
        out = scaler.origin_ + Z / np.where(rates > 0, rates, np.inf)
    out[:, scales > 0] = scales[scales > 0] * np.sinh(out[:, scales > 0])
    return out
