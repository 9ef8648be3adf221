"""The std beyond the runs allows for the course of a warp."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._emulator.predictor import Predictor

from ..oracle import default_fit, design, process_of

X = design(80, 2)


def function(X):
    return np.sin(5 * X[:, 0] ** 2) + np.exp(2 * X[:, 1])


@pytest.fixture(scope="module", params=["auto", "vecchia"])
def model(request):
    return default_fit(X, function(X), warp=True, inference="map", solver=request.param)


def added_variance(model, points):
    process = process_of(model)
    with_it, without = (
        Predictor(replace(process, doubts_its_warp=flag)).moments(points, True)[:, 1, 0] ** 2
        for flag in (True, False)
    )
    return with_it - without


def test_nothing_is_added_among_the_runs(model):
    assert not added_variance(model, (X + X[::-1]) / 2).any()


def test_what_is_added_grows_as_the_square_of_the_distance(model):
    steps = np.array([0.005, 0.01])
    points = np.column_stack([X[:, 0].max() + steps, [0.5, 0.5]])
    near, far = np.sqrt(added_variance(model, points))
    assert_allclose(far / near, 4, rtol=0.15)


def test_runs_that_are_added_there_end_the_doubt(model):
    new = np.array([[1.03, 0.5]])
    assert added_variance(model, new)[0] > 0
    updated = copy.deepcopy(model).update(new, model.predict(new))
    assert added_variance(updated, new - 1e-9)[0] == 0
