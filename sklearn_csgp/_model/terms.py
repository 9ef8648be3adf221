"""From the inputs to the regression terms of the mean."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from joblib import parallel_config
from scipy.sparse import csr_array, issparse
from sklearn import config_context

from .._covariance.maps import InputMap, through
from .._numerics.legendre import Legendre
from .._runtime.threads import chunks, spread
from .._typing import Floats

_MOST_HELD = 2**26  # entries; a larger matrix of terms is streamed
_NUMBERS_PER_CHUNK = 2**21  # entries of streamed terms that are computed at once
# `combine` takes a sparse matrix in tiles of so many rows, and makes those dense in which more than
# this share of the entries is non-zero.
_ROWS_PER_TILE, _FULL = 64, 0.08


@dataclass(frozen=True, eq=False)
class Basis:
    """The regression terms as a function of the inputs, which first go through the `maps`.

    The Legendre terms come first, and then those of any fitted transformer `extra`. With a flat
    prior they are multiplied by a `projection` onto orthogonal columns that span the same space.
    That changes the log likelihood by the constant `-log_volume`.
    """

    legendre: Legendre
    extra: Any = None
    maps: tuple[InputMap, ...] = ()
    projection: Floats | None = None
    log_volume: float = 0.0

    def __call__(self, X: Floats) -> Floats:
        terms = self.legendre(X := through(self.maps, X))
        if self.extra is not None:
            terms = np.hstack([terms, _transformed(self.extra, X)])
        return terms if self.projection is None else terms @ self.projection

    @property
    def is_constant(self) -> bool:
        return self.extra is None and len(self.legendre.powers) == 1


def _transformed(step: Any, X: Floats) -> Floats:
    """The transformer's terms. Ours skip scikit-learn's checks, which cost more than a point."""
    if "_apply" in vars(type(step)) and type(step).__module__.startswith("sklearn_csgp."):
        return step._apply(X)
    # joblib's Dask backend would send a union's parts to the cluster, whatever its n_jobs.
    with config_context(transform_output="default"), parallel_config(backend="sequential"):
        output = step.transform(X)
    terms = np.asarray(output.toarray() if issparse(output) else output, dtype=float)
    if not np.isfinite(terms.sum()):
        raise ValueError("The basis transformer gave NaN or infinity. Its inputs are near [0, 1].")
    return terms


@dataclass(frozen=True)
class StreamedTerms:
    """Stands in for a matrix of terms that is too large to hold: rows are computed as needed."""

    basis: Basis
    X: Floats
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.X), self.width

    def __getitem__(self, rows: np.ndarray | slice) -> Floats:
        return self.basis(self.X[rows])

    def __matmul__(self, coef: Floats) -> Floats:
        parts = chunks(len(self.X), _NUMBERS_PER_CHUNK // self.width)
        return np.concatenate(spread(lambda rows: self[rows] @ coef, parts))

    def of_rows(self, rows: np.ndarray) -> Self:
        return replace(self, X=self.X[rows])


Terms = Floats | StreamedTerms


def held_or_streamed(basis: Basis, X: Floats, width: int) -> Terms:
    """The matrix of terms, or `StreamedTerms` if it is too large. The solver must take blocks."""
    terms = StreamedTerms(basis, X, width)
    return terms[:] if len(X) * width <= _MOST_HELD else terms


def combine(matrix: csr_array | Floats, terms: Terms) -> Floats:
    """matrix @ terms. Of streamed terms, only the rows that a sparse matrix uses are computed."""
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
