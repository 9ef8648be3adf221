"""Inputs that took few values: the mean stays sane between them, and the std covers its error."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._data.embedding import Embedding
from sklearn_csgp._fit.selection.grids import find_grids

from ...oracle import DenseGP, any_solver, check_predictions, default_fit, paper_model

RNG = np.random.default_rng(1)
NEW = RNG.random((300, 3))
GRID = np.array(list(product(np.linspace(0, 1, 4), repeat=3)))


def additive(X):
    return np.exp(2 * X[:, 0]) + np.cos(5 * X[:, 1]) - X[:, 2]


@pytest.fixture(scope="module")
def on_grid():
    return default_fit(GRID, additive(GRID))


def test_levels_may_be_uneven_or_only_nearly_equal():
    rng, cycle = np.random.default_rng(0), np.arange(60)
    columns = [
        rng.random(60),
        10.0 ** (cycle % 4),
        cycle % 3 + rng.normal(0, 1e-3, 60),
        np.full(60, 0.1),
        0.1 * (1 + cycle % 2) * 3 / 3 + 1e-17 * rng.random(60),
    ]
    found = find_grids(np.transpose(columns), 60, Embedding.of_numbers(len(columns)))
    assert {k: len(levels.low) for k, levels in found.items()} == {1: 4, 2: 3, 4: 2}


def test_replicates_do_not_make_levels():
    sites = np.random.default_rng(0).permutation(np.arange(20.0)).reshape(10, 2)
    assert not find_grids(np.repeat(sites, 9, axis=0), 10, Embedding.of_numbers(sites.shape[1]))


@any_solver
@pytest.mark.parametrize("jitter", [0, 1e-4])
def test_between_three_levels(settings, jitter):
    def f(X):
        return np.sin(4 * X[:, 0]) + np.exp(1.8 * X[:, 1])

    rng = np.random.default_rng(2)
    X = np.column_stack([rng.random(70), np.arange(70) % 3 / 2 + rng.normal(0, jitter, 70)])
    model = default_fit(X, f(X) + rng.normal(0, 0.02, 70), **settings)
    assert model.pipeline_["features"].powers_[:, 1].max() <= 2
    check_predictions(model, NEW[:, :2], f(NEW), rmse=0.3)


@any_solver
def test_between_the_lines_of_a_grid(settings):
    check_predictions(default_fit(GRID, additive(GRID), **settings), NEW, additive(NEW), rmse=0.3)


def test_an_inert_input_does_not_sway_the_curve_between_levels():
    """Its levels repeat each run, so the likelihood favours whatever mean fits the runs closest."""

    def bump(X):
        return 1 / (1 + ((X[:, 0] - 0.55) / 0.45) ** 2)

    X = np.array(list(product(np.linspace(0, 1, 8), repeat=2)))
    check_predictions(default_fit(X, bump(X)), NEW[:, :2], bump(NEW), rmse=0.02 * bump(NEW).std())


def test_the_std_still_vanishes_on_the_grid_and_along_a_straight_input(on_grid):
    along = GRID + [0, 0, 1 / 6] * (GRID[:, 2:] < 1)
    assert on_grid.predict(GRID, return_std=True)[1].max() < 1e-3
    assert on_grid.predict(along, return_std=True)[1].max() < 0.02


def test_covariances_draws_and_intervals_carry_the_same_doubt(on_grid):
    points = np.vstack([NEW[:5], [[1.2, 0.5, 0.5]]])
    mean, std = on_grid.predict(points, return_std=True)
    cov = on_grid.predict(points, return_cov=True)[1]
    assert_allclose(np.diag(cov), std**2, rtol=1e-6)
    assert_allclose(np.cov(on_grid.sample_y(points, 40_000, 0)), cov, atol=0.03 * cov.max())
    assert_allclose(on_grid.predict_interval(points)[:, 1] - mean, 1.96 * std, rtol=0.05)


def test_the_papers_model_keeps_its_own_std_on_a_grid():
    model = paper_model(inference="fixed", ranges=0.6).fit(GRID, additive(GRID))
    cov = DenseGP(model.kernel_, GRID, additive(GRID), 0.6).predict(NEW[:20])[1]
    assert_allclose(model.predict(NEW[:20], return_std=True)[1] ** 2, np.diag(cov))


def test_two_levels_draw_a_warning_between_them_only():
    frame = pd.DataFrame({"x": NEW[:40, 0], "switch": np.arange(40) % 2})
    model = default_fit(frame, np.sin(4 * frame.x) + frame.switch, inference="map")
    on_levels = model.predict(frame.assign(x=NEW[40:80, 0]), return_std=True)[1]
    with pytest.warns(UserWarning, match="'switch' took only two values"):
        between = model.predict(frame.assign(switch=0.5), return_std=True)[1]
    assert between.min() > 0.2 > 10 * np.median(on_levels)
