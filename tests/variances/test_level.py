"""The overall width of the intervals, as held-out sites judge it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from sklearn_csgp import CompactGPRegressor, KernelFeatures
from sklearn_csgp._fit.settings import check_settings
from sklearn_csgp._model.noise import Noise
from sklearn_csgp._selection.pilot import Pilot
from sklearn_csgp._selection.unseen import seen_runs
from sklearn_csgp._variances.level import level, shortfall
from sklearn_csgp.kernels import Matern
from sklearn_csgp.metrics import coverage_scorer

from ..oracle import default_fit, design, wave

Z = np.random.default_rng(0).normal(size=(3000, 1))


def test_intervals_are_widened_only_when_they_clearly_cover_too_little():
    assert shortfall(Z) == shortfall(Z / 2) == 1
    assert shortfall(1.5 * Z) == pytest.approx(1.5, rel=0.05)


def test_the_level_recovers_a_normal_scale_and_trusts_few_errors_little():
    assert level(0.5 * Z) == pytest.approx(0.5, rel=0.05)
    assert 1 < level(3 * norm.ppf(np.linspace(0.05, 0.95, 6))[:, None]) < 1.5


def test_under_heavy_tails_the_level_lies_between_the_two_intervals():
    z = np.random.default_rng(0).standard_t(3, (3000, 1))
    sizes = np.abs(z) / level(z)
    assert 0.5 < np.mean(sizes < 0.6745) < 0.62
    assert 0.925 < np.mean(sizes < 1.96) < 0.95


def test_the_maps_learn_nothing_from_the_unseen_sites():
    X = design(200, 2)
    request = check_settings(CompactGPRegressor(warp=True, whiten=False).get_params(), 2)
    y, slopes = wave(X**2)[:, None], []
    for shift in (0, 5):
        pilot = Pilot(X, y, Noise.of_single_rows(y), replace(request, kernel=Matern()), False)
        pilot._survey.y[~seen_runs(X)] += shift
        slopes.append(pilot.learn_maps().maps["warp"].slopes_)
    assert np.ptp(slopes[0]) > 0.2
    assert np.array_equal(*slopes)


def test_a_basis_that_has_fitted_the_noise_is_found_out_on_the_unseen_sites():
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
