"""Wild values of y, and real features that look like them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._fit.outliers import find_outliers
from sklearn_csgp._fit.settings import check_settings
from sklearn_csgp.inspection import summary
from sklearn_csgp.kernels import Matern

from ..oracle import DenseGP, check_predictions, default_fit, design, problem, wave

(X, Y), T = problem(100, noise=0.05), design(200, 2, seed=3)


def found(X, y, noise=None, **settings):
    request = check_settings(CompactGPRegressor(**settings).get_params(), X.shape[1])
    return np.flatnonzero(
        find_outliers(Observations.of_single_rows(X, y[:, None], noise), request)
    ).tolist()


def spoiled(y, rows, values):
    out = y.copy()
    out[rows] = values
    return out


def test_a_failed_run_is_named_once_and_left_out():
    with pytest.warns(UserWarning, match=r"outliers: row 7, with the values -999") as heard:
        model = default_fit(X, spoiled(Y, 7, -999), inference="map")
    assert len(heard) == 1
    model = pickle.loads(pickle.dumps(model))
    assert model.outliers_.tolist() == [7]
    check_predictions(model, T, wave(T), 0.05)
    assert model.loo_predict()[7] == pytest.approx(Y[7], abs=0.2)
    assert "left out in rows 7" in summary(model)

    with pytest.warns(UserWarning, match="outliers: row 1,"):
        model.update(T[:3], spoiled(wave(T[:3]), 1, -999))
    assert model.outliers_.tolist() == [7, 101]
    check_predictions(model, T, wave(T), 0.05)


def test_the_papers_model_is_robust_only_if_asked_and_then_that_of_the_other_rows():
    given = {"kernel": Matern(), "ranges": 0.5, "nugget": 0.01, "degree": 0, "inference": "fixed"}
    y = np.column_stack([spoiled(Y, 7, 30), Y])
    assert not len(default_fit(X, y, **given).outliers_)
    with pytest.warns(UserWarning, match="outliers"):
        model = default_fit(X, y, robust=True, **given)
    for k, rows in enumerate([np.arange(100) != 7, slice(None)]):
        dense = DenseGP(Matern(), X[rows], Y[rows], 0.5, 0.01, lambda A: np.ones((len(A), 1)))
        assert_allclose(model.predict(T)[:, k], dense.predict(T)[0], atol=1e-8)


def test_the_doubt_near_a_wild_value_does_not_vanish_if_it_is_huge():
    stds = []
    for value in (1e12, 1e30):
        with pytest.warns(UserWarning, match="outliers: row 7"):
            model = default_fit(
                X, spoiled(np.exp(Y), 7, value), inference="map", target_transform="log"
            )
        stds.append(model.predict(X[[7]], return_std=True)[1])
    assert_allclose(*stds)
    assert stds[1] > np.exp(Y[7])


def test_a_code_that_no_logarithm_could_take():
    with pytest.warns(UserWarning, match="outliers: row 7,"):
        model = default_fit(X, spoiled(np.exp(Y), 7, -999), target_transform="log", inference="map")
    assert model.score(T, np.exp(wave(T))) > 0.98


@pytest.mark.parametrize("value", [-999, 1e30, 9.97e36, 12])
def test_any_size_is_found_in_any_order_and_units(value):
    y, order = spoiled(Y, [3, 50], value), np.random.default_rng(0).permutation(100)
    assert found(X, y) == [3, 50]
    assert sorted(order[found(1e6 * X[order], 1e-9 * y[order] + 1)]) == [3, 50]


def test_failures_that_fill_a_region():
    rows = np.flatnonzero(X[:, 0] > 0.7)
    assert found(X, spoiled(Y, rows, -999)) == rows.tolist()


@pytest.mark.parametrize("n", [200, 50_000])
def test_a_share_of_shifted_values(n):
    (A, y), rng = problem(n, 3, noise=0.02), np.random.default_rng(5)
    rows = np.sort(rng.choice(n, n // 20, replace=False))
    y[rows] += rng.uniform(1, 3, len(rows)) * rng.choice([-1, 1], len(rows))
    taken = found(A, y)
    assert np.isin(rows, taken).mean() > 0.98
    assert len(taken) < 1.1 * len(rows)


def test_true_takes_what_auto_leaves():
    y = spoiled(Y, 7, Y[7] + 0.6)
    assert (found(X, y), found(X, y, robust=True)) == ([], [7])


def test_a_row_that_is_known_to_be_noisy_is_not_wild():
    y, noise = spoiled(Y, 7, Y[7] + 5), np.full((100, 1), 0.05**2)
    assert (found(X, y, noise), found(X, y, spoiled(noise, 7, 25))) == ([7], [])


REAL = {
    "jump": lambda A: np.sin(3 * A[:, 1]) + 20 * (A[:, 0] + 0.3 * A[:, 1] > 0.6),
    "step": lambda A: 1.0 * (A[:, 0] > 0.8),
    "peak": lambda A: A[:, 0] + 10 * np.exp(-np.sum((A - 0.4) ** 2, axis=1) / 0.01),
    "pole": lambda A: 1 / (0.01 + np.linalg.norm(A - 0.3, axis=1)),
    "decades": lambda A: 10 ** (8 * A[:, 0] * A[:, 1]),
    "ridge": lambda A: np.exp(-200 * (A[:, 0] - A[:, 1]) ** 2),
}


@pytest.mark.parametrize("name", REAL)
def test_real_features_are_no_outliers(name):
    for seed in range(5):
        assert_array_equal(found(A := design(150, 2, seed), REAL[name](A)), [])
