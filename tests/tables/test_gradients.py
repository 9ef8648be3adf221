"""Runs that come with their slopes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._fit.selection import search
from sklearn_csgp._fit.slopes import contradictions
from sklearn_csgp.inspection import summary
from sklearn_csgp.kernels import Matern

from ..oracle import check_predictions, default_fit, design

X, T, RANGES = design(20, 2), design(100, 2, seed=1), np.array([0.1, 0.15])


def function(X):
    return np.sin(7 * X[:, 0]) * np.cos(4 * X[:, 1]) + X[:, 1]


def slopes(X, function=function):
    steps = 1e-6 * np.abs(X).clip(1e-9) * np.eye(X.shape[1])[:, None]
    return np.transpose([(function(X + h) - function(X - h)) / (2 * h.sum(axis=1)) for h in steps])


def exact_slopes(X):
    a, b = 7 * X[:, 0], 4 * X[:, 1]
    return np.column_stack([7 * np.cos(a) * np.cos(b), 1 - 4 * np.sin(a) * np.sin(b)])


Y, G = function(X), exact_slopes(X)


def fixed_fit(X=X, y=Y, gradient=G, **settings):
    given = {"kernel": Matern(np.inf), "ranges": RANGES, "nugget": 1e-10, "degree": 0}
    model = default_fit(X, y, inference="fixed", **given | settings)
    return model.fit(X, y, gradient=gradient)


def exact_mean(is_known):
    """Kriging with derivative blocks, for the Gaussian kernel and a constant mean."""

    def with_runs(A):
        gaps = (A[:, None] - X) / RANGES**2
        k = np.exp(-np.sum(gaps**2 * RANGES**2, axis=2) / 2)
        return k, gaps, np.hstack([k, (k[..., None] * gaps)[:, is_known]])

    k, gaps, of_values = with_runs(X)
    bends = k[..., None, None] * (np.diag(RANGES**-2.0) - gaps[..., None] * gaps[:, :, None])
    among = bends.transpose(0, 2, 1, 3)[is_known][:, is_known]
    matrix = np.vstack([of_values, np.hstack([of_values[:, len(X) :].T, among])])
    data, ones = np.append(Y, G[is_known]), np.arange(len(matrix)) < len(X)
    level = ones @ np.linalg.solve(matrix, data) / (ones @ np.linalg.solve(matrix, ones * 1.0))
    return level + with_runs(T)[2] @ np.linalg.solve(matrix, data - level * ones)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize("share", [1, 0.5])
def test_it_is_the_gp_with_exact_derivatives(solver, share):
    is_known = np.random.default_rng(0).random(G.shape) < share
    model = fixed_fit(gradient=np.where(is_known, G, np.nan), solver=solver, nugget=0)
    assert_allclose(model.predict(T), exact_mean(is_known), atol=1e-4)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_a_runs_slopes_leave_with_it(solver):
    model, inner = fixed_fit(solver=solver), np.flatnonzero(((X > 0) & (X < 1)).all(axis=1))[:4]
    rests = (np.arange(len(X)) != k for k in inner)
    expected = [fixed_fit(X[rest], Y[rest], G[rest]).predict(X[~rest])[0] for rest in rests]
    # With neighbours, the constant is that of all the runs.
    assert_allclose(model.loo_predict()[inner], expected, atol=1e-4 if solver == "dense" else 0.1)
    assert np.std(model.loo_predict() - Y) > 0.01
    assert_allclose(model.fitted_values(), Y, atol=1e-3)


@pytest.mark.parametrize("solver", ["auto", "vecchia"])
@pytest.mark.parametrize("is_known", [False, True])
def test_values_and_slopes_each_have_their_own_noise(solver, is_known):
    A, rng = design(50, 2), np.random.default_rng(0)
    y, noisy = (
        function(A) + rng.normal(0, 0.2, 50),
        exact_slopes(A) + rng.normal(0, [0.02, 0.5], (50, 2)),
    )
    given = {"noise_variance": 0.04} if is_known else {}
    model = CompactGPRegressor(solver=solver, inference="map", nugget=0 if is_known else "auto")
    model.fit(A, y, gradient=noisy, **given)
    check_predictions(model, T, function(T), rmse=0.07, include_noise=False)
    first, second = model.posterior_["slope noise"][0, 0]
    assert 10 < np.exp((second - first) / 2) < 60
    assert np.median(model.predict(T, True)[1]) == pytest.approx(
        0.03 if is_known else 0.2, abs=0.05
    )


def test_a_wrong_sign_in_one_of_many_outputs_costs_only_its_own_slopes():
    A, sizes = design(40, 2), np.linspace(1, 2, 10)
    gradient = exact_slopes(A)[..., None] * np.where(np.arange(10) == 3, -sizes, sizes)
    with pytest.warns(UserWarning, match="contradicts y in 'y3', whose"):
        model = fixed_fit(A, np.outer(function(A), sizes), gradient)
    assert_allclose(
        model.predict(T)[:, 3], sizes[3] * fixed_fit(A, function(A), None).predict(T), atol=1e-4
    )
    assert_allclose(
        model.predict(T)[:, 0], fixed_fit(A, function(A), exact_slopes(A)).predict(T), atol=1e-4
    )


@pytest.mark.parametrize("settings", [{}, {"solver": "vecchia", "inference": "map"}], ids=str)
def test_the_defaults_gain_and_cover(settings):
    without = default_fit(X, Y, **settings)
    rmse = np.std(without.predict(T) - function(T))
    model = without.fit(X, Y, gradient=G)
    check_predictions(model, T, function(T), rmse / 4)
    assert model.diagnostics_.n_sites == len(X)
    assert "40 were used" in summary(model)


def test_slopes_pass_through_logarithms_and_units():
    def unit(A):
        return np.column_stack([np.log10(A[:, 0]) / 6, (A[:, 1] - 5e3) / 1e3])

    def positive(A):
        return np.exp(3 * function(unit(A)))

    A, B = (np.column_stack([10 ** (6 * U[:, 0]), 5e3 + 1e3 * U[:, 1]]) for U in (X, T))
    model = default_fit(A, positive(A), target_transform="log", inference="map", warp=True)
    before = np.std(np.log(model.predict(B) / positive(B)))
    model.fit(A, positive(A), gradient=slopes(A, positive))
    assert np.std(np.log(model.predict(B) / positive(B))) < before / 4


def test_each_output_may_have_slopes_of_its_own():
    gradient = np.stack([G, np.full(G.shape, np.nan)], axis=2)
    both = fixed_fit(y=np.column_stack([Y, Y]), gradient=gradient)
    alone = [fixed_fit(gradient=given).predict(T, return_std=True) for given in (G, None)]
    assert_allclose(both.predict(T, return_std=True), np.stack(alone, axis=2), atol=1e-6)
    assert np.isfinite(both.sample_y(T[:5], 2)).all()


def test_an_update_takes_slopes_and_keeps_them_with_their_runs():
    first = np.unique([X.argmin(axis=0), X.argmax(axis=0), [0, 1], [2, 3]])
    rest = np.delete(np.arange(len(X)), first)
    model = fixed_fit(X[first], Y[first], None).update(X[rest], Y[rest], gradient=G[rest])
    model = pickle.loads(pickle.dumps(model))
    whole = fixed_fit(gradient=np.where(np.isin(range(len(X)), rest)[:, None], G, np.nan))
    assert_allclose(model.predict(T), whole.predict(T), atol=0.01)
    assert_allclose(model.loo_predict(), whole.loo_predict()[np.append(first, rest)], atol=0.01)


@pytest.mark.parametrize("most_terms", [60, 10**6])
def test_leaving_out_and_updating_keep_the_variance_of_a_sample_of_blocks(most_terms, monkeypatch):
    """A narrow peak, which the small sample misses, holds most of the misfit."""

    def peaked(A):
        return function(A) + np.exp(-np.sum((A - runs[150]) ** 2, axis=1) / 0.02**2)

    monkeypatch.setattr(search, "_MOST_TERMS_WITH_SLOPES", most_terms)
    given = {"kernel": Matern(), "ranges": 0.5, "nugget": 1e-8, "degree": 0, "n_neighbors": 10}
    off = dict.fromkeys(("robust", "warp", "heteroscedastic"), False)
    model, runs = (
        CompactGPRegressor(inference="map", random_state=0, **given, **off),
        design(300, 2),
    )
    model.fit(runs, peaked(runs), gradient=slopes(runs, peaked))
    before = np.median(model.predict(T, return_std=True)[1])
    assert 1 / 2 < np.median(model.loo_predict(return_std=True)[1]) / before < 2
    model.update(new := design(3, 2, seed=2), peaked(new), gradient=slopes(new, peaked))
    assert np.median(model.predict(T, return_std=True)[1]) == pytest.approx(before, rel=0.1)


def test_copies_of_a_run_count_once():
    twice = fixed_fit(np.vstack([X, X]), np.append(Y, Y), np.vstack([G, G]))
    assert_allclose(twice.predict(T), fixed_fit().predict(T), atol=0.01)
    assert twice.loo_predict().shape == (2 * len(X),)


@pytest.mark.parametrize("factor", [-1, 1000, 1 / 57.3])
def test_a_wrong_sign_or_unit_is_named_and_left_out(factor):
    A = design(60, 2)
    with pytest.warns(UserWarning, match="contradicts y.* for 'x1'") as heard:
        model = fixed_fit(A, function(A), exact_slopes(A) * [1, factor])
    assert "x0" not in str(heard[0].message)
    assert_allclose(
        model.predict(T), fixed_fit(A, function(A), exact_slopes(A) * [1, np.nan]).predict(T)
    )


@pytest.mark.parametrize(
    "hard",
    [
        lambda A: np.sin(200 * A[:, 0]) + A[:, 1],
        lambda A: np.exp(12 * A[:, 0]) + A[:, 1],
        lambda A: np.abs(A[:, 0] - A[:, 1]),
    ],
    ids=["unresolved", "steep", "kink"],
)
def test_right_slopes_of_hard_functions_draw_no_warning(hard):
    for seed in range(10):
        A = 0.01 + design(40, 3, seed)
        assert not contradictions(A, hard(A)[:, None], slopes(A, hard)[:, :, None])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"gradient": G.T}, r"shape \(20, 2\)"),
        ({"gradient": G * [1, np.inf]}, "infinity in row 0, for input 1"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(ValueError, match=message):
        fixed_fit(gradient=None).fit(X, Y, **given)


def test_slopes_that_are_all_a_little_off_do_not_overrule_exact_values():
    rows = design(60, 2)
    model = CompactGPRegressor(inference="map", random_state=0)
    with pytest.warns(UserWarning, match="a fit that follows the slopes misses the values"):
        model.fit(rows, function(rows), gradient=1.3 * exact_slopes(rows))
    check_predictions(model, T, function(T), rmse=0.02)
