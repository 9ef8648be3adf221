"""Pass or fail, and more classes than two."""

import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.gaussian_process import GaussianProcessClassifier, kernels
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_csgp import CompactGPClassifier, load
from sklearn_csgp.inspection import summary
from sklearn_csgp.plots import ReliabilityDisplay

from ..oracle import NO_SEARCH, any_length, design, wave

pytestmark = any_length
T = design(2000, 2, seed=1)


def chance(X):
    return expit(2 * (wave(X) - 1))


def outcomes(X, seed=0):
    return np.where(np.random.default_rng(seed).random(len(X)) < chance(X), "pass", "fail")


def fitted(X, y, **settings):
    return CompactGPClassifier(**{"inference": "map", "random_state": 0} | settings).fit(X, y)


@parametrize_with_checks([CompactGPClassifier(**NO_SEARCH)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def model():
    return fitted(X := design(200, 2), outcomes(X), inference="mcmc")


def test_the_probabilities_are_about_as_near_the_true_ones_as_scikit_learns(model):
    peer = GaussianProcessClassifier(1.0 * kernels.Matern([1.0, 1.0], nu=2.5))
    theirs = peer.fit(X := design(200, 2), outcomes(X)).predict_proba(T)[:, 1]
    found = model.predict_proba(T)
    assert model.classes_.tolist() == ["fail", "pass"]
    assert_allclose(found.sum(axis=1), 1)
    assert np.abs(found[:, 1] - chance(T)).mean() < 1.1 * np.abs(theirs - chance(T)).mean()
    assert_array_equal(model.predict(T) == "pass", found[:, 1] > 0.5)


def test_many_rows_take_neighbours_and_gain_by_their_number():
    model = fitted(X := design(1500, 2, seed=2), outcomes(X), warp=False, whiten=False)
    assert model.solver_ == "vecchia"
    assert np.abs(model.predict_proba(T)[:, 1] - chance(T)).mean() < 0.04


def test_leaving_out_scores_as_new_rows_do(model):
    y = outcomes(X := design(200, 2))
    left_out, seen = log_loss(y, model.loo_predict_proba()), log_loss(y, model.predict_proba(X))
    assert seen < left_out == pytest.approx(log_loss(outcomes(T), model.predict_proba(T)), abs=0.08)


def test_it_is_saved_and_updated(model, tmp_path):
    model.save(tmp_path / "classes.csgp")
    for again in (load(tmp_path / "classes.csgp"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(again.predict_proba(T[:50]), model.predict_proba(T[:50]))
        assert_array_equal(again.predict(T[:50]), model.predict(T[:50]))
    updated = copy.deepcopy(model).update(T[:400], outcomes(T[:400], 1))
    before, after = (np.abs(one.predict_proba(T)[:, 1] - chance(T)) for one in (model, updated))
    assert after.mean() < 0.8 * before.mean()
    with pytest.raises(ValueError, match="class 'melt', which the fit has not"):
        updated.update(T[:1], ["melt"])
    assert len(updated.loo_predict_proba()) == 600


def test_an_update_that_shows_a_cluster_of_a_rare_class_warns():
    model = fitted(design(100, 2), np.arange(100) == 0)
    with pytest.warns(UserWarning, match="too flat to follow them"):
        model.update(0.1 + 0.06 * T[:15], np.ones(15, bool))


def test_separable_classes_get_sharp_but_finite_probabilities():
    model = fitted(X := design(100, 2), X.sum(axis=1) > 1)
    found, distance = model.predict_proba(T)[:, 1], T.sum(axis=1) - 1
    assert log_loss(distance > 0, found) < 0.12
    assert found[distance > 0.3].min() > 0.95
    assert 0.1 < found[np.abs(distance) < 0.005].mean() < 0.9


def test_labels_that_no_input_predicts_get_their_share():
    model = fitted(design(150, 4), np.random.default_rng(3).random(150) < 0.3, inference="mcmc")
    assert np.abs(model.predict_proba(design(500, 4, seed=1))[:, 1] - 0.3).mean() < 0.04


def test_three_classes_from_a_raw_table():
    def table(n, seed):
        a, b = design(n, 2, seed).T
        X = pd.DataFrame({"a": a, "b": b, "m": np.resize(["tin", "zinc"], n)})
        X.loc[::9, "b"] = np.nan
        return X, pd.Series(np.select([a < 0.3, X.m == "tin"], ["cold", "melts"], "holds"))

    model, (X, y) = fitted(*table(90, 0)), table(400, 1)
    assert model.classes_.tolist() == ["cold", "holds", "melts"]
    assert model.score(X, y) > 0.95
    assert log_loss(y, model.predict_proba(X)) < 0.15


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["a"] * 10, "only one class, 'a'"),
        (["a", "b", None] + ["a"] * 7, "missing in row 2"),
        (["a", "b", np.nan] + ["a"] * 7, "missing in row 2"),
        (np.linspace(0, 1, 10), "continuous"),
    ],
)
def test_refusals(y, message):
    with pytest.raises(ValueError, match=message):
        fitted(design(10, 2), y)


def test_the_display_compares_each_bins_share_with_its_probability(model):
    y, found = outcomes(T), model.predict_proba(T)[:, 1]
    display = ReliabilityDisplay.from_estimator(model, T, y, n_bins=4)
    (bins,), quarters = display.bins_, np.split(np.argsort(found), 4)
    assert bins.label == "pass"
    assert_allclose(bins.predicted, [found[rows].mean() for rows in quarters])
    assert_allclose(bins.observed, [np.mean(y[rows] == "pass") for rows in quarters])
    assert np.all((bins.low < bins.observed) & (bins.observed < bins.high))
    assert_allclose(display.axes_[0].containers[0].lines[0].get_ydata(), bins.observed)
    with pytest.raises(ValueError, match="'melt', which is not among the classes"):
        ReliabilityDisplay.from_estimator(model, T[:2], ["pass", "melt"])
    plt.close("all")


def test_the_display_has_a_curve_for_each_of_three_classes_and_bins_ties_together():
    X, y = design(30, 1), np.arange(30) % 3
    pipeline = make_pipeline(StandardScaler(), CompactGPClassifier(inference="map")).fit(X, y)
    assert len(ReliabilityDisplay.from_estimator(pipeline, X, y).bins_) == 3
    tied = ReliabilityDisplay.from_predictions(np.arange(100) < 30, np.tile([0.7, 0.3], (100, 1)))
    assert_allclose([tied.bins_[0].predicted, tied.bins_[0].observed], [[0.3], [0.3]])
    plt.close("all")


def test_a_summary_is_refused_by_name():
    X = np.linspace(0, 1, 20)[:, None]
    model = CompactGPClassifier(inference="map").fit(X, X[:, 0] > 0.5)
    with pytest.raises(TypeError, match="For a classifier"):
        summary(model)
