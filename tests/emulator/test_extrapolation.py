"""Away from the data: trends go on, explosions do not, and the interval holds either."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp.design import select_next_runs
from sklearn_csgp.sensitivity import main_effects, sobol_indices

from ..oracle import DenseGP, any_solver, default_fit, legendre, paper_model, problem

T = np.arange(50.0)[:, None]
NOISE = np.random.default_rng(0).normal(size=50)
FAR = np.array([[-200.0], [150.0], [400.0]])


@any_solver
@pytest.mark.parametrize("degree", [1, 2])
def test_an_established_trend_goes_on(degree, settings):
    y = np.polyval([0.1, -3, 7][-1 - degree :], T[:, 0]) + NOISE
    model = default_fit(T, y, **settings)
    assert model.degree_ >= 1
    low, high = model.predict_interval(FAR, 0.9).T
    least_squares = np.polyval(np.polyfit(T[:, 0], y, degree), FAR[:, 0])
    assert np.all((low < least_squares) & (least_squares < high))
    assert_allclose(model.predict(FAR), least_squares, rtol=0.1)


@pytest.mark.parametrize("n", [300, 2100])
def test_a_trend_goes_on_beneath_short_waves(n):
    rng, far = np.random.default_rng(0), np.array([[3.0], [-1.5]])
    t = np.linspace(0, 1, n)[:, None]
    y = 6 * t[:, 0] + np.sin(n / 3 * t[:, 0]) + rng.normal(0, 0.1, n)
    mean, std = default_fit(t, y, inference="map").predict(far, return_std=True)
    assert np.all(np.abs(mean - 6 * far[:, 0]) < 2 * std)


def test_what_is_clipped_joins_the_covariance():
    X, y = problem(60, noise=0.05)
    far = np.array([[2.5, 0.5], [3.0, 0.4], [0.5, 0.5]])
    model = paper_model(degree=5, inference="fixed", ranges=0.3, nugget=0.1).fit(X, y)
    free, cov = DenseGP(model.kernel_, X, y, 0.3, 0.1, lambda A: legendre(A, 5)).predict(far)
    mean, found = model.predict(far, return_cov=True)
    cut = free - mean
    assert np.abs(cut[:2]).min() > np.ptp(y) > 1e6 * abs(cut[2])
    assert_allclose(found, cov + np.outer(cut, cut), rtol=1e-6)
    assert_allclose(model.predict(far, return_std=True)[1] ** 2, np.diag(found))
    assert_allclose(model.sample_y(far, 20_000, 0).var(axis=1), np.diag(found), rtol=0.05)


def test_the_gradient_follows_a_clipped_mean_along_the_trend():
    model = default_fit(T, 2 * T[:, 0] + 3 * NOISE, degree=8, coef_prior="flat", inference="map")
    differences = (model.predict(FAR + 1e-3) - model.predict(FAR - 1e-3)) / 2e-3
    assert np.abs(model.predict(FAR)).max() < 2000
    assert differences.max() > 1
    assert_allclose(model.predict_gradient(FAR)[:, 0], differences, atol=1e-6)


@pytest.fixture(scope="module")
def with_constant():
    frame = pd.DataFrame({"x": T[:, 0], "pressure": 0.1})
    return frame, default_fit(frame, np.column_stack([np.sin(T / 9), NOISE]), inference="map")


@pytest.mark.parametrize(
    "call",
    [
        lambda model, X: model.predict(X, return_std=True),
        lambda model, X: model.predict_interval(X),
        lambda model, X: model.predict_gradient(X),
        lambda model, X: model.sample_y(X),
        lambda model, X: sobol_indices(model, X, n_samples=64),
        lambda model, X: main_effects(model, X, grid_resolution=3, n_samples=4),
        lambda model, X: select_next_runs(model, X, 2),
    ],
)
def test_an_input_that_never_varied_draws_one_warning_a_call(with_constant, call):
    frame, model = with_constant
    with warnings.catch_warnings(record=True, action="always") as heard:
        call(model, frame.astype(np.float32))
        assert not heard
        call(model, frame.assign(pressure=np.random.default_rng(0).permutation(T[:, 0])))
    assert [str(w.message)[:37] for w in heard] == ["'pressure' took one value in training"]


def test_a_small_change_in_a_large_constant_is_noticed():
    X = np.column_stack([T, np.full(50, 1e9)])
    with pytest.warns(UserWarning, match="'x1' took one value"):
        default_fit(X, NOISE, inference="map").predict(X + 1)


def test_leaving_a_plane_that_whitening_flattened_draws_a_warning():
    X, y = problem(60)
    tied = np.column_stack([X, 5 - 100 * X[:, 0]])
    model = default_fit(tied, y, whiten=True, inference="map")
    model.predict((tied[1:] + tied[:-1]) / 2)
    with pytest.warns(UserWarning, match="exact combinations") as heard:
        model.predict(tied + np.array([0, 0, 10]))
    assert heard[0].filename == __file__
