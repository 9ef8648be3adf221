"""Runs that failed, which a code or a row of NaN marks."""

import copy
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp import CompactGPRegressor, load
from sklearn_csgp._fit.failures import failure_codes
from sklearn_csgp._fit.settings import check_settings
from sklearn_csgp.design import select_next_runs
from sklearn_csgp.inspection import summary
from sklearn_csgp.metrics import crps, neg_crps_scorer

from ..oracle import check_predictions, default_fit, design, wave

X, T = design(80, 2), design(400, 2, seed=1)
SAFE, DEEP = T[T[:, 0] < 0.3], T[T[:, 0] > 0.65]


def simulator(X, code=np.nan):
    return np.where(X[:, 0] > 0.45, code, wave(X))


@pytest.fixture(scope="module")
def model():
    with pytest.warns(UserWarning, match=r"y is NaN in \d+ row.* failed runs"):
        return default_fit(X, simulator(X), inference="map")


def test_where_runs_fail_is_learned_and_predictions_there_warn(model, tmp_path):
    check_predictions(model, SAFE, wave(SAFE), rmse=0.02)
    assert model.predict_failure(SAFE).max() < 0.2 < 0.8 < model.predict_failure(DEEP).min()
    assert_array_equal(model.training_.failed, X[:, 0] > 0.45)
    assert f"{np.sum(X[:, 0] > 0.45)} of 80 runs" in summary(model)
    for method in (model.predict, model.predict_interval, model.sample_y):
        with pytest.warns(UserWarning, match="would probably fail"):
            method(DEEP[:3])
    model.save(tmp_path / "model.csgp")
    assert_array_equal(load(tmp_path / "model.csgp").predict_failure(T), model.predict_failure(T))


@pytest.mark.parametrize("code", [-999, 1e30])
def test_a_code_in_most_rows_is_the_same_as_nan(model, code):
    n_failed = np.sum(X[:, 0] > 0.45)
    assert n_failed > len(X) / 2
    with pytest.warns(UserWarning, match=f"In {n_failed} the value recurs"):
        coded = default_fit(X, simulator(X, code), inference="map")
    assert_array_equal(coded.outliers_, np.flatnonzero(X[:, 0] > 0.45))
    assert_allclose(coded.predict(SAFE, True), model.predict(SAFE, True))
    assert_allclose(coded.predict_failure(T), model.predict_failure(T))


def test_the_scores_skip_failed_runs(model):
    y = np.where(np.arange(len(SAFE)) % 3, wave(SAFE), np.nan)
    kept = SAFE[~np.isnan(y)]
    assert_allclose(neg_crps_scorer(model, SAFE, y), -crps(wave(kept), *model.predict(kept, True)))
    assert_allclose(model.score(SAFE, y), model.score(kept, wave(kept)))


def test_an_update_may_bring_the_first_failures():
    model = default_fit(SAFE[:30], wave(SAFE[:30]), inference="map")
    assert not model.predict_failure(T).any()
    with pytest.warns(UserWarning, match="the value recurs"):
        model.update(DEEP[:8], np.full(8, -999))
    assert model.predict_failure(DEEP).mean() > 0.7
    check_predictions(model, SAFE, wave(SAFE), rmse=0.02)


def test_runs_that_finish_move_the_border(model):
    border = np.column_stack([np.full(10, 0.47), np.linspace(0, 1, 10)])
    updated = copy.deepcopy(model).update(border, wave(border))
    assert updated.predict_failure(border).mean() < model.predict_failure(border).mean() - 0.2


def test_failures_at_random_raise_no_alarm_and_close_no_region():
    with pytest.warns(UserWarning, match="y is NaN in 10 row"):
        model = default_fit(X, np.where(np.arange(80) % 8, wave(X), np.nan), inference="map")
    assert np.abs(model.predict_failure(T) - 1 / 8).mean() < 0.06
    check_predictions(model, T, wave(T), rmse=0.02)


@pytest.mark.parametrize("criterion", ["variance", "integrated_variance", "expected_improvement"])
def test_the_next_runs_keep_away(model, criterion):
    assert T[select_next_runs(model, T, 5, criterion=criterion), 0].max() < 0.47


def test_a_search_beside_a_region_that_crashes_seldom_enters_it():
    def function(X):
        value = np.sum((X - [0.7, 0.5]) ** 2, axis=1) + 0.3 * np.sin(5 * X[:, 0])
        return np.where(X.sum(axis=1) > 1.3, 1e6, value)

    runs = X[:20]
    for _ in range(4):
        with warnings.catch_warnings(action="ignore"):
            model = default_fit(runs, function(runs), inference="map")
        runs = np.vstack([runs, T[select_next_runs(model, T, 5, criterion="expected_improvement")]])
    assert np.sum(function(runs[20:]) == 1e6) <= 8


@pytest.mark.parametrize("wild", [500, 1e6, -5000])
def test_a_wild_value_does_not_hide_the_code(wild, model):
    y = simulator(X, -999)
    y[np.argmin(X[:, 0])] = wild
    found = failure_codes(y[:, None], check_settings(model.get_params(), 2))
    assert_array_equal(found[:, 0], y == -999)


def test_a_code_is_left_out_of_an_output_that_it_is_not_far_from():
    y = np.column_stack([simulator(X, -999), np.where(X[:, 0] > 0.45, -999, 900 * (3 + wave(X)))])
    with pytest.warns(UserWarning, match="the value recurs"):
        model = default_fit(X, y, inference="map")
    assert_allclose(model.predict(SAFE)[:, 1], 900 * (3 + wave(SAFE)), rtol=0.02)


def test_cheap_runs_that_finish_do_not_vouch_for_costly_ones():
    rows, is_costly = np.vstack([X[:30], T[:150]]), np.arange(180) < 30
    model = CompactGPRegressor(inference="map")
    with pytest.warns(UserWarning, match="failed runs"):
        model.fit(rows, np.where(is_costly, simulator(rows), 0.8 * wave(rows)), fidelity=is_costly)
    assert model.predict_failure(DEEP, 0).max() < 0.2 < 0.7 < model.predict_failure(DEEP).min()
    model.predict(DEEP, fidelity=0)
    model.update(DEEP[:2], 0.8 * wave(DEEP[:2]), fidelity=0)
    with pytest.warns(UserWarning, match="would probably fail"):
        model.predict(DEEP)


ORDINARY = {
    "long tail, with copies": np.exp(3 * np.repeat(np.sort(wave(X))[::2], 2)),
    "off": np.where(X[:, 0] < 0.4, 0, 100 + X[:, 1]),
    "saturated": np.minimum(wave(X), 1),
    "two values": np.where(X[:, 0] < 0.2, 5.0, 1000.0),
    "plateaus": np.repeat([0.0, 1, 5, 6], [20, 4, 42, 14]),
    "grades": np.round(3 * X[:, 0]),
    "rare counts": np.repeat([0.0, 1, 5], [60, 18, 2]),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_repeats_are_no_codes(name, model):
    likelihood = "poisson" if "counts" in name else "gaussian"
    settings = check_settings(model.get_params() | {"likelihood": likelihood}, 2)
    assert not failure_codes(ORDINARY[name][:, None], settings).any()
