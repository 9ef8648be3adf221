"""Decades, jumps, ridges and log targets are found unaided, and reported."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._covariance import Anisotropy
from sklearn_csgp._fit.selection.decades import log_scales
from sklearn_csgp.features import InputScaler
from sklearn_csgp.inspection import summary
from sklearn_csgp.kernels import Matern
from sklearn_csgp.metrics import coverage_scorer, crps, interval_coverage
from sklearn_csgp.plots import StructureDisplay, TraceDisplay, WarpDisplay

from ...oracle import any_bound, default_fit, design

# From a number between 0 and 1 to an input that spans decades.
LAYOUTS = {
    "positive": lambda u: 10 ** (9 * u - 9),
    "negative": lambda u: -(10 ** (6 * u + 3)),
    "both signs": lambda u: np.sinh(24 * u - 12),
}


def swell(U):
    return np.cos(10 * U[:, 0]) * (1 + U[:, 1])


def lines(model):
    return {line[:10].strip(): line[11:] for line in summary(model).splitlines()}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_an_input_over_decades_is_found(layout):
    runs, new = design(90, 2), design(300, 2, seed=1)
    X, T = (np.column_stack([layout(U[:, 0]), U[:, 1]]) for U in (runs, new))
    model = default_fit(X, swell(runs) + np.random.default_rng(1).normal(0, 0.01, 90))
    mean, std = model.predict(T, return_std=True)
    assert np.std(mean - swell(new)) < 0.1
    assert interval_coverage(swell(new), mean, std) > 0.85
    assert lines(model)["Log scale"] == "x0"
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(T), mean)
    steps = 1e-5 * T[:9] * [1, 0]
    slopes = (model.predict(T[:9] + steps) - model.predict(T[:9] - steps)) / 2e-5
    assert_allclose(model.predict_gradient(T[:9])[:, 0] * T[:9, 0], slopes, atol=1e-4)


def test_each_input_takes_its_logarithm_only_if_y_follows_that():
    runs = design(80, 2)
    X = 10 ** (4 * runs - 4)
    y = np.sin(8 * runs[:, 0]) + np.sin(5 * X[:, 1]) + np.random.default_rng(1).normal(0, 0.01, 80)
    assert lines(default_fit(X, y, inference="map"))["Log scale"] == "x0"
    for settings in ({"warp": False}, {"solver": "dense"}):
        assert "Log scale" not in lines(default_fit(X, y, inference="map", **settings))


def test_ordinary_inputs_are_no_candidates_for_a_logarithm():
    rng = np.random.default_rng(0)
    X = [rng.random(500), rng.normal(size=500), 1e9 + rng.random(500), rng.integers(2, size=500)]
    assert not log_scales(np.column_stack([*X, np.zeros(500)])).any()
    with pytest.raises(ValueError, match="log_scales must hold"):
        InputScaler(log_scales=[1, -1]).fit(design(9, 2))


def test_the_warp_of_a_logged_input_is_drawn_in_the_users_units():
    runs = design(50, 2)
    X = np.column_stack([10 ** (5 * runs[:, 0]), runs[:, 1]])
    display = WarpDisplay.from_estimator(default_fit(X, swell(runs), warp=True, inference="map"))
    assert_allclose(display.curves["x0"][0, [0, -1]], [1, 1e5])
    plt.close(display.figure_)


@pytest.mark.parametrize(
    ("n", "function"),
    [
        (120, lambda X: np.sin(3 * X[:, 1]) + 2 * (X[:, 0] + 0.3 * X[:, 1] > 0.6)),
        (150, lambda X: X[:, 0] + 1.5 * (np.sum((X - 0.5) ** 2, axis=1) < 0.09)),
        (100, lambda X: np.sin(2 * X[:, 0]) + 3 / (1 + np.sum((X - 0.4) ** 2, axis=1) / 0.003)),
    ],
    ids=["jump", "disc", "peak"],
)
def test_a_sharp_feature_spoils_neither_the_mean_nor_the_intervals(n, function):
    X, T = np.split(np.random.default_rng(0).random((n + 500, 2)), [n])
    model, truth = default_fit(X, function(X)), function(T)
    plain = default_fit(X, function(X), kernel=Matern(1.5), solver="dense", inference="map")
    ours, theirs = (one.predict(T, return_std=True) for one in (model, plain))
    assert np.std(ours[0] - truth) < 1.25 * np.std(theirs[0] - truth)
    assert crps(truth, *ours) < crps(truth, *theirs)
    # Around a jump, coverage differs by about 0.05 from one design to the next.
    others = (default_fit(A, function(A)) for A in (design(n, 2, seed) for seed in (1, 2)))
    assert np.mean([coverage_scorer(one, T, truth) for one in (model, *others)]) > 0.85


def test_any_metric_can_be_matched():
    root = np.random.default_rng(0).normal(size=(4, 4))
    part, ranges = Anisotropy.identity(np.array([3.0, 1, 4, 2])).matching(root @ root.T)
    assert_allclose(part.fixed.matrix / ranges**2 @ part.fixed.matrix.T, root @ root.T)


@pytest.fixture(scope="module")
def ridge():
    X = design(100, 4)
    return default_fit(
        X, np.sin(4 * (X[:, 0] - X[:, 2])) + np.random.default_rng(1).normal(0, 0.01, 100)
    )


def test_a_ridge_is_found_sampled_and_reported(ridge):
    assert ridge.posterior_["metric"].shape == (1, ridge.n_draws_, 6)
    assert np.ptp(ridge.posterior_["metric"], axis=1).min() > 0
    assert "x1" not in lines(ridge)["Axis 1"]
    display = StructureDisplay.from_estimator(ridge)
    assert abs(display.directions[0] @ [1, 0, -1, 0]) > 0.99 * np.sqrt(2)
    assert_allclose(display.shares[:, [1, 3]], 0, atol=0.001)
    assert [ax.get_title() for ax in display.axes_][:2] == ["Effects", "Directions"]
    plt.close(display.figure_)
    plt.close(TraceDisplay.from_estimator(ridge).figure_)


def test_a_sampled_map_survives_saving_and_new_runs(ridge):
    new = design(12, 4, seed=5)
    truth, model = np.sin(4 * (new[:, 0] - new[:, 2])), pickle.loads(pickle.dumps(ridge))
    assert_allclose(model.predict(new, return_std=True), ridge.predict(new, return_std=True))
    assert_allclose(model.update(new, truth).fitted_values()[-12:], truth, atol=0.03)


def test_the_summary_says_which_inputs_act_alone():
    X = design(150, 5)
    y = np.sin(9 * X[:, 0]) + np.sin(4 * X[:, 1]) * np.cos(5 * X[:, 2]) + np.sqrt(X[:, 3])
    found = lines(default_fit(X, y, inference="map"))
    assert (found["Act alone"], found["Interact"], found["No effect"]) == ("x0, x3", "x1, x2", "x4")
    assert "x3 stretched" in found["Warps"]


def test_on_few_runs_the_seed_has_no_say_in_the_search():
    X = design(60, 3)
    y = swell(X**2) + np.random.default_rng(1).normal(0, 0.01, len(X))
    first, second = (default_fit(X, y, random_state=seed) for seed in (1, 2))
    assert first.selection_.contest == second.selection_.contest
    assert first.nugget_ != second.nugget_


RUNS = design(80, 2)
NOISE = np.random.default_rng(1).normal(0, 0.1, 80)


@any_bound
@pytest.mark.parametrize("settings", [{}, {"C": 2.0}], ids=str)
@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (np.exp(2 * swell(RUNS) + NOISE), "log"),
        (np.exp(2 * swell(RUNS) + NOISE) - 1, None),
        (2.4 + swell(RUNS) + NOISE, None),
        (1e4 + swell(RUNS) + NOISE, None),
    ],
    ids=["multiplicative", "not positive", "additive", "far from 0"],
)
def test_the_logarithm_of_y_is_taken_where_it_predicts_better(y, expected, settings):
    auto, given = (
        default_fit(RUNS, y, inference="map", target_transform=transform, **settings)
        for transform in ("auto", expected)
    )
    assert auto.target_transform_ == given.target_transform_ == expected
    assert_allclose(auto.predict(RUNS + 0.01, True), given.predict(RUNS + 0.01, True))
    assert ("logarithm" in summary(auto)) == (expected == "log")


def test_the_logarithm_is_chosen_for_several_outputs_with_replicates():
    X = np.vstack([RUNS[:40]] * 2)
    y = np.exp(np.outer(np.sin(4 * X[:, 0]) + X[:, 1] + NOISE / 2, [2, 3]))
    model = default_fit(X, y, inference="map", target_transform="auto")
    assert {one.target_transform_ for one in model.estimators_} == {"log"}
