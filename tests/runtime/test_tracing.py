"""A traced function does what it reads as."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._runtime.tracing import Sum, choose, leave, span, traced, when, wide


@traced
def sums_of_rows(a, out, limit):
    for i in span(a.length):
        total = Sum()
        for j in wide(a.shape[1] - 1):
            total += choose(a[i][1:][j] > 0, a[i, j + 1] / (i + 2), 1 - a[i, j])
        with when(~(total < limit)):
            leave(-i)
        out[i] = total
    return a.length // 2


def test_loops_branches_slices_and_an_early_return():
    run = numba.njit(lambda *arguments: sums_of_rows(arguments))
    a, out = np.random.default_rng(0).normal(size=(5, 37)), np.zeros(5)
    assert run(a, out, np.inf) == 2
    terms = np.where(a[:, 1:] > 0, a[:, 1:] / np.arange(2, 7)[:, None], 1 - a[:, :-1])
    assert_allclose(out, terms.sum(axis=1))
    a[3] = np.nan
    assert run(a, out, np.inf) == -3
    with pytest.raises(TypeError, match="contiguous"):
        run(a.T, out, np.inf)


def test_a_python_branch_on_a_symbol_is_refused():
    wrong = traced(lambda x: 1 if x > 0 else 2)
    with pytest.raises(TypeError, match="when"):
        numba.njit(lambda x: wrong((x,)))(1.0)
