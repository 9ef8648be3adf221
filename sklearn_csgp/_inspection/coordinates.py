"""Convert between a fit's inputs and the columns that its ``pipeline_`` takes and scales.

Those columns are the coordinates of an `Embedding`: each level of a category has one of its own.
"""

from typing import Any

import numpy as np

from .._data.embedding import Embedding
from .._typing import Floats


def embedding_of(model: Any) -> Embedding:
    """The fit's embedding, rebuilt from its public attributes."""
    rows = model.training_
    counts = [
        0 if is_ordered or all(isinstance(one, bool) for one in labels or []) else len(labels)
        for labels, is_ordered in zip(model.categories_, rows.is_ordered, strict=True)
    ]
    return Embedding.of(counts, rows.fills, rows.one_hot)


def is_discrete(model: Any) -> np.ndarray:
    """A mask of the inputs that are categories, or columns of the user's own one-hot encoding."""
    embedding = embedding_of(model)
    return model.is_categorical_ | embedding.is_discrete[embedding.first]


def scaled(model: Any, numbers: Floats) -> Floats:
    """Rows of an `InputTable`, after the pipeline's first step. NaN stands at its origin."""
    most = np.array([np.inf if labels is None else len(labels) for labels in model.categories_])
    numbers = np.where(model.training_.is_ordered & (numbers >= most), np.nan, numbers)
    scaler, points = model.pipeline_["scale"], embedding_of(model)(np.minimum(numbers, most))
    return np.asarray(scaler.transform(np.where(np.isnan(points), scaler.origin_, points)))


def log_scales_of(model: Any) -> Floats:
    """For each of the pipeline's columns, the scale of its logarithm, or 0 if it has none."""
    scaler = model.pipeline_["scale"]
    return np.zeros(scaler.n_features_in_) if scaler.log_scales is None else scaler.log_scales


def unscaled(model: Any, Z: Floats) -> Floats:
    """Undo the pipeline's first step. After whitening, linear relations among the runs are kept."""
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
