"""Categories whose levels have an order, differ in size, or have too few runs."""

import copy

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp import load
from sklearn_csgp.inspection import summary
from sklearn_csgp.metrics import crps
from sklearn_csgp.sensitivity import sobol_indices

from ..oracle import any_length, check_predictions, default_fit, design

pytestmark = any_length
GRADES, SIZES = [f"g{k}" for k in range(16, 0, -1)], np.array([1, 30, 1000])


def graded(ranks, seed=0):
    a = design(len(ranks), 1, seed)[:, 0]
    X = pd.DataFrame({"a": a, "grade": pd.Categorical.from_codes(ranks, GRADES, ordered=True)})
    return X, np.sin(ranks / 3) * (1 + a) + np.cos(4 * a)


def rigs(n, seed=0, sizes=SIZES):
    U, k = design(n, 2, seed), np.arange(n) % 3
    y = np.sin(4 * U[:, 0] + k) + U[:, 1] ** 2 + 0.02 * np.random.default_rng(seed).normal(size=n)
    X = pd.DataFrame({"a": U[:, 0], "b": U[:, 1], "rig": np.array(["bench", "pilot", "plant"])[k]})
    return X, sizes[k] * y


def test_an_order_is_used_even_for_a_grade_that_no_run_had():
    model = default_fit(*graded(np.tile(np.delete(np.arange(16), 6), 4)))
    assert model.categories_[1] == GRADES
    check_predictions(model, *graded(np.arange(400) % 16, 1), rmse=0.004)
    X, y = graded(np.full(50, 6), 2)
    check_predictions(model, X, y, rmse=0.004)
    assert_array_equal(model.predict(X.astype({"grade": str})), model.predict(X))
    assert sobol_indices(model, bounds=[(0, 1), GRADES], random_state=0).total_order[1] > 0.5


def test_arrow_declares_an_order_too():
    X, y = graded(np.tile(np.arange(16), 2))
    fits = (default_fit(one, y, inference="map") for one in (X, pa.table(X)))
    assert_array_equal(*(one.predict(X) for one in fits))


def test_a_label_without_a_place_in_the_order_gets_the_spread_of_all():
    model = default_fit(*graded(np.tile(np.arange(16), 3)), inference="map")
    with pytest.warns(UserWarning, match="never seen in training: 'other'"):
        std = model.predict(pd.DataFrame({"a": [0.5], "grade": ["other"]}), return_std=True)[1]
    assert std == pytest.approx(1.5 * np.sin(np.arange(16) / 3).std(), rel=0.2)


def test_an_order_that_means_nothing_costs_little():
    heights, scores = np.random.default_rng(0).normal(size=16), []
    (X, _), (new, _) = graded(np.tile(np.arange(16), 4)), graded(np.arange(400) % 16, 1)
    y, truth = (np.sin(5 * one.a) + heights[one.grade.cat.codes] for one in (X, new))
    for kind in (X.grade.dtype, str):
        model = default_fit(X.astype({"grade": kind}), y, inference="map")
        scores.append(crps(truth, *model.predict(new, return_std=True)))
    assert scores[0] < max(2 * scores[1], 0.005)


@pytest.fixture(scope="module")
def sized():
    return default_fit(*rigs(90), inference="map")


def test_each_level_is_fitted_at_its_own_scale(sized):
    new, truth = rigs(600, 1)
    for k, size in enumerate(SIZES):
        check_predictions(sized, new[k::3], truth[k::3], rmse=0.045 * size)
    assert "rig" in summary(sized).split("Scales")[1].splitlines()[0]


def test_the_scales_reach_every_method(sized, tmp_path):
    (X, y), (new, truth) = rigs(90), rigs(6, 1)
    mean, std = sized.predict(new, return_std=True)
    assert_allclose(np.diag(sized.predict(new, return_cov=True)[1]), std**2)
    assert_allclose((sized.sample_y(new, 10_000, 0).T - mean).std(axis=0), std, rtol=0.04)
    assert_allclose(sized.predict_interval(new)[:, 1] - mean, 1.96 * std, rtol=0.05)
    above, below = (sized.predict(new.assign(a=new.a + h), True) for h in (1e-5, -1e-5))
    for of, rise in zip(("mean", "std"), np.subtract(above, below), strict=True):
        assert_allclose(
            sized.predict_gradient(new, of=of)[:, 0] / std, rise / 2e-5 / std, atol=0.05
        )
    left_out, its_std = sized.loo_predict(return_std=True)
    assert 0.7 < np.std((left_out - y) / its_std) < 1.3
    assert np.abs((sized.fitted_values() - y) / its_std).max() < 3
    sized.save(tmp_path / "sized.csgp")
    assert_array_equal(load(tmp_path / "sized.csgp").predict(new), mean)
    assert np.abs((copy.deepcopy(sized).update(new, truth).predict(new) - truth) / std).max() < 3
    plain = default_fit(X, y, inference="map", C=30)
    assert sized.log_marginal_likelihood() > plain.log_marginal_likelihood() + 50


def test_levels_of_about_one_size_share_their_scale():
    for sizes in (np.ones(3), np.array([1, 1.5, 2])):
        assert "Scales" not in summary(default_fit(*rigs(60, sizes=sizes), inference="map"))


def test_a_level_with_one_run_gets_a_warning_and_the_others_none():
    X, y = rigs(40, sizes=np.ones(3))
    X.loc[0, "rig"] = "rare"
    model = default_fit(X, y, inference="map", robust=False)
    model.predict(X[1:], return_std=True)
    with pytest.warns(UserWarning, match="only one run had: 'rare' in column 'rig'"):
        model.predict(X.assign(rig="rare"))


def test_a_level_that_one_output_never_saw_is_new_to_it():
    (X, y), (new, truth) = rigs(90, sizes=np.ones(3)), rigs(300, 1, np.ones(3))
    other = np.cos(5 * X.b) + X.a + X.rig.map({"bench": 0, "pilot": 1, "plant": np.nan})
    model = default_fit(X, pd.DataFrame({"y": y, "other": other}), inference="map")
    seen = model.predict(new[::3], return_std=True)[1]
    with pytest.warns(UserWarning, match="with the output 'other': 'plant'"):
        mean, std = model.predict(new[2::3], return_std=True)
    assert std[:, 1].min() > max(0.3, 10 * np.median(seen[:, 1]))
    assert np.std(mean[:, 0] - truth[2::3]) < 0.05


def test_a_level_with_too_few_runs_for_its_own_scale_warns():
    X, y = rigs(90)
    X.loc[[0, 3], "rig"] = "rare"
    model = default_fit(X, y, inference="map", robust=False)
    with pytest.warns(UserWarning, match="too few runs to show their own scale: 'rare'"):
        model.predict(X[:1])
