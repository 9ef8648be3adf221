"""CHOLMOD, through scikit-sparse 0.4 or 0.5."""

from types import ModuleType

import numpy as np
from scipy.sparse import csc_matrix, csr_array, diags_array

from .._utils.threads import blas_threads
from .._utils.typing import Floats
from .cholesky import Cholesky
from .dissection import Structure


def load_cholmod() -> ModuleType:
    """Import scikit-sparse's wrapper, or say how to get it."""
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise ImportError(
            'solver="cholmod" needs scikit-sparse. Install SuiteSparse and then the extra '
            'sklearn-csgp[cholmod], or use solver="builtin", which needs neither.'
        ) from error
    return cholmod


class CholmodCholesky(Cholesky):
    """Factorises afresh each time: 0.4's in-place update ignores new non-zeros.

    Only the supernodal mode reports an indefinite matrix, so it is always used.
    """

    def __init__(self, structure: Structure, values: Floats, diagonal: Floats) -> None:
        cholmod, order, pairs = load_cholmod(), structure.order, structure.pairs
        upper = csr_array((values, pairs.indices, pairs.indptr), shape=(len(order),) * 2)
        lower = csc_matrix((upper + diags_array(diagonal[order])).T)
        lower.sort_indices()
        self._is_old = not hasattr(cholmod, "cho_factor")
        try:
            with blas_threads():
                if self._is_old:
                    self._factor = cholmod.cholesky(
                        lower, mode="supernodal", ordering_method="metis"
                    )
                else:
                    self._factor = cholmod.cho_factor(
                        lower, lower=True, order="metis", supernodal_mode="supernodal"
                    )
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError("The matrix is not positive definite.") from error
        self._order = order[self._factor.P() if self._is_old else self._factor.perm]

    @property
    def pivots(self) -> Floats:
        return self._factor.D() if self._is_old else self._factor.get_factor().diagonal() ** 2

    def whiten(self, b: Floats) -> Floats:
        return self._solve(b[self._order], "L")

    def unwhiten(self, b: Floats) -> Floats:
        out = np.empty(b.shape)
        out[self._order] = self._solve(b, "Lt")
        return out

    def _solve(self, b: Floats, system: str) -> Floats:
        with blas_threads():
            if self._is_old:
                method = getattr(self._factor, f"solve_{system}")
                x = method(np.asfortranarray(b), use_LDLt_decomposition=False)
            else:
                x = self._factor.solve(np.asfortranarray(b), system=system)
        return np.ascontiguousarray(x.reshape(b.shape))
