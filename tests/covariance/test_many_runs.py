"""`Anova` on more runs than selection compares exactly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp import CompactGPRegressor, load
from sklearn_csgp._fit import schedule
from sklearn_csgp._fit.selection import moves, search
from sklearn_csgp.features import InducingFeatures
from sklearn_csgp.kernels import Anova, Matern
from sklearn_csgp.metrics import interval_coverage

rng = np.random.default_rng(0)
X, NEW = rng.random((700, 4)), rng.random((300, 4))


def additive(X):
    return np.sum(np.abs(X - 0.4) ** 1.5 * np.sin(25 * X), axis=1)


def fit(n, function=additive):
    return CompactGPRegressor(inference="map", warp=False, random_state=0).fit(
        X[:n], function(X[:n])
    )


def error(model):
    return np.std(model.predict(NEW) - additive(NEW))


@pytest.fixture(scope="module")
def on_few():
    return error(fit(300))


@pytest.fixture(autouse=True)
def small_pilots(monkeypatch):
    monkeypatch.setattr(moves, "_RUNS_IN_A_PILOT", 200)


def test_an_exact_fit_keeps_it(on_few):
    model = fit(700)
    assert isinstance(model.kernel_, Anova)
    assert error(model) < on_few


def test_with_neighbours_it_joins_the_mean(on_few, monkeypatch, tmp_path):
    monkeypatch.setattr(search, "MOST_FOR_EXACT", 500)
    # The features leave the kernel little to explain, so its mode lies far along a flat ridge.
    monkeypatch.setattr(schedule, "_MOST_ROUGH_STEPS", 150)
    model = fit(700)
    assert model.solver_ == "vecchia"
    assert isinstance(model.basis_, InducingFeatures)
    assert error(model) < on_few
    assert interval_coverage(additive(NEW), *model.predict(NEW, True)) > 0.88
    far = np.column_stack([np.full(len(NEW), 1.5), NEW[:, 1:]])  # where one term is unknown
    assert np.median(model.predict(far, True)[1]) > additive(NEW[:, :1]).std() / 2
    model.save(tmp_path / "model.csgp")
    assert_allclose(load(tmp_path / "model.csgp").predict(NEW, True), model.predict(NEW, True))


def test_a_radial_function_does_not_get_it():
    model = fit(700, lambda X: np.linalg.norm(X - 0.5, axis=1))
    assert not [name for name in model.selection_.contest if "Anova" in name or "inducing" in name]


def test_the_features_are_nystroms():
    ranges, weights = np.array([0.3, 0.5, 1, 2]), np.array([1, 0.5, 0.2, 0.9])
    features = InducingFeatures(Anova(Matern(0.5), weights), ranges, 20).fit(X[:50])

    def kernel(left, right):
        return np.prod(1 - weights + weights * np.exp(-abs(left[:, None] - right) / ranges), axis=2)

    terms, centres = features.transform(NEW[:9]), features.centres_
    across = kernel(NEW[:9], centres)
    assert centres.shape == (20, 4)
    assert_allclose(terms @ terms.T, across @ np.linalg.solve(kernel(centres, centres), across.T))


def test_the_features_refuse_what_they_cannot_compute():
    with pytest.raises(ValueError, match="kernel must be a built-in one"):
        InducingFeatures(Matern(1.2)).fit(X)
    with pytest.raises(ValueError, match="ranges"):
        InducingFeatures(ranges=[1, 2]).fit(X)
