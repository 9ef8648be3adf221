"""What the exact solvers ask of a Cholesky factor, and what follows from any such factor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array, eye_array

from .._numerics.statistics import TINY
from .._runtime.threads import chunks
from .._typing import Floats, Ints
from ..kernels import Kernel
from . import blas, dense
from .interface import Factor, L, with_least_jitter
from .regression import Columns, Regression

_COLUMNS_PER_SOLVE = 256  # bounds the memory of the dense right-hand sides


class Cholesky(ABC):
    """A square root of a positive definite matrix: G = U' U.

    Constructors take the structure, the values on its pairs and the diagonal, and raise
    `numpy.linalg.LinAlgError` if G is not positive definite. Rows of G are in the order
    of the data; whitened rows are in an order of the library's own.
    """

    @property
    @abstractmethod
    def pivots(self) -> Floats:
        """The squared diagonal of the triangular factor, whose product is |G|."""

    @abstractmethod
    def whiten(self, b: Floats) -> Floats:
        """Return U^-T b for a matrix b."""

    @abstractmethod
    def unwhiten(self, b: Floats) -> Floats:
        """Return U^-1 b, so that `unwhiten(whiten(b))` is G^-1 b."""

    def inverse_norms(self, rows: csr_array) -> Floats:
        """Return r' G^-1 r for each sparse row r. Override it to exploit the sparsity."""
        blocks = (rows[part].T.toarray() for part in chunks(rows.shape[0], _COLUMNS_PER_SOLVE))
        return np.concatenate([dense.squared_norms(self.whiten(block), 0) for block in blocks])

    def inverse_diagonal(self) -> Floats:
        """The diagonal of G^-1."""
        return self.inverse_norms(eye_array(len(self.pivots), format="csr"))


class CholeskyFactor(Factor[L]):
    """An exact factor. Its weights for columns v are G^-1 v, and the points' weights are r."""

    @abstractmethod
    def unwhiten(self, b: Floats) -> Floats:
        """Return W' b."""

    @abstractmethod
    def inverse_diagonal(self) -> Floats:
        """The diagonal of G^-1."""

    def weights(self, columns: Columns) -> Floats:
        return self.unwhiten(columns.white)

    def krige(self, at_points: L, columns: Sequence[Columns]) -> tuple[list[Floats], Floats]:
        white = self.whiten(_as_columns(at_points.matrix))
        kriged = [dense.matmul(white.T, v.white) for v in columns]
        return kriged, np.maximum(1 - dense.squared_norms(white, 0), 0)

    def covariance(self, at_points: L) -> Floats:
        out = np.triu(self._among(at_points))
        dense.add_gram(out, -1.0, self.whiten(_as_columns(at_points.matrix)))
        np.fill_diagonal(out, np.maximum(np.diagonal(out), 0))
        return out

    def variance_slopes(self, at_points: L) -> Floats:
        r, parts = at_points.matrix, []
        for rows in chunks(r.shape[0], _COLUMNS_PER_SOLVE):
            solved = self.unwhiten(self.whiten(_as_columns(r[rows]))).T
            parts.append([-2 * (own[rows] * solved).sum(axis=1) for own in at_points.slopes])
        return np.hstack(parts)

    def leave_out(
        self, residuals: Floats, leverages: Floats, runs: Ints, blocks: Ints | None
    ) -> tuple[Floats, Floats]:
        """The errors of a block B have the covariance (P_BB)^-1, and are that times (P y)_B.

        P is the inverse of G with the mean projected out (Dubrule 1983).
        """
        if blocks is None:
            precision = self.inverse_diagonal() - dense.squared_norms(leverages, 1)
            variances = 1 / np.maximum(precision[runs], TINY)
            return residuals[runs] * variances[:, None], variances
        errors, variances = np.zeros(residuals.shape), np.zeros(len(blocks))
        labels = np.unique(blocks[runs])
        for some in chunks(len(labels), _COLUMNS_PER_SOLVE // np.bincount(blocks).max()):
            rows = np.flatnonzero(np.isin(blocks, labels[some]))
            white = self.whiten((np.arange(len(blocks))[:, None] == rows).astype(float))
            for label in labels[some]:
                # A block's runs may be almost the same, so G^-1 is kept as its triangular root.
                is_own = blocks[rows] == label
                own = rows[is_own]
                root = dense.inverse_triangle(np.asarray(np.linalg.qr(white[:, is_own], "r")))
                of_mean = root.T @ leverages[own]
                rest = np.linalg.solve(np.eye(len(own)) - of_mean @ of_mean.T, root.T)
                errors[own] = root @ (rest @ residuals[own])
                variances[own] = np.einsum("ij,ji->i", root, rest)
        return errors[runs], variances[runs]

    @abstractmethod
    def _among(self, at_points: L) -> Floats:
        """The correlations of the points with each other."""


class DenseFactor(CholeskyFactor[L]):
    """G = U' U, with U in the upper triangle of one matrix. `attempt` finds U, given a jitter."""

    def __init__(self, attempt: Callable[[float], Floats], kernel: Kernel) -> None:
        self._root, self.jitter = with_least_jitter(attempt, kernel)
        self.log_determinant = 2 * np.log(self._root.diagonal()).sum()

    def whiten(self, b: Floats) -> Floats:
        out = np.array(b, order="C")
        dense.solve(self._root, out, transpose=True)
        return out

    def unwhiten(self, b: Floats) -> Floats:
        out = np.array(b, order="C")
        dense.solve(self._root, out, transpose=False)
        return out

    @property
    def inverse_root(self) -> Floats:
        """The upper triangle R with G^-1 = R R'."""
        return dense.inverse_triangle(self._root)

    def inverse_diagonal(self) -> Floats:
        return dense.squared_norms(self.inverse_root, 1)

    def variance(self, at_points: L) -> Floats:
        return self.krige(at_points, ())[1]

    def _projected_inverse(self, regression: Regression, out: Floats) -> None:
        """Write the upper triangle of P = G^-1 - G^-1 F A^-1 F' G^-1 to `out`, and zeros below."""
        of_terms = self.weights(regression.terms) @ regression.inverse_root
        blas.square_triangle(dense.inverse_triangle(self._root, out))
        blas.add_gram(out, -1.0, np.ascontiguousarray(of_terms.T))


def _as_columns(matrix: csr_array | Floats) -> Floats:
    return matrix.T if isinstance(matrix, np.ndarray) else matrix.T.toarray(order="C")
