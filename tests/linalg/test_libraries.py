"""Builds of SciPy and scikit-sparse that are not installed here, through stand-ins."""

import ctypes
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_triangular
from scipy.sparse import csc_array

from sklearn_csgp._linalg import blas

from ..oracle import paper_model, problem


class Overflow(Exception):
    pass


class NearlySingular(Warning):
    pass


class SuiteSparse:
    """The library's hook for printing."""

    def __init__(self):
        self.printer = 1234
        self.SuiteSparse_config_printf_func_get = lambda: self.printer
        self.SuiteSparse_config_printf_func_set = lambda new: setattr(self, "printer", new)


@pytest.fixture
def new_cholmod(monkeypatch):
    """scikit-sparse 0.5, which needs SuiteSparse 7. Its first factorisation fails."""
    library, failures = SuiteSparse(), [np.linalg.LinAlgError]

    class Factor:
        def __init__(self, A, *, lower, order, supernodal_mode):
            assert (lower, order, supernodal_mode) == (True, "metis", "supernodal")
            assert A.indices.dtype == A.indptr.dtype == np.int64
            if failures:
                if library.printer:
                    print("CHOLMOD warning: not positive definite")
                raise failures.pop()
            self.perm = np.random.default_rng(0).permutation(A.shape[0])
            full = np.tril(A.toarray()) + np.tril(A.toarray(), -1).T
            self._root = np.linalg.cholesky(full[np.ix_(self.perm, self.perm)])

        def get_factor(self):
            return csc_array(self._root)

        def solve(self, b, system):
            warnings.warn("Matrix is nearly singular.", NearlySingular, stacklevel=1)
            return solve_triangular(self._root, b, lower=True, trans={"L": 0, "Lt": 1}[system])

    module = SimpleNamespace(
        __file__="cholmod.so",
        cho_factor=Factor,
        CholmodNotPositiveDefiniteError=np.linalg.LinAlgError,
        CholmodOverflowError=Overflow,
        CholmodOutOfMemoryError=MemoryError,
        CholmodWarning=NearlySingular,
    )
    load = ctypes.CDLL
    monkeypatch.setitem(sys.modules, "sksparse", SimpleNamespace(cholmod=module))
    monkeypatch.setattr(
        ctypes, "CDLL", lambda name, **how: library if name == "cholmod.so" else load(name, **how)
    )
    return library, failures


def fit(solver):
    return paper_model(solver=solver, inference="fixed", ranges=0.2).fit(*problem(300))


def test_scikit_sparse_0_5_agrees_and_retries_in_silence(new_cholmod, capsys):
    adapted, T = fit("cholmod"), problem(20, seed=3)[0]
    assert adapted.diagnostics_.jitter == 1e-10
    assert_allclose(adapted.predict(T), fit("builtin").predict(T), atol=1e-7)
    assert capsys.readouterr() == ("", "")
    assert new_cholmod[0].printer == 1234


def test_an_overflow_in_cholmod_is_explained(new_cholmod):
    new_cholmod[1][:] = [Overflow]
    with pytest.raises(MemoryError, match=r"CHOLMOD cannot hold .* Lower C"):
        fit("cholmod")


def test_missing_cholmod_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", None)
    with pytest.raises(ImportError, match=r"sklearn-csgp\[cholmod\]"):
        fit("cholmod")


@pytest.mark.parametrize(("is_long", "size"), [(True, 8), (False, 4)])
def test_blas_gets_the_integers_of_its_build(is_long, size, monkeypatch):
    build, seen = {"Build Dependencies": {"blas": {"cython blas ilp64": is_long}}}, []

    def dpotrf(triangle, order, matrix, lead, info):
        seen.extend((ctypes.sizeof(p._obj), p._obj.value) for p in (order, lead, info))

    monkeypatch.setattr(blas.scipy, "show_config", lambda mode: build)
    monkeypatch.setattr(blas, "_integer", blas._integer.__wrapped__)
    monkeypatch.setattr(blas, "_reference", blas._reference.__wrapped__)
    monkeypatch.setattr(blas, "_routine", lambda *name: dpotrf)
    blas.cholesky(np.eye(5)[:3, :3])
    assert seen == [(size, 3), (size, 5), (size, 0)]
