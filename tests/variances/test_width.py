"""The overall width of the intervals, as held-out sites judge it."""

import numpy as np
import pytest
from scipy.stats import norm

from sklearn_csgp import KernelFeatures
from sklearn_csgp._variances.width import std_multiple
from sklearn_csgp.metrics import coverage_scorer

from ..oracle import default_fit, design

Z = np.random.default_rng(0).normal(size=(3000, 1))


def test_the_multiple_recovers_a_normal_scale_and_trusts_few_errors_little():
    assert std_multiple(0.5 * Z) == pytest.approx(0.5, rel=0.05)
    assert 1 < std_multiple(3 * norm.ppf(np.linspace(0.05, 0.95, 6))[:, None]) < 1.5


def test_under_heavy_tails_the_multiple_lies_between_the_two_intervals():
    z = np.random.default_rng(0).standard_t(3, (3000, 1))
    sizes = np.abs(z) / std_multiple(z)
    assert 0.5 < np.mean(sizes < 0.6745) < 0.62
    assert 0.925 < np.mean(sizes < 1.96) < 0.95


def test_a_basis_that_has_fitted_the_noise_is_found_out_on_the_reserved_sites():
    def f(X):
        noise = np.random.default_rng(1).normal(0, 0.2, len(X))
        return np.sin(3 * X).sum(axis=1) + np.prod(np.cos(4 * X[:, :3]), axis=1) + noise

    X, new, basis = (
        design(100, 10, seed=1),
        design(1500, 10, seed=9),
        KernelFeatures(40, rotate=True),
    )
    model = default_fit(X, f(X), basis=basis, heteroscedastic=False, inference="map")
    mean, std = model.predict(new, return_std=True)
    unwidened = np.mean(np.abs(f(new) - mean) < 1.96 * std / model.diagnostics_.std_factor)
    assert unwidened < 0.85 < coverage_scorer(model, new, f(new))
