"""All that a new covariance takes: a kernel, a part that owns its parameter, and a move."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._covariance import Shape
from sklearn_csgp._fit.selection import moves
from sklearn_csgp.inspection import summary
from sklearn_csgp.kernels import Matern, RadialKernel
from sklearn_csgp.metrics import crps

from ..oracle import DenseGP, any_length, correlation, default_fit, design


class Ringing(RadialKernel):
    """An exponential that oscillates. It is positive definite on a line."""

    def __init__(self, frequency=1.0):
        self.frequency = frequency

    def correlation(self, t):
        return np.exp(-t) * np.cos(self.frequency * t)


@dataclass(frozen=True, eq=False)
class Frequency(Shape):
    name, prior_sd = "log frequency", 2.0

    def apply(self, kernel):
        return Ringing(float(np.exp(self.values[0])))


def ringing(selector):
    moves.add_part(selector, Frequency(np.ones(1)))


RANGE, FREQUENCY, N = 0.2, 25.0, 150
X = design(N + 200, 1)
RNG = np.random.default_rng(0)
Y = np.linalg.cholesky(correlation(Ringing(FREQUENCY), X, X, RANGE)) @ RNG.normal(size=len(X))
SETTINGS = {"degree": 0, "warp": False, "heteroscedastic": False}


@pytest.fixture(autouse=True)
def with_the_move(monkeypatch):
    monkeypatch.setattr(moves, "MOVES", [*moves.MOVES, ringing])


@any_length
@pytest.mark.parametrize(("solver", "name"), [("auto", "dense"), ("vecchia", "vecchia")])
def test_it_is_selected_fitted_sampled_and_saved(solver, name):
    model = default_fit(X[:N], Y[:N], solver=solver, n_draws=60, **SETTINGS)
    assert model.solver_ == name
    assert model.selection_.maps["log frequency"] > 0

    frequencies = np.exp(model.posterior_["log frequency"][..., 0])
    assert frequencies.shape == (1, 60)
    assert len(np.unique(frequencies)) > 10
    waves = frequencies / model.posterior_["ranges"][..., 0] / np.ptp(X[:N])
    assert np.median(waves) == pytest.approx(FREQUENCY / RANGE, rel=0.1)
    assert "log frequency" in summary(model)

    moments = model.predict(X[N:], return_std=True)
    rival = default_fit(X[:N], Y[:N], kernel=Matern(0.5), solver="dense", **SETTINGS)
    assert crps(Y[N:], *moments) < crps(Y[N:], *rival.predict(X[N:], return_std=True))
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X[N:], return_std=True), moments)


def test_its_predictions_are_the_dense_ones():
    model = default_fit(X[:N], Y[:N], inference="map", **SETTINGS)
    kernel = Ringing(np.exp(model.posterior_["log frequency"].item()))
    ranges, constant = model.ranges_ * np.ptp(X[:N]), lambda A: np.ones((len(A), 1))
    mean, covariance = DenseGP(kernel, X[:N], Y[:N], ranges, model.nugget_, constant).predict(X[N:])
    std = model.diagnostics_.std_factor * np.sqrt(np.diag(covariance))
    found, widened = model.predict(X[N:], return_std=True)
    assert_allclose(found, mean, atol=1e-6)
    # Only the points that are as far from the runs as their rim have a wider std, by up to 2.
    is_inside = std < np.median(std)
    assert_allclose(widened[is_inside], std[is_inside], atol=1e-6)
    assert np.all((widened > std - 1e-6) & (widened < 2 * std + 1e-6))


def test_it_is_left_out_where_it_does_not_help():
    model = default_fit(
        X[:N], np.sin(5 * X[:N, 0]) + 0.001 * np.cos(999 * Y[:N]), inference="map", **SETTINGS
    )
    assert model.selection_.maps["log frequency"] < 0
    assert "log frequency" not in model.posterior_
