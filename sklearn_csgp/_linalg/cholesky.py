"""What the exact solver asks of a sparse Cholesky library."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import csr_array, eye_array

from .._utils.threads import chunks
from .._utils.typing import Floats
from . import dense

_COLUMNS_PER_SOLVE = 256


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
