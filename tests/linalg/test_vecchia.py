"""The solver by nearest neighbours, against dense computations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from sklearn_csgp._covariance import Covariance
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._data.sites import Sites
from sklearn_csgp._fit.selection.search import Search
from sklearn_csgp._inference import target
from sklearn_csgp._linalg.interface import Neighbourhood
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._linalg.vecchia import solver as vecchia
from sklearn_csgp._linalg.vecchia.nearest import NearestTree, earlier_sets
from sklearn_csgp._linalg.vecchia.root import weigh_rows
from sklearn_csgp._model import leverage
from sklearn_csgp._model.likelihood import FLAT, Conditional, Model, Parameters
from sklearn_csgp._model.score import score
from sklearn_csgp.features import InducingFeatures
from sklearn_csgp.kernels import Matern, RadialKernel, TruncatedPower, TwoScaleMatern, Wendland

from ..oracle import DenseGP, correlation, design, legendre, paper_model, problem, process_of, wave

RANGES = np.array([0.3, 0.5])
T = np.random.default_rng(7).uniform(0.02, 0.98, (21, 2))


class Cauchy(RadialKernel):
    def correlation(self, t):
        return 1 / (1 + t**2)


class Askey(RadialKernel):
    compact = True

    def correlation(self, t):
        return (1 - t) ** 3


KERNELS = [
    Matern(0.5),
    Matern(3.5),
    Matern(np.inf),
    TwoScaleMatern(),
    Cauchy(),
    Askey(),
    Wendland(1),
    TruncatedPower(1.0),
]


def runs(case, n=50):
    """Inputs, outputs and known noise."""
    X, rng = design(n, 2), np.random.default_rng(1)
    if "replicates" in case:
        X = np.vstack([X, X[:9], X[:4]])
    y = wave(X) + 0.1 * rng.normal(size=len(X))
    if "outputs" in case:
        y = np.column_stack([y, y**2, np.cos(3 * y), -y])
    return X, y, 0.02 * rng.random(len(X)) if "noise" in case else None


def fixed(kernel=None, **settings):
    chosen = {"inference": "fixed", "ranges": RANGES, "nugget": 0.02, "solver": "vecchia"}
    return paper_model(kernel or Matern(1.5), **chosen | settings)


def conditional(solver, kernel, X, y, noise, count, parameters):
    near = Neighbourhood(Covariance(kernel, RANGES), count, count)
    observed = Observations.of_single_rows(X, y.reshape(len(X), -1), noise)
    solver, scale_index = (
        make_solver(solver, X, neighbourhood=near),
        np.array([FLAT, 0, 0, 0, 0, 0]),
    )
    model = Model(solver, observed, legendre(X), scale_index)
    return Conditional(model, parameters.with_covariance(base_kernel=kernel))


def values(ranges, *others):
    return Parameters(Covariance(Matern(), ranges), *others)


CASES = ["plain", "outputs", "noise", "replicates, outputs", "replicates, noise"]


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("case", CASES)
def test_with_all_neighbours_the_likelihood_and_its_gradient_are_the_dense_ones(kernel, case):
    (X, y, noise), at = runs(case), values(RANGES, 0.05, np.array([2.0]), 0.7)
    names = ("ranges", "nugget", *["variance"] * (noise is not None), "scales")
    own, exact = (conditional(s, kernel, X, y, noise, 99, at) for s in ("vecchia", "dense"))
    assert own.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-8)
    assert_allclose(score(own, names)[0], score(exact, names)[0], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("case", ["plain", "replicates, outputs"])
def test_with_all_neighbours_predictions_are_the_dense_ones(kernel, case):
    X, y, _ = runs(case)
    own, exact = fixed(kernel, n_neighbors=99).fit(X, y), fixed(kernel, solver="dense").fit(X, y)
    assert_allclose(own.loo_predict(True), exact.loo_predict(True), atol=1e-8)
    assert_allclose(own.predict_gradient(T), exact.predict_gradient(T), atol=1e-8)
    assert_allclose(own.predict_interval(T), exact.predict_interval(T), atol=1e-8)
    mean, cov = DenseGP(kernel, X, y.reshape(len(X), -1)[:, 0], RANGES, 0.02).predict(T)
    found_mean, found_cov = own.predict(T, return_cov=True)
    assert_allclose(found_mean.reshape(len(T), -1)[:, 0], mean, atol=1e-8)
    assert_allclose(np.atleast_3d(found_cov)[..., 0], cov, atol=1e-8)


def test_with_all_neighbours_known_noise_at_replicates_is_left_out_as_in_the_dense_model():
    X, y, noise = runs("replicates, noise")
    own = fixed(n_neighbors=99, nugget=0).fit(X, y, noise_variance=noise)
    variance = own.posterior_["variance"].item()
    found = np.array(own.loo_predict(return_std=True))
    for row in (0, 6, 30, 62):
        rest = np.arange(len(X)) != row
        gp = DenseGP(own.kernel_, X[rest], y[rest], RANGES, noise=noise[rest], variance=variance)
        mean, cov = gp.predict(X[[row]])
        assert_allclose(found[:, row], [mean[0], np.sqrt(cov.item() + noise[row])], atol=1e-8)


@pytest.mark.parametrize("leave_out", ["row", "site"])
def test_a_run_of_great_leverage_is_left_out_as_in_the_dense_model(leave_out, monkeypatch):
    """The last run lies alone in the far corner, where it all but fixes the quadratic terms."""
    X, refits = np.vstack([design(40, 2) / 3, [1, 1]]), []
    monkeypatch.setattr(leverage, "condition", lambda *a: refits.append(a) or Conditional(*a))
    own = fixed(n_neighbors=99, nugget=0.01).fit(X, y := wave(X))
    mean, std = own.loo_predict(return_std=True, leave_out=leave_out)
    expected, cov = DenseGP(own.kernel_, X[:-1], y[:-1], RANGES, 0.01).predict(X[-1:])
    assert len(refits) == 1
    assert_allclose([mean[-1], std[-1]], [expected[0], np.sqrt(cov.item())], rtol=1e-6)

    fixed(n_neighbors=8, nugget=0.01).fit(*problem(80)).loo_predict(leave_out=leave_out)
    assert len(refits) == 1  # an ordinary design needs none


def test_leaving_out_under_a_mean_of_many_terms_errs_as_new_points_do():
    """Here the leverages that the neighbours give pass 1."""

    def rippled(X):
        return wave(X) + 0.3 * np.sin(25 * X[:, 0])

    X, new, basis = design(300, 2), design(500, 2, seed=5), InducingFeatures(Matern(1.5), 0.1, 250)
    settings = {"ranges": 0.1, "nugget": 1e-4, "coef_prior": "shrinkage", "n_neighbors": 5}
    model = fixed(Matern(np.inf), basis=basis, **settings).fit(X, rippled(X))
    mean, std = model.loo_predict(return_std=True)
    at_new, its_std = model.predict(new, return_std=True)
    assert 1 / 2 < np.std(mean - rippled(X)) / np.std(at_new - rippled(new)) < 2
    assert 0 < std.min() < std.max() < 2 * its_std.max()


def test_with_few_neighbours_the_likelihood_is_the_product_of_conditionals():
    (X, y, _), kernel, m = runs("plain", n=90), Matern(1.5), 6
    G, W = correlation(kernel, X, X, RANGES) + 0.05 * np.eye(90), np.zeros((90, 90))
    for i in range(90):
        near = np.argsort(np.linalg.norm((X[:i] - X[i]) / RANGES, axis=1))[:m]
        b = np.linalg.solve(G[np.ix_(near, near)], G[near, i])
        W[i, [*near, i]] = np.append(-b, 1) / np.sqrt(G[i, i] - b @ G[near, i])
    F = legendre(X)
    V = np.linalg.inv(W.T @ W) + 2 * F[:, 1:] @ F[:, 1:].T
    P = np.linalg.inv(V)
    squares = y @ P @ y - (P @ y).sum() ** 2 / P.sum()
    expected = -(np.linalg.slogdet(V)[1] + np.log(P.sum()) + 89 * np.log(squares)) / 2
    fit = conditional("vecchia", kernel, X, y, None, m, values(RANGES, 0.05, np.array([2.0])))
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_with_few_neighbours_the_gradient_matches_differences(case):
    X, y, noise = runs(case)

    def at(x):
        v = np.exp(x)
        return conditional("vecchia", Matern(2.5), X, y, noise, 5, values(v[:2], v[2], v[4:], v[3]))

    x, used = np.log([0.4, 0.3, 0.05, 0.7, 2.0]), [0, 1, 2, *[3] * (noise is not None), 4]
    steps = 1e-6 * np.eye(5)[used]
    expected = [(at(x + h).log_likelihood - at(x - h).log_likelihood) / 2e-6 for h in steps]
    names = ("ranges", "nugget", *["variance"] * (noise is not None), "scales")
    assert_allclose(score(at(x), names)[0], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("repeats", [1, 2])
def test_the_information_is_the_curvature_on_data_from_the_model(repeats):
    X, x = np.tile(design(1200 // repeats, 2), (repeats, 1)), np.log([0.1, 0.2, 1e-3])
    G = correlation(Matern(), X, X, np.exp(x[:2])) + 1e-3 * np.eye(1200)
    y = np.linalg.cholesky(G) @ np.random.default_rng(0).normal(size=(1200, 3))

    def at(x):
        parameters = values(np.exp(x[:2]), np.exp(x[2]), np.array([1e-3]))
        return score(
            conditional("vecchia", Matern(), X, y, None, 5, parameters), ("ranges", "nugget")
        )

    curvature = [(at(x - h)[0] - at(x + h)[0]) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_allclose(np.linalg.eigvals(np.linalg.solve(at(x)[1], curvature)), 1, atol=0.2)


def test_a_large_mean_blurs_the_gradient_by_a_fraction_of_a_posterior_sd(monkeypatch):
    X, y = problem(600, noise=0.1)
    solver = make_solver(
        "vecchia", X, neighbourhood=Neighbourhood(Covariance(Matern(), RANGES), 10, 10)
    )
    terms = legendre(X, 14)
    groups = np.append(FLAT, np.zeros(terms.shape[1] - 1, int))
    model = Model(solver, Observations.of_single_rows(X, y[:, None]), terms, groups)
    fit = Conditional(model, values(RANGES, 0.05, np.array([0.01])))
    exact, information = score(fit, ("ranges", "nugget"))
    monkeypatch.setattr(vecchia, "_FLOPS_FOR_EXACT_TRACE", 0)
    errors = np.abs(score(fit, ("ranges", "nugget"))[0] - exact)
    assert np.all((errors > 0) & (errors < 0.5 * np.sqrt(np.diag(information))))


@pytest.mark.parametrize(("n", "d"), [(1, 2), (33, 1), (2500, 3), (700, 12)])
def test_neighbours_equal_brute_force(n, d):
    X, queries = np.random.default_rng(n).random((2, n, d))
    tree, count = NearestTree(X), min(n, 9)
    assert_array_equal(tree.nearest(queries, count), np.argsort(cdist(queries, X))[:, :count])
    sets = earlier_sets(X, np.arange(n), 9)
    for i, found in enumerate(sets[np.argsort(sets[:, -1])]):
        expected = np.argsort(np.linalg.norm(X[:i] - X[i], axis=1))[:9].tolist()
        assert found.tolist() == expected + [-1] * (9 - len(expected)) + [i]


def test_in_many_inputs_a_bounded_search_finds_neighbours_that_are_nearly_as_near():
    X, queries = (np.random.default_rng(n).random((n, 26)) for n in (60_000, 50))
    distances = cdist(queries, X)
    exact, bounded = (
        NearestTree(X, exhaustive).nearest(queries, 30) for exhaustive in (True, False)
    )
    assert_array_equal(exact, np.argsort(distances)[:, :30])
    ratios = np.take_along_axis(distances, bounded, 1) / np.take_along_axis(distances, exact, 1)
    assert 1 < ratios.mean() < 1.1
    assert_array_equal(NearestTree(X).nearest(X[:50], 30)[:, 0], np.arange(50))


def test_with_few_neighbours_the_covariance_is_that_of_the_true_errors():
    (X, y, _), kernel = runs("replicates", n=200), Matern(1.5)
    fit = conditional("vecchia", kernel, X, y, None, 7, values(RANGES, 0.05, np.array([2.0])))
    at_points = fit.model.solver.index(RANGES)(T, fit.parameters.covariance, fit.diagonal)
    both = np.vstack([T, X])
    G = correlation(kernel, both, both, RANGES) + np.diag(np.append(0 * T[:, 0], fit.diagonal))
    contrasts = np.hstack([np.eye(len(T)), -at_points.matrix.toarray()])
    assert_allclose(
        fit.factor.covariance(at_points), np.triu(contrasts @ G @ contrasts.T), atol=1e-12
    )


def test_joint_predictions_agree_with_the_std():
    model = paper_model(Matern(1.5), nugget="auto", n_neighbors=5).fit(*problem(200, noise=0.1))
    points = np.vstack([T[:5], T[:2] + 1e-3])
    mean, cov = model.predict(points, return_cov=True, include_noise=False)
    std = model.predict(points, return_std=True, include_noise=False)[1]
    assert_allclose(np.diag(cov), std**2, rtol=1e-9)
    assert np.linalg.eigvalsh(cov)[0] > 0
    draws = model.sample_y(points, 40_000, random_state=0, include_noise=False)
    assert_allclose(draws.mean(axis=1), mean, atol=0.03 * std.max())
    assert_allclose(np.cov(draws), cov, atol=0.04 * cov.max())


def test_a_prediction_does_not_depend_on_the_batch_even_where_it_needs_jitter():
    X = np.vstack([design(300, 2), 0.5 + 1e-7 * design(5, 2)])
    model = fixed(nugget=0, n_neighbors=5).fit(X, wave(X))
    points = np.vstack([T, [[0.5, 0.501]]])
    together = np.array(model.predict(points, return_std=True))
    alone = np.hstack([model.predict([point], return_std=True) for point in points])
    assert model.diagnostics_.jitter > 0
    assert_allclose(alone, together, rtol=1e-9)
    assert_allclose(model.predict(X), wave(X), atol=1e-4)


def test_replicates_do_not_crowd_out_other_sites():
    """Forty replicates krige as their mean does, with a fortieth of the noise."""
    (X, y), found = problem(80), []
    many = np.repeat(X, 40, 0), np.repeat(y, 40) + np.tile([-0.1, 0.1], 80 * 20), 4e-2
    for A, b, nugget in ((X, y, 1e-3), many):
        at = values(RANGES, nugget, np.array([2.0]))
        fit = conditional("vecchia", Matern(1.5), A, b, None, 8, at)
        at_points = fit.model.solver.index(RANGES)(T, fit.parameters.covariance, fit.diagonal)
        found.append(
            np.append(legendre(T) @ fit.coef + at_points.matrix @ fit.weights, at_points.variance)
        )
    assert_allclose(*found, atol=1e-9)


def test_one_site():
    model = fixed(degree=0).fit(np.ones((6, 2)), np.arange(6.0))
    with pytest.warns(UserWarning, match="took one value"):
        assert_allclose(model.predict(T), 2.5)
    assert_allclose(model.loo_predict(), (15 - np.arange(6)) / 5)


@pytest.mark.filterwarnings("ignore:The chain is too short")
@pytest.mark.parametrize("inference", ["mcmc", "adaptive_metropolis", "map"])
def test_every_inference_finds_the_exact_answer_with_frozen_neighbours(inference, monkeypatch):
    (X, y), searches = problem(200, noise=0.1), []
    exact = paper_model(Matern(1.5), solver="dense", nugget="auto", inference="map").fit(X, y)
    monkeypatch.setattr(vecchia, "earlier_sets", lambda *a: searches.append(a) or earlier_sets(*a))
    monkeypatch.setattr(Search, "run", lambda s, run=Search.run: (run(s), searches.clear())[0])
    settings = {"inference": inference, "n_draws": 150, "n_warmup": 25, "warp": False}
    model = paper_model(Matern(1.5), solver="vecchia", nugget="auto", **settings).fit(X, y)
    mean, std = exact.predict(T, return_std=True)
    assert np.abs((model.predict(T) - mean) / std).max() < 0.15
    assert_allclose(model.predict(T, return_std=True)[1], std, rtol=0.05)
    assert [len(X) for X, *_ in searches].count(200) == 1  # the stds need none of their own


@pytest.mark.parametrize("noise", [None, 0.01])
def test_stds_from_the_kept_roots_are_those_from_a_pass_over_the_runs(noise, monkeypatch):
    X, y = problem(120, noise=0.1)
    X[:10], y[:10] = X[10:20], y[10:20] + 0.1  # replicates

    def answers():
        model = paper_model(Matern(1.5), n_neighbors=8, nugget="auto", inference="map", warp=False)
        model.fit(X[:-5], y[:-5], noise_variance=noise)
        has_roots = process_of(model).draws.coef_roots is not None
        found = [*model.predict(3 * T, True), *model.loo_predict(return_std=True)]
        updated = model.update(X[-5:], y[-5:], noise).predict(3 * T, True)
        return has_roots, np.hstack([*found, *updated])

    has_roots, found = answers()
    monkeypatch.setattr(target, "_MOST_TERMS_KEPT", 0)
    still_has_roots, expected = answers()
    assert (has_roots, still_has_roots) == (True, False)
    assert_allclose(found, expected, rtol=1e-9)


def test_sites_are_the_distinct_rows_in_order_of_appearance():
    X = np.random.default_rng(0).integers(-2, 3, (300, 3)) * np.array([0.25, -0.25, 1e-3])
    sites, seen = Sites.of(X), list(dict.fromkeys(map(tuple, X)))
    assert_array_equal(X[sites.first], seen)
    assert sites.of_rows.tolist() == [seen.index(tuple(row)) for row in X]


@pytest.mark.parametrize("width", [3, 45, 128, 141])
@pytest.mark.parametrize("n_sets", [5, 70])
def test_weighted_rows_are_a_dense_product_at_any_width(width, n_sets):
    rng = np.random.default_rng(0)
    sets, b = rng.integers(-1, 50, (n_sets, 6), np.int32), rng.normal(size=(50, width))
    weights, scales = rng.normal(size=sets.shape) * (sets >= 0), rng.random(n_sets)
    matrix = np.einsum("i,ia,iaj->ij", scales, weights, sets[:, :, None] == np.arange(50))
    assert_allclose(weigh_rows(weights, sets, b, scales), matrix @ b, atol=1e-13)
