"""Far values that the inputs predict are results. The others are wild, wherever they stand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._fit.outliers import find_outliers
from sklearn_csgp._fit.settings import check_settings

from ..oracle import check_predictions, default_fit, design, problem, wave

T = design(300, 2, seed=1)


def quick():
    return CompactGPRegressor(inference="map", random_state=0)


def labelled(labels, seed):
    X = design(len(labels), 2, seed)
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "m": labels}), wave(X)


def test_an_output_that_is_off_in_a_region():
    X = design(100, 2)
    model = quick().fit(X, np.where(X[:, 0] < 0.4, 0, 100 + 10 * X[:, 1]))
    assert_allclose(model.predict([[0.1, 0.5], [0.8, 0.5]]), [0, 105], atol=5)


def test_zeros_that_strike_at_random_are_wild():
    X, y = problem(100)
    with pytest.warns(UserWarning, match="wild values in 10 row"):
        model = quick().fit(X, np.where(np.arange(100) < 10, 0, 100 + y))
    assert np.abs(model.predict(T) - 100 - wave(T)).mean() < 0.02


def test_a_level_whose_output_is_zero():
    (X, y), (new, _) = labelled(["A", "B", "off"] * 20, 0), labelled(["off"] * 99, 1)
    model = quick().fit(X, np.where(X.m == "off", 0, 300 + 10 * y))
    assert np.abs(model.predict(new)).max() < 1


def test_a_levels_only_run_is_kept():
    (X, y), (new, truth) = labelled([*"ABC" * 20, "R"], 0), labelled(["R"] * 99, 1)
    model = quick().fit(X, y + 8 * (X.m == "R"))
    with pytest.warns(UserWarning, match="only one run had"):
        assert np.abs(model.predict(new) - truth - 8).mean() < 1


@pytest.mark.filterwarnings("ignore:y has wild values")
@pytest.mark.parametrize("strays", [[], [0]])
def test_the_runs_past_a_threshold_are_kept(strays):
    def exceedance(X):
        return 100 * np.maximum(0, X.sum(axis=1) - 3.4) + X[:, 0]

    X, new = np.split(np.random.default_rng(1).random((4150, 5)), [150])
    y = exceedance(X)
    y[strays] -= 30
    model, new = quick().fit(X, y), new[new.sum(axis=1) > 3.5]
    assert model.outliers_.tolist() == strays
    mean, std = model.predict(new, return_std=True)
    assert np.sqrt(np.mean((mean - exceedance(new)) ** 2)) < 15
    assert np.mean(np.abs(mean - exceedance(new)) < 1.96 * std) > 0.6


def test_runs_that_depart_all_round_the_rim_are_kept():
    X = np.random.default_rng([3001, 50]).normal(size=(50, 4))
    y = X[:, 0] + np.logaddexp(0, 4 * (np.linalg.norm(X, axis=1) - 3))
    settings = check_settings(quick().get_params(), 4)
    assert not find_outliers(Observations.of_single_rows(X, y[:, None]), settings).any()


def test_a_wild_value_among_few_costly_runs():
    X, level = design(90, 2), np.repeat([0, 1], [80, 10])
    y = np.where(level, wave(X), 0.8 * wave(X) + 0.3 * X[:, 0])
    assert not len(quick().fit(X, y, fidelity=level).outliers_)
    y[-1] = -999
    with pytest.warns(UserWarning, match="outliers: row 89,"):
        model = quick().fit(X, y, fidelity=level)
    check_predictions(model, T, wave(T), rmse=0.05)


def test_a_wild_slope_costs_only_itself():
    X = design(30, 2)
    slopes = np.transpose([(wave(X + h) - wave(X - h)) / 2e-6 for h in 1e-6 * np.eye(2)])
    slopes[5, 1] = -999
    with pytest.warns(UserWarning, match="The gradient has wild values in 1 row.* row 5,"):
        model = quick().fit(X, wave(X), gradient=slopes)
    assert (model.training_.n_slopes, model.outliers_.tolist()) == (59, [5])
    check_predictions(model, T, wave(T), rmse=0.005)


def test_a_code_in_the_slopes_of_a_region():
    X = design(40, 2)
    slopes = np.transpose([(wave(X + h) - wave(X - h)) / 2e-6 for h in 1e-6 * np.eye(2)])
    slopes[is_coded := X.sum(axis=1) > 1.3] = -999
    with pytest.warns(UserWarning, match="The gradient has wild values"):
        model = quick().fit(X, 3 + wave(X), gradient=slopes)
    assert model.training_.n_slopes == 2 * np.sum(~is_coded)


def test_a_wild_count():
    X = design(100, 2)
    y = np.random.default_rng(0).poisson(20 * np.exp(wave(X) / 2))
    y[7] = 50_000
    with pytest.warns(UserWarning, match="outliers: row 7,"):
        model = default_fit(X, y, likelihood="poisson", inference="map")
    assert np.abs(np.log(model.predict(T) / 20) - wave(T) / 2).mean() < 0.1


def test_what_was_left_out_is_not_hidden_behind_a_tight_interval():
    X, y = problem(80)
    y[7] += 6
    with pytest.warns(UserWarning, match="outliers: row 7,"):
        model = quick().fit(X, y)
    points = np.vstack([X[7], X[7] + 1e-4, T])
    mean, std = model.predict(points, return_std=True, include_noise=False)
    assert_allclose(mean[:2], y[7] - 6, atol=0.02)
    assert model.predict_interval(points[:2])[:, 1].min() > y[7]
    assert std[:2].min() > 3 > 300 * np.median(std)
    assert_allclose(np.diag(model.predict(points[:9], return_cov=True)[1]), std[:9] ** 2, atol=1e-8)


def test_wild_values_that_strike_only_one_half_are_no_regime():
    X, y = problem(2000, noise=0.02)
    rows = np.flatnonzero(X[:, 0] < 0.5)[::12]
    y[rows] += np.random.default_rng(0).uniform(5, 50, len(rows))
    settings = check_settings(quick().get_params(), 2)
    is_wild = find_outliers(Observations.of_single_rows(X, y[:, None]), settings)
    assert_array_equal(np.flatnonzero(is_wild), rows)
