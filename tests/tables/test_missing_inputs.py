"""NaN in X: a reading that was lost, or an input that some designs do not have."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp import load, plots
from sklearn_csgp.calibration import calibrate
from sklearn_csgp.design import select_next_runs
from sklearn_csgp.inspection import summary, to_arviz
from sklearn_csgp.metrics import coverage_scorer
from sklearn_csgp.sensitivity import main_effects, sobol_indices

from ..oracle import NO_SEARCH, any_length, any_solver, check_predictions, default_fit, design

pytestmark = any_length
T = design(600, 3, seed=1)


def function(X):
    return np.sin(4 * X[:, 0]) + X[:, 1] ** 2 + X[:, 0] * X[:, 2]


def lost(X, every=5):
    return np.where((np.arange(len(X)) % every == 0)[:, None] & [False, True, False], np.nan, X)


def exchangers(n, seed):
    is_pipe, (flow, bore, pitch) = np.arange(n) % 2 == 0, design(n, 3, seed).T
    X = pd.DataFrame({"kind": np.where(is_pipe, "pipe", "fin"), "flow": flow})
    X = X.assign(bore=np.where(is_pipe, bore, np.nan), pitch=np.where(is_pipe, np.nan, pitch))
    return X, np.sin(3 * flow) + np.where(is_pipe, np.cos(4 * bore), 2 * pitch**2)


@pytest.fixture(scope="module")
def model():
    X = design(120, 3)
    return default_fit(lost(X), function(X))


@any_solver
def test_lost_readings_neither_blur_the_other_runs_nor_get_tight_intervals(settings):
    X = design(120, 3)
    model = default_fit(lost(X), function(X), inference="map", **settings)
    check_predictions(model, T, function(T), rmse=0.01)
    assert not len(model.outliers_)
    # The square of a uniform number has an sd of 0.3.
    check_predictions(model, lost(T, 1), function(T), rmse=0.36, include_noise=False)


def test_an_input_that_a_design_does_not_have_adds_no_noise():
    check_predictions(default_fit(*exchangers(60, 0)), *exchangers(400, 1), rmse=0.01)


def test_every_method_tells_the_same_story(model, tmp_path):
    points = lost(T[:6], 2)
    mean, std = model.predict(points, return_std=True)
    assert_allclose(np.diag(model.predict(points, return_cov=True)[1]), std**2, rtol=1e-3)
    assert_allclose(model.sample_y(points, 10_000, 0).std(axis=1), std, rtol=0.05)
    assert_allclose(model.predict_interval(points)[:, 1] - mean, 1.96 * std, rtol=0.1)
    assert_array_equal(np.isnan(model.predict_gradient(points)), np.isnan(points))
    model.save(tmp_path / "model.csgp")
    assert_array_equal(load(tmp_path / "model.csgp").predict(points, True)[1], std)
    left_out = model.loo_predict(return_std=True)[1]
    assert left_out[::5].min() > 0.2 > 10 * np.median(left_out)
    updated = copy.deepcopy(model).update(lost(T[:20]), function(T[:20]))
    assert_array_equal(updated.training_.X[120:], lost(T[:20]))
    check_predictions(updated, T[20:], function(T[20:]), rmse=0.01)


def test_the_tools_take_it(model):
    X = lost(T)
    found = sobol_indices(model, X, n_samples=512, random_state=0)
    assert found.total_order.argmax() == 0
    assert np.isfinite(main_effects(model, X, random_state=0).mean).all()
    assert len(set(select_next_runs(model, X[:100], 3, criterion="integrated_variance"))) == 3
    bounds = [0.3, np.nan, (0, 1)]
    assert np.isfinite(calibrate(model, 1.4, 1e-4, bounds, n_draws=200).draws[:, 2]).all()
    assert np.isfinite(
        plots.SliceDisplay.from_estimator(model, X, function(T), feature=1).mean
    ).all()
    assert plots.StructureDisplay.from_estimator(model).axes_ is not None
    plt.close("all")
    assert "24 rows lack some inputs" in summary(model)
    assert to_arviz(model) is not None


def test_an_input_that_no_run_lacked_is_averaged_over():
    X = design(80, 3)
    model, points = default_fit(X, function(X), inference="map"), lost(T, 1)
    check_predictions(model, points, function(T), rmse=0.33)
    mean, std = model.predict(points[:4], return_std=True)
    assert_allclose(std, 0.3, rtol=0.2)
    assert_allclose(np.diag(model.predict(points[:4], return_cov=True)[1]), std**2, rtol=1e-6)
    assert_allclose(model.sample_y(points[:4], 3200, 0).std(axis=1), std, rtol=0.03)
    ends = model.predict_interval(points, 0.9)
    assert np.mean((ends[:, 0] < function(T)) & (function(T) < ends[:, 1])) > 0.8
    assert_allclose(model.predict(lost(T[:4], 2))[1::2], model.predict(T[1:4:2]))
    step = np.array([1e-5, 0, 0])
    rise = model.predict(points[:4] + step) - model.predict(points[:4] - step)
    assert_allclose(model.predict_gradient(points[:4])[:, 0], rise / 2e-5, atol=1e-3)
    assert_allclose(model.predict(points[:4]), mean)
    with pytest.raises(ValueError, match="lack a value that no run lacked"):
        model.update(points[:1], [0])


@pytest.mark.parametrize("library", ["nullable", "object", "polars"])
def test_every_mark_of_a_missing_value_is_the_same(library):
    X, y = exchangers(30, 0)
    X.loc[::7, "kind"] = None
    other = X.convert_dtypes() if library == "nullable" else X.astype(object).where(X.notna(), None)
    other = pl.DataFrame(other.to_dict("list")) if library == "polars" else other
    first, second = (default_fit(one, y, **NO_SEARCH) for one in (X, other))
    assert first.categories_[0] == ["fin", "pipe", None]
    assert_array_equal(first.predict(X), second.predict(other))


def test_lost_readings_at_the_cheap_level_are_inherited():
    X, level = design(70, 3), np.arange(70) >= 60
    given = np.where(level[:, None], X, lost(X, 3))
    model = default_fit(X, function(X), inference="map")
    model.fit(given, np.where(level, 2, 1) * function(X), fidelity=level)
    assert coverage_scorer(model, lost(T, 1), 2 * function(T)) > 0.85


def test_a_few_lost_readings_cannot_show_their_noise_and_are_averaged_over():
    X = design(80, 3)
    model = default_fit(lost(X, 30), function(X), inference="map")
    check_predictions(model, T, function(T), rmse=0.02)
    check_predictions(model, lost(T, 1), function(T), rmse=0.33)
