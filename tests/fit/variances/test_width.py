"""The overall width of the intervals, as held-out sites judge it."""

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.neighbors import KNeighborsRegressor

from sklearn_csgp._fit.variances.width import std_multiple
from sklearn_csgp.kernels import Matern
from sklearn_csgp.metrics import coverage_scorer

from ...oracle import default_fit, design, wave

Z = np.random.default_rng(0).normal(size=(3000, 1))


def test_the_multiple_recovers_a_normal_scale_and_trusts_few_errors_little():
    assert std_multiple(0.5 * Z) == pytest.approx(0.5, rel=0.05)
    assert 1 < std_multiple(3 * norm.ppf(np.linspace(0.05, 0.95, 6))[:, None]) < 1.5


def test_under_heavy_tails_the_multiple_lies_between_the_two_intervals():
    z = np.random.default_rng(0).standard_t(3, (3000, 1))
    sizes = np.abs(z) / std_multiple(z)
    assert 0.5 < np.mean(sizes < 0.6745) < 0.62
    assert 0.925 < np.mean(sizes < 1.96) < 0.95


class Memory(TransformerMixin, BaseEstimator):
    """Its one term is the output of the nearest run that it was fitted to."""

    def fit(self, X, y):
        self.nearest_ = KNeighborsRegressor(1).fit(X, y)
        return self

    def transform(self, X):
        return self.nearest_.predict(X)[:, None]


def test_a_basis_that_has_fitted_the_noise_is_found_out_on_the_reserved_sites():
    def f(X):
        return wave(X) + np.random.default_rng(len(X)).normal(0, 0.5, len(X))

    X, new = design(450, 2), design(1500, 2, seed=9)
    settings = {"kernel": Matern(), "warp": False, "whiten": False, "heteroscedastic": False}
    model = default_fit(X, f(X), basis=Memory(), inference="map", **settings)
    mean, std = model.predict(new, return_std=True)
    unwidened = np.mean(np.abs(f(new) - mean) < 1.96 * std / model.diagnostics_.std_factor)
    assert unwidened < 0.75
    assert coverage_scorer(model, new, f(new)) > 0.85
