"""From the inputs to the regression terms of the mean."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from joblib import parallel_config
from scipy.sparse import csr_array
from sklearn import config_context
from sklearn.pipeline import FeatureUnion, Pipeline

from .._utils.threads import chunks, spread
from .._utils.typing import Floats
from .._utils.validation import as_matrix

_MOST_HELD, _NUMBERS_PER_CHUNK = 2**26, 2**21  # entries of the terms
_ROWS_PER_TILE, _FULL = 64, 0.08


def join_features(legendre: Any, extra: Any) -> Any:
    """One transformer for the Legendre terms and any others."""
    if extra is None:
        return legendre
    return FeatureUnion([("legendre", legendre), ("basis", extra)], n_jobs=1)


def build_pipeline(maps: dict[str, Any], legendre: Any, extra: Any) -> Pipeline:
    """Join fitted steps: the named maps of the inputs, then the features of the mean."""
    return Pipeline([*maps.items(), ("features", join_features(legendre, extra))])


def split_pipeline(pipeline: Pipeline, parts: Collection[str]) -> tuple[list[Any], Any]:
    """The maps that give the model's inputs, and the transformer from those to the mean's terms.

    A step that is also among the covariance's `parts` is sampled there, and serves only the mean.
    If the features undo those steps, both are spared.
    """
    *maps, features = pipeline.steps
    of_mean = [step for step in maps if step[0] in parts]
    fixed = [one for name, one in maps if name not in parts]
    if getattr(features[1], "_undone", ()):
        return fixed, features[1]._undoing(())
    return fixed, Pipeline([*of_mean, features]) if of_mean else features[1]


def transformed(step: Any, X: Floats) -> Floats:
    """The output of a fitted transformer, for a matrix that has been checked already.

    scikit-learn's checks take far longer than one point does, so our own steps are spared them.
    """
    if "_apply" in vars(type(step)) and type(step).__module__.startswith("sklearn_csgp."):
        return as_matrix(step._apply(X))
    # joblib's Dask backend would send a union's parts to the cluster, whatever its n_jobs.
    with config_context(transform_output="default"), parallel_config(backend="sequential"):
        return as_matrix(step.transform(X))


def regression_terms(features: Any, projection: Floats | None, X: Floats) -> Floats:
    """The terms at scaled inputs, for features from `join_features` or `split_pipeline`."""
    if isinstance(features, Pipeline):
        *maps, features = (step for _, step in features.steps)
        for step in maps:
            X = transformed(step, X)
    if isinstance(features, FeatureUnion):
        terms = np.hstack([transformed(step, X) for _, step in features.transformer_list])
    else:
        terms = transformed(features, X)
    return terms if projection is None else terms @ projection


@dataclass(frozen=True)
class StreamedTerms:
    """Stands in for a matrix of terms that is too large to hold: rows are computed as needed."""

    features: Any
    projection: Floats | None
    X: Floats
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.X), self.width

    def __getitem__(self, rows: np.ndarray | slice) -> Floats:
        return regression_terms(self.features, self.projection, self.X[rows])

    def __matmul__(self, coef: Floats) -> Floats:
        parts = chunks(len(self.X), _NUMBERS_PER_CHUNK // self.width)
        return np.concatenate(spread(lambda rows: self[rows] @ coef, parts))

    def of_rows(self, rows: np.ndarray) -> Self:
        return replace(self, X=self.X[rows])


Terms = Floats | StreamedTerms


def held_or_streamed(features: Any, projection: Floats | None, X: Floats, width: int) -> Terms:
    """For a solver that can take its rows in blocks."""
    terms = StreamedTerms(features, projection, X, width)
    return terms[:] if len(X) * width <= _MOST_HELD else terms


def combine(matrix: csr_array | Floats, terms: Terms) -> Floats:
    """matrix @ terms, where a sparse matrix uses few of their rows."""
    if isinstance(matrix, np.ndarray):
        return matrix @ terms[:]
    if terms.shape[1] < 2 * _ROWS_PER_TILE and not isinstance(terms, StreamedTerms):
        return matrix @ terms
    out = []
    for rows in chunks(matrix.shape[0], _ROWS_PER_TILE):
        tile = matrix[rows]
        used, columns = np.unique(tile.indices, return_inverse=True)
        packed = csr_array((tile.data, columns, tile.indptr), (tile.shape[0], len(used)))
        # Nearby rows share their neighbours, and a dense product then wastes little.
        is_full = packed.nnz > _FULL * packed.shape[0] * len(used)
        out.append((packed.toarray() if is_full else packed) @ terms[used])
    return np.vstack(out)
