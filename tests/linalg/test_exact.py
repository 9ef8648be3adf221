import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._covariance import Covariance
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._linalg import dense
from sklearn_csgp._linalg.pairs import BoxTree
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.likelihood import FLAT, Conditional, Model, Parameters
from sklearn_csgp._runtime.threads import own_threads
from sklearn_csgp.kernels import Wendland

from ..oracle import SOLVERS, any_bound, correlation, design, paper_model, problem


def conditional(X, ranges, solver="builtin"):
    runs = Observations.of_single_rows(X, X[:, :1] ** 2)
    model = Model(make_solver(solver, X), runs, np.ones((len(X), 1)), np.array([FLAT]))
    with own_threads():
        return Conditional(model, Parameters(Covariance(Wendland(), np.array(ranges)), nugget=0.01))


def matrix(X, ranges):
    return correlation(Wendland(), X, X, ranges) + 0.01 * np.eye(len(X))


@pytest.mark.parametrize("n", [1, 31, 32, 33, 1100])
@pytest.mark.parametrize("levels", [4, 10**9])
def test_search_equals_brute_force(n, levels):
    rng, reach = np.random.default_rng(n), np.array([0.25, 0.5, 2.0])
    X, T = (rng.integers(0, levels, (m, 3)) / levels for m in (n, 50))
    tree = BoxTree(X, reach)
    assert sorted(tree.order) == list(range(n))
    for pairs, queries, keep in (
        (tree.search(T, reach), T, -len(T)),
        (tree.upper_pairs(reach), tree.points, 1),
    ):
        near = np.triu((np.abs(queries[:, None] - tree.points) < reach).all(axis=2), keep)
        assert pairs.indices.tolist() == np.nonzero(near)[1].tolist()
        assert np.diff(pairs.indptr).tolist() == near.sum(axis=1).tolist()


@pytest.mark.parametrize("solver", SOLVERS)
def test_factor_solves_and_gives_the_determinant(solver):
    X, ranges = design(1500, 3), [0.2, 0.3, 0.25]
    fit, G = conditional(X, ranges, solver), matrix(X, ranges)
    b = np.random.default_rng(0).normal(size=(1500, 600))
    with own_threads():
        assert_allclose(G @ fit.factor.weights(fit.factor.columns(b)), b, atol=1e-9)
    assert fit.factor.log_determinant == pytest.approx(np.linalg.slogdet(G)[1])
    assert (len(fit.model.solver.structure(fit.parameters.covariance).fronts) == 1) == (
        solver == "dense"
    )


@pytest.fixture(scope="module", params=[[0.1, 0.15], [1e-4, 1e-4], [0.01, 5], [2, 2]], ids=str)
def inverted(request):
    """Points, ranges, and the dense inverse of their matrix."""
    X = design(1800, 2)
    X[:600] += 1.5  # a separate cluster makes an empty separator
    return X, request.param, np.linalg.inv(matrix(X, request.param))


@pytest.mark.parametrize("solver", [SOLVERS[0], SOLVERS[2]])
def test_selected_inverse_and_sparse_solves(inverted, solver):
    X, ranges, inverse = inverted
    fit = conditional(X, ranges, solver)
    rows = correlation(Wendland(), X[595:605] + 1e-5, X, ranges)
    with own_threads():
        assert_allclose(fit.factor.inverse_diagonal(), np.diag(inverse), rtol=1e-8)
    ranges = fit.parameters.ranges
    at_points = fit.model.solver.index(ranges)(
        X[595:605] + 1e-5, fit.parameters.covariance, fit.diagonal
    )
    assert_allclose(1 - fit.factor.variance(at_points), np.diag(rows @ inverse @ rows.T), rtol=1e-7)


def test_blocked_cholesky_reports_an_indefinite_matrix():
    matrix = np.eye(900)
    matrix[-1, -1] = -1
    with own_threads(), pytest.raises(np.linalg.LinAlgError):
        dense.cholesky(matrix)


@any_bound
def test_the_sparse_path_holds_no_square_array():
    X, y = problem(12_000)
    tracemalloc.start()
    model = paper_model(inference="map", C=0.03).fit(X, y)
    model.predict(X[:3000], return_std=True)
    model.loo_predict()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(X) ** 2  # an eighth of one square array
