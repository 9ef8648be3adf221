"""Signal at a fine scale is found, not taken for noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import beta

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._fit.settings import check_settings
from sklearn_csgp._model.priors import JointPrior, RangePrior

from ...oracle import any_length, any_solver, check_predictions, default_fit

QUICK = {"inference": "map"}


@any_solver
@pytest.mark.parametrize("noise", [0, 0.3])
def test_short_waves_in_a_long_series(settings, noise):
    rng = np.random.default_rng(0)
    t, new = np.arange(200.0)[:, None], 199 * rng.random((200, 1))
    y = 2 * np.sin(t[:, 0] * 0.7) + rng.normal(0, noise, 200)
    model = default_fit(t, y, **QUICK | settings)
    check_predictions(model, new, 2 * np.sin(new[:, 0] * 0.7), rmse=0.3, include_noise=False)


@pytest.mark.parametrize("settings", [{}, {"solver": "builtin"}, {"C": 0.5}], ids=str)
def test_two_scales_in_a_longer_series(settings):
    def f(t):
        return (t[:, 0] / 200) ** 2 + 0.4 * np.sin(t[:, 0] * 0.6)

    rng = np.random.default_rng(0)
    t, new = np.arange(700.0)[:, None], 699 * rng.random((200, 1))
    model = default_fit(t, f(t) + rng.normal(0, 0.05, 700), **QUICK | settings)
    check_predictions(model, new, f(new), rmse=0.06, include_noise=False)


@any_solver
def test_short_waves_along_one_input_of_several(settings):
    def f(X):
        return np.sin(90 * X[:, 2]) + X[:, 0]

    rng = np.random.default_rng(0)
    X, new = rng.random((180, 5)), rng.random((200, 5))
    model = default_fit(X, f(X) + rng.normal(0, 0.05, 180), **QUICK | settings)
    check_predictions(model, new, f(new), rmse=0.2, include_noise=False)


@any_solver
def test_clusters_far_apart(settings):
    def f(X):
        return np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1])

    rng = np.random.default_rng(0)
    X, new = (rng.uniform(0, 3, (n, 2)) for n in (180, 200))
    for points in (X, new):
        points[::3] += [500, 0]
        points[1::3] += [200, 900]
    model = default_fit(X, f(X) + rng.normal(0, 0.05, 180), **QUICK | settings)
    check_predictions(model, new, f(new), rmse=0.15, include_noise=False)


@any_length  # on so few runs, rare draws that call it all noise keep the std from settling
@any_solver
@pytest.mark.parametrize("n", [5, 8])
def test_a_few_exact_runs_are_not_taken_for_noise(n, settings):
    x, new = ((np.arange(n) + 0.5) / n)[:, None], np.linspace(0.1, 0.9, 50)[:, None]
    model = default_fit(x, np.cos(5 * x[:, 0]) + x[:, 0], **settings)
    assert np.median(model.posterior_["nugget"]) < 0.01
    assert np.sqrt(np.mean((model.predict(new) - np.cos(5 * new[:, 0]) - new[:, 0]) ** 2)) < 0.1
    low, high = model.predict_interval(new, 0.5).T  # those rare draws decide the std, but not this
    assert np.median(high - low) < 0.2


@pytest.mark.parametrize(("C", "power"), [(1, 1), (None, 0.1)])
def test_the_nuggets_prior_is_the_documented_one(C, power):
    settings = check_settings(CompactGPRegressor(C=C or "auto").get_params(), n_inputs=1)
    x = np.linspace(-8, 4, 13)
    share = expit(x)
    expected = beta(power, 1).logpdf(share) + np.log(share * (1 - share))
    found = JointPrior(RangePrior(1.0, np.ones(0)), (settings.nugget_prior,)).log_densities(
        x[:, None]
    )[:, 0]
    assert_allclose(found - found[0], expected - expected[0], atol=1e-9)
