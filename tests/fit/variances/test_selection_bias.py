"""What widens the intervals beyond the posterior's own: margins, refits and the rim."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp._emulator.discrepancy import beyond_variance
from sklearn_csgp._emulator.predictor import Predictor
from sklearn_csgp._emulator.variance_model import Factors
from sklearn_csgp._fit.variances import fitting
from sklearn_csgp._fit.variances.table import ResidualTable
from sklearn_csgp._fit.variances.width import at_the_rim, larger_rise
from sklearn_csgp._model.validation import Residuals
from sklearn_csgp.kernels import Matern

from ...oracle import any_length, default_fit, design, paper_model, problem, process_of

PLAIN = {"inference": "map", "warp": False, "whiten": False, "heteroscedastic": False}


def exceedance(X):
    return 100 * np.maximum(0, X.sum(axis=1) - 3.4) + X[:, 0]


def coverage(model, X, truth):
    mean, std = model.predict(X, return_std=True)
    return np.mean(np.abs(truth - mean) < 1.96 * std)


def stds_without(model, X, **changes):
    return Predictor(replace(process_of(model), **changes)).moments(X, noisy=True)[:, 1, 0]


@pytest.mark.parametrize(
    ("of_folds", "of_refits", "expected"), [(2, 1, 2), (2, 3, 3), (0.5, 0.5, None)]
)
@pytest.mark.parametrize("noise", [0, 3])
def test_c_is_the_larger_multiple_with_a_standard_error_to_spare(
    of_folds, of_refits, expected, noise, monkeypatch
):
    """The margin is up to exp(n^-1/2), and fades as the nugget takes over the errors."""
    multiples = iter([of_folds, of_refits])
    monkeypatch.setattr(fitting, "std_multiple", lambda z: next(multiples))
    found = default_fit(*problem(100, noise=noise), **PLAIN).diagnostics_.std_factor
    if expected is None:
        assert found == 1
    else:
        low, high = (0, 0.1) if noise else (0.75, 1)
        assert low < 10 * np.log(found / expected) <= high


def test_the_posteriors_own_spread_counts_towards_the_refits_multiple():
    variances = fitting.Variances(c=1.2, with_refits=3.0)
    assert [variances.std_factor(spread) for spread in (1, 2, 4)] == [3, 1.5, 1.2]


def test_each_refitted_fold_is_measured_with_its_own_nugget(monkeypatch):
    tables = []

    def recorded(*arguments):
        tables.append(ResidualTable(*arguments))
        return tables[-1]

    monkeypatch.setattr(fitting, "ResidualTable", recorded)
    default_fit(*problem(40, noise=0.2), **PLAIN)
    folds = tables[-1].folds
    nuggets = [fold.parameters.nugget for fold in folds for _ in range(len(fold.held))]
    assert len(set(nuggets)) > 1
    assert_array_equal(tables[-1].in_folds.nugget[:, 0], nuggets)


def test_no_fold_has_a_say_in_the_scale_of_the_surface_that_measures_it(monkeypatch):
    found, original = [], fitting._scaled

    def twice(surface, learner, table):
        found.append(original(surface, learner, table))
        errors, first = table.in_folds.errors, len(table.folds[0].held)
        errors[:first] *= 10
        found.append(original(surface, learner, table))
        errors[:first] /= 10
        return found[0]

    monkeypatch.setattr(fitting, "_scaled", twice)
    default_fit(*problem(100, noise=0.1), **PLAIN | {"heteroscedastic": True})
    (surface, logs), (shaken, its_logs) = found
    assert_array_equal(logs[:, :20], its_logs[:, :20])
    assert np.all(its_logs[:, 20:] > logs[:, 20:] + 1)
    assert np.all(shaken.offsets > surface.offsets + 1)


@pytest.fixture(scope="module")
def kinked():
    X = np.random.default_rng(0).random((150, 5))
    with pytest.warns(UserWarning, match="too short"):
        return default_fit(X, exceedance(X))


@pytest.fixture(scope="module")
def past_the_threshold():
    new = design(4000, 5, seed=1)
    return new[new.sum(axis=1) > 3.5]


def test_a_metric_that_few_runs_taught_is_not_trusted(kinked, past_the_threshold):
    assert "metric" in kinked.posterior_
    assert coverage(kinked, past_the_threshold, exceedance(past_the_threshold)) > 0.6
    on_the_plane = 0.6 * past_the_threshold
    assert np.median(kinked.predict(on_the_plane, return_std=True)[1]) < 0.05


def test_the_refits_spread_reaches_every_method(kinked, past_the_threshold):
    points = past_the_threshold[:6]
    mean, std = kinked.predict(points, return_std=True)
    covariance = kinked.predict(points, return_cov=True)[1]
    assert_allclose(np.diag(covariance), std**2)
    draws = (kinked.sample_y(points, 20_000, 0).T - mean) / std
    assert_allclose(draws.T @ draws / len(draws), covariance / np.outer(std, std), atol=0.04)
    assert_allclose(kinked.predict_interval(points)[:, 1] - mean, 1.96 * std, rtol=0.05)
    assert_array_equal(pickle.loads(pickle.dumps(kinked)).predict(points, True)[1], std)
    updated = copy.deepcopy(kinked).update(points, exceedance(points))
    assert np.all(updated.predict(points, return_std=True)[1] < std / 3)


def test_refits_raise_the_variance_to_half_their_mean_square_and_never_lower_it():
    differences = np.random.default_rng(0).normal(size=(5, 3, 1))
    half = np.mean(differences**2, axis=0) / 2
    variance = half * [[0], [0.4], [3]]
    added = np.sum(beyond_variance(differences, variance) ** 2, axis=0)
    assert_allclose(variance + added, np.maximum(variance, half))


@any_length
def test_a_metric_that_all_the_runs_teach_keeps_its_intervals(monkeypatch):
    def ridge(X):
        return np.sin(4 * X @ [1, 0.7, -0.5])

    X, new = design(150, 3), design(1000, 3, seed=1)
    y = ridge(X) + 0.01 * np.random.default_rng(0).normal(size=150)
    assert process_of(default_fit(X, y)).draws.n_refits == 0  # so many runs need none
    monkeypatch.setattr(fitting, "_AMPLE_SITES_PER_PARAMETER", np.inf)
    model = default_fit(X, y)
    draws = process_of(model).draws
    assert draws.n_refits == 5
    without = stds_without(model, new, draws=replace(draws, n_refits=0))
    assert np.quantile(model.predict(new, return_std=True)[1] / without, 0.95) < 1.05


def test_intervals_double_beyond_the_rim_and_stay_as_they_are_within():
    def f(Z):
        return np.sin(2 * Z[:, 0]) + 0.3 * Z[:, 1] ** 3

    X, new = (np.random.default_rng(n).normal(size=(n, 2)) for n in (120, 4000))
    model, radii = default_fit(X, f(X), inference="map"), np.linalg.norm(new, axis=1)
    ratios = model.predict(new, return_std=True)[1] / stds_without(model, new, rise=None)
    assert np.mean(ratios[radii < 1.5] == 1) > 0.95
    assert np.median(ratios[radii > 3.2]) == pytest.approx(2, rel=0.05)


def test_stds_that_are_already_too_wide_for_the_outer_sites_gain_nothing_at_the_rim():
    ones, latent = np.ones((100, 1)), np.linspace(0.01, 1, 100)
    for size, expected in [(0.4, 1), (0.75, 1.5), (3, 2)]:
        errors = np.where(latent > 0.8, size, 1) * np.sqrt(latent)
        sites = Residuals(
            np.arange(100), errors[:, None], latent, 0 * ones, ones, 0 * ones, 0 * ones
        )
        corners, logs = at_the_rim(sites, Factors(ones, ones))
        assert_allclose(np.exp([corners, logs / 2]), [[0.901, 9.01], [1, expected]])


def test_the_outer_twentieth_of_normal_inputs_is_covered_on_average():
    """Its errors come from a few features of the function, so one design says little."""
    functions = [
        lambda Z: np.sin(2 * Z[:, 0]) + 0.3 * Z[:, 1] ** 3,
        lambda Z: np.exp(Z @ [0.6, -0.4]) + Z[:, 0] * Z[:, 1],
        lambda Z: np.hypot(1, Z @ [1, 1]) + np.tanh(Z[:, 0]),
    ]
    new = np.random.default_rng(9).normal(size=(4000, 2))
    outer, found = new[np.linalg.norm(new, axis=1) > 2.45], []
    for seed, f in enumerate(3 * functions):
        X = np.random.default_rng(seed).normal(size=(60, 2))
        found.append(coverage(default_fit(X, f(X), inference="map"), outer, f(outer)))
    assert 0.85 < np.mean(found) < 0.99


def test_the_papers_model_has_no_rim():
    X, y = problem(60, noise=0.1)
    paper = paper_model(Matern(), C=30, nugget="auto", inference="map", heteroscedastic=True)
    assert process_of(paper.fit(X, y)).rise is None


def test_of_two_rises_the_larger_counts():
    rim, groups = np.array([[0.0, 1], [0, 1]]), np.array([[-2.0, 4], [0, 1.5]])
    assert_allclose(larger_rise(rim, groups), [[-2, 0, 1, 4], [0, 0.5, 1, 1.5]])
    assert larger_rise(rim, None) is rim
