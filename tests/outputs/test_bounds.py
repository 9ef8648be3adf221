"""Outputs from 0 up, and from 0 to 1."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logit

from sklearn_csgp import load
from sklearn_csgp._emulator.link import Log1p

from ..oracle import check_predictions, default_fit, design, problem, wave

(X, F), T = problem(60, noise=0.2), 1.4 * design(200, 2, seed=1) - 0.2
# The inverse of each transform, with its bounds.
INVERSES = {"log1p": lambda f: np.expm1(np.maximum(f + 2, 0)), "logit": lambda f: expit(2 * f - 1)}
any_transform = pytest.mark.parametrize("name", INVERSES)


def fitted(X, y, name, **settings):
    return default_fit(X, y, target_transform=name, inference="map", **settings)


@any_transform
def test_it_is_the_fit_to_the_transformed_values(name):
    y = INVERSES[name](F)
    forward, back = (logit, expit) if name == "logit" else (np.log1p, lambda f: np.expm1(f.clip(0)))
    model, plain = fitted(X, y, name), fitted(X, forward(y), None)
    assert model.target_transform_ == name
    assert_allclose(model.predict_interval(T), back(plain.predict_interval(T)), atol=1e-6)
    centre, std = plain.predict(T[:9], return_std=True)
    values = back(centre + std * stats.norm.ppf((np.arange(100_000)[:, None] + 0.5) / 100_000))
    assert_allclose(model.predict(T[:9], True), [values.mean(0), values.std(0)], rtol=2e-3)


@any_transform
def test_every_method_is_in_the_users_units(name, tmp_path):
    model = fitted(X, y := INVERSES[name](F), name)
    points = X[:4] * 0.1 + 0.45
    mean, covariance = model.predict(points, return_cov=True, include_noise=False)
    draws = model.sample_y(points, 40_000, 0, include_noise=False)
    assert_allclose(draws.mean(axis=1), mean, rtol=0.01)
    assert_allclose(np.cov(draws), covariance, atol=0.06 * covariance.max())
    above, below = (model.predict(points + np.array([step, 0]), True) for step in (1e-5, -1e-5))
    for of, rise in zip(("mean", "std"), np.subtract(above, below), strict=True):
        assert_allclose(model.predict_gradient(points, of=of)[:, 0], rise / 2e-5, rtol=0.01)
    left_out, std = model.loo_predict(return_std=True)
    assert 0.7 < np.std((left_out - y) / std) < 1.3
    model.save(tmp_path / "bounded.csgp")
    assert_array_equal(load(tmp_path / "bounded.csgp").predict(points), model.predict(points))
    updated = copy.deepcopy(model).update(np.tile(points, (10, 1)), np.tile(0.9 * mean, 10))
    assert np.all(updated.predict(points) < mean)


@pytest.mark.parametrize(("name", "most"), [("log1p", np.inf), ("logit", 1)])
def test_values_at_the_bounds_are_fitted_and_nothing_passes_them(name, most):
    def function(X):
        return np.clip(wave(X) - 0.3, 0, most)

    model = fitted(rows := design(120, 2), function(rows), name)
    assert not len(model.outliers_)
    for values in (model.predict(T), model.predict_interval(T), model.sample_y(T, 50, 0)):
        assert 0 <= values.min() <= values.max() <= most
    assert model.predict_interval(T).min() == 0
    check_predictions(model, new := design(300, 2, seed=2), function(new), rmse=0.1)


def test_slopes_pass_through_the_log_odds():
    rows = design(8, 1)
    y = expit(3 * np.sin(8 * rows[:, 0]))
    model = fitted(rows, y, "logit")
    model.fit(rows, y, gradient=(y * (1 - y))[:, None] * 24 * np.cos(8 * rows))
    check_predictions(model, new := design(99, 1, 1), expit(3 * np.sin(8 * new[:, 0])), rmse=0.005)


@pytest.mark.parametrize(("name", "bad"), [("log1p", -0.01), ("logit", -0.01), ("logit", 1.01)])
def test_a_value_out_of_bounds_is_refused_by_row(name, bad):
    with pytest.raises(ValueError, match=f"y is {bad} in column 0, row 3 "):
        fitted(X, np.where(np.arange(60) == 3, bad, expit(F)), name, robust=False)


def test_an_update_cannot_bring_the_first_exact_zero():
    with pytest.raises(ValueError, match="strictly between 0 and 1, as all were in fit"):
        fitted(X, expit(F), "logit", robust=False).update(X[:1] / 2, [0])


def test_the_mean_rests_on_no_tail_beyond_all_the_runs():
    mean, std = Log1p().moments(X[:1], np.log1p([[43.0]]), np.array([[13.0]]), noisy=True)
    assert 43 < mean < std < 44 * np.exp(3)
