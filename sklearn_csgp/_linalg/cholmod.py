"""An optional sparse Cholesky factor: CHOLMOD, through scikit-sparse 0.4 or 0.5."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any
from warnings import catch_warnings

import numpy as np
from scipy.sparse import csc_matrix, csr_array, diags_array

from .._runtime.memory import TooLargeError
from .._runtime.threads import blas_threads
from .._typing import Floats
from .cholesky import Cholesky
from .dissection import Structure
from .pairs import SPARSER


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


@contextmanager
def _printing_off(cholmod: ModuleType) -> Iterator[None]:
    """Stop SuiteSparse 7 from printing, in C, at each matrix that needs more jitter.

    scikit-sparse 0.5 has no option for it, so the library's print function is unset.
    """
    try:
        library = ctypes.CDLL(cholmod.__file__)
        read = library.SuiteSparse_config_printf_func_get
        write = library.SuiteSparse_config_printf_func_set
    except (OSError, AttributeError):  # a platform that hides the symbols of a dependency
        yield
        return
    read.restype, write.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
    before = read()
    write(None)
    try:
        yield
    finally:
        if before:  # otherwise another thread had already unset it, and will restore it
            write(before)


class CholmodCholesky(Cholesky):
    """It factorises afresh each time, since scikit-sparse 0.4's update ignores new non-zeros.

    Only the supernodal mode reports an indefinite matrix, so it is always used.
    """

    def __init__(self, structure: Structure, values: Floats, diagonal: Floats) -> None:
        cholmod, order, pairs = load_cholmod(), structure.order, structure.pairs
        upper = csr_array((values, pairs.indices, pairs.indptr), shape=(len(order),) * 2)
        lower = csc_matrix((upper + diags_array(diagonal[order])).T)
        lower.sort_indices()
        # Long indices always: it is the factor's size, not the matrix's, that overflows short ones.
        lower.indices, lower.indptr = lower.indices.astype(np.int64), lower.indptr.astype(np.int64)
        self._cholmod, self._is_old = cholmod, not hasattr(cholmod, "cho_factor")
        overflow = cholmod.CholmodTooLargeError if self._is_old else cholmod.CholmodOverflowError
        try:
            with blas_threads():
                self._factor = self._factorise(lower)
        except cholmod.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError("The matrix is not positive definite.") from error
        except (overflow, cholmod.CholmodOutOfMemoryError) as error:
            raise TooLargeError(
                f"CHOLMOD cannot hold the factor for {len(order):,} rows ({error}). {SPARSER}"
            ) from error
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

    def _factorise(self, lower: csc_matrix) -> Any:
        if self._is_old:
            return self._cholmod.cholesky(
                lower, mode="supernodal", ordering_method="metis", use_long=True
            )
        with _printing_off(self._cholmod):
            return self._cholmod.cho_factor(
                lower, lower=True, order="metis", supernodal_mode="supernodal"
            )

    def _solve(self, b: Floats, system: str) -> Floats:
        with blas_threads():
            if self._is_old:
                method = getattr(self._factor, f"solve_{system}")
                x = method(np.asfortranarray(b), use_LDLt_decomposition=False)
            else:
                # It warns of small pivots, which the caller has judged already.
                with catch_warnings(action="ignore", category=self._cholmod.CholmodWarning):
                    x = self._factor.solve(np.asfortranarray(b), system=system)
        return np.ascontiguousarray(x.reshape(b.shape))
