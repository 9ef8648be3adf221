"""An output that was seldom measured borrows from one that is related to it."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp import load
from sklearn_csgp.inspection import summary

from ..oracle import any_bound, any_length, default_fit, design

pytestmark = any_length
X, T = design(60, 2), design(200, 2, seed=1)


def outputs(X):
    first = np.sin(7 * X[:, 0]) * np.cos(4 * X[:, 1])
    return np.column_stack([np.cos(5 * X[:, 1]) + X[:, 0] ** 2, first, 2 * first + X[:, 0]])


def with_gaps(y, n=10):
    return np.where(
        (np.arange(len(y)) >= n)[:, None] & (np.arange(y.shape[1]) == y.shape[1] - 1), np.nan, y
    )


@pytest.fixture(scope="module")
def model():
    return default_fit(X, with_gaps(outputs(X)))


@pytest.mark.parametrize("settings", [{}, {"solver": "vecchia"}], ids=str)
def test_ten_values_suffice_beside_a_related_output(settings):
    model = default_fit(X, with_gaps(outputs(X)), inference="map", **settings)
    mean, std = (one[:, 2] for one in model.predict(T, return_std=True))
    assert np.std(mean - outputs(T)[:, 2]) < 0.02
    assert np.mean(np.abs(mean - outputs(T)[:, 2]) < 1.96 * std) > 0.85
    assert "'y2' from 'y1'" in summary(model)
    assert_allclose(model.fitted_values(), outputs(X), atol=0.01)


def test_an_unrelated_output_is_fitted_as_it_would_be_alone():
    for seed in range(4):
        A = design(60, 2, seed)
        y = with_gaps(outputs(A)[:, 1::-1], 14)
        both, alone = (
            default_fit(A, y, inference="map"),
            default_fit(A[:14], y[:14, 1], inference="map"),
        )
        assert_allclose(np.array(both.predict(T, True))[..., 1], alone.predict(T, True), rtol=1e-6)


@any_bound
def test_the_papers_model_borrows_nothing():
    assert "Borrowed" not in summary(default_fit(X, with_gaps(outputs(X)), C=30, inference="map"))


def test_its_errors_follow_the_donors(model):
    assert model.output_correlation()[1, 2] > 0.7
    draws, (mean, std) = model.sample_y(T[:5], 5000, 0), model.predict(T[:5], return_std=True)
    assert_allclose(draws.std(axis=2), std, rtol=0.05)
    assert np.corrcoef(draws[0, 1], draws[0, 2])[0, 1] > 0.7
    assert_allclose((draws.mean(axis=2) - mean) / std, 0, atol=0.06)


def test_it_is_saved_viewed_and_left_out(model, tmp_path):
    model.save(tmp_path / "model.csgp")
    assert_allclose(load(tmp_path / "model.csgp").predict(T, True), model.predict(T, True), 1e-6)
    own = model.output_groups_ == model.output_groups_[2]
    group = model.estimators_[model.output_groups_[2]]
    assert_allclose(group.predict(T), model.predict(T)[:, own], atol=1e-6)
    mean, std = model.loo_predict(return_std=True)
    assert np.abs(mean - outputs(X))[:, 2].max() < 0.05
    assert_array_equal(std > 0, True)


def test_runs_of_the_donor_alone_improve_it():
    model = default_fit(X[:25], with_gaps(outputs(X[:25])), inference="map")
    updated = copy.deepcopy(model).update(X[25:], with_gaps(outputs(X[25:]), 0))
    before, after = (np.std(one.predict(T) - outputs(T), axis=0)[2] for one in (model, updated))
    assert after < before / 3
    updated.update(T[:3], outputs(T[:3]))
    assert_allclose(updated.predict(T[:3]), outputs(T[:3]), atol=1e-3)
