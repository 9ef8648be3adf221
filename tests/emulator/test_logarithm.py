"""target_transform="log": the model of log y, answering in the units of y."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp.inspection import summary

from ..oracle import default_fit, design, paper_model, problem, wave

X, LOGS = problem(300, noise=0.15)
LOGS, T = 3 * np.column_stack([LOGS, 2 - LOGS]), design(6, 2, seed=4)
SETTINGS = {"inference": "fixed", "ranges": 0.6, "nugget": 0.2}


@pytest.fixture(scope="module")
def model():
    return paper_model(target_transform="log", **SETTINGS).fit(X, np.exp(LOGS))


@pytest.fixture(scope="module")
def of_logs():
    return paper_model(**SETTINGS).fit(X, LOGS)


@pytest.mark.parametrize("noisy", [True, False])
def test_intervals_and_draws_are_the_exponentials_of_those_of_the_logarithm(model, of_logs, noisy):
    for answer in (
        lambda m: m.predict_interval(T, 0.8, include_noise=noisy),
        lambda m: m.sample_y(T, 5, random_state=0, include_noise=noisy),
    ):
        assert_allclose(answer(model), np.exp(answer(of_logs)))


@pytest.mark.parametrize("noisy", [True, False])
def test_moments_are_those_of_the_draws(model, noisy):
    points = np.vstack([T, T[:1] + 0.02])
    draws = model.sample_y(points, 100_000, random_state=0, include_noise=noisy)
    mean, std = model.predict(points, return_std=True, include_noise=noisy)
    same, cov = model.predict(points, return_cov=True, include_noise=noisy)
    assert_allclose(draws.mean(axis=2), mean, rtol=0.01)
    assert_allclose(draws.std(axis=2), std, rtol=0.03)
    assert_allclose([same, np.diagonal(cov).T], [mean, std**2])
    assert_allclose(np.corrcoef(draws[:, 1]), cov[..., 1] / np.outer(*[std[:, 1]] * 2), atol=0.02)


def test_the_mean_its_gradient_and_the_likelihood_are_in_the_users_units(model, of_logs):
    assert_allclose(model.predict(T), model.predict(T, return_std=True)[0])
    slopes = [(model.predict(T + h) - model.predict(T - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(model.predict_gradient(T), np.stack(slopes, axis=1), rtol=1e-4)
    expected = of_logs.log_marginal_likelihood() - LOGS.sum()
    assert model.log_marginal_likelihood() == pytest.approx(expected)
    centre, std = of_logs.loo_predict(return_std=True)
    assert_allclose(model.loo_predict(), np.exp(centre + std**2 / 2))


def test_outputs_over_many_decades_stay_positive_and_relatively_accurate():
    new = design(500, 2, seed=5)
    model = default_fit(X[:120], np.exp(8 * wave(X[:120])), target_transform="log")
    assert np.median(np.abs(model.predict(new) / np.exp(8 * wave(new)) - 1)) < 0.01
    far = np.array(model.predict(1e3 * new, return_std=True))
    assert np.all(np.isfinite(far) & (far > 0))
    assert "logarithm" in summary(model)
    opened = pickle.loads(pickle.dumps(model)).set_params(target_transform=None)
    assert_allclose(opened.predict(new), model.predict(new))


def test_known_noise_is_in_the_squared_units_of_y():
    y, settings = np.exp(LOGS[:, 0]), SETTINGS | {"nugget": 0}
    given = paper_model(target_transform="log", **settings).fit(X, y, (0.4 * y) ** 2)
    expected = paper_model(**settings).fit(X, LOGS[:, 0], np.log(1.16)).predict_interval(T)
    assert_allclose(given.predict_interval(T), np.exp(expected), rtol=1e-5)


@pytest.mark.parametrize(
    "variance", [lambda m: (m / 2) ** 2, lambda m: m, lambda m: 0 * m + 1], ids=["m^2", "m", "1"]
)
def test_the_true_variances_leave_the_mean_unbiased(variance):
    """With y for the mean in the variance of log y, the first case comes out a quarter too high."""
    A, rng = design(600, 2), np.random.default_rng(0)
    mean = np.exp(1 + A[:, 0] + np.sin(4 * A[:, 1]) / 2)
    s = np.log1p(variance(mean) / mean**2)
    y = mean * np.exp(rng.normal(-s / 2, np.sqrt(s)))
    model = paper_model(target_transform="log", inference="map", degree=3)
    model.fit(A[:200], y[:200], variance(mean[:200]))
    error = np.sqrt(s.mean() / 200)
    assert np.mean(model.predict(A) / mean) == pytest.approx(1, abs=3 * error)
    model.update(A[200:], y[200:], variance(mean[200:]))
    assert np.mean(model.predict(A) / mean) == pytest.approx(1, abs=2 * error)


def test_an_output_that_is_not_positive_is_named():
    y = pd.DataFrame({"flux": np.ones(300), "drag": np.arange(300) != 7})
    with pytest.raises(ValueError, match=r"is 0 in column 'drag', row 7 .* offset"):
        default_fit(X, y, target_transform="log")
