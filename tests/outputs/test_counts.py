"""Poisson and negative binomial counts."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_csgp import CompactGPRegressor, load
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._fit.outliers import find_outliers
from sklearn_csgp._fit.settings import check_settings
from sklearn_csgp.inspection import summary

from ..oracle import any_length, any_solver, check_predictions, default_fit, design, wave

pytestmark = any_length
X, T = design(200, 2), design(500, 2, seed=1)


def expected(X):
    return np.exp(wave(X) - 0.5)


def counts(X, dispersion=1e-9, seed=0, size=1):
    rng = np.random.default_rng(seed)
    return rng.poisson(size * expected(X) * rng.gamma(1 / dispersion, dispersion, len(X)))


def fitted(X, y, likelihood="poisson", **settings):
    return default_fit(X, y, likelihood=likelihood, **{"inference": "map"} | settings)


def dispersion_of(model, X):
    mean, std = model.predict(X, return_std=True)
    doubt = model.predict(X, return_std=True, include_noise=False)[1] ** 2
    return (std**2 - doubt - mean) / (mean**2 + doubt)


@pytest.fixture(scope="module")
def model():
    return fitted(X, counts(X, 0.5), "negative_binomial", inference="mcmc")


@any_solver
def test_the_expected_count_is_found_and_covered(settings):
    model = fitted(X, counts(X), **settings)
    check_predictions(model, T, expected(T), rmse=0.7, include_noise=False)
    assert_allclose(dispersion_of(model, T), 0, atol=1e-9)


def test_intervals_and_draws_are_whole_numbers_of_one_distribution(model):
    ends, draws = model.predict_interval(T[:8], 0.9), model.sample_y(T[:8], 20_000, 0)
    for values in (ends, draws):
        assert_array_equal(values, np.maximum(np.round(values), 0))
    mean, std = model.predict(T[:8], return_std=True)
    assert_allclose([draws.mean(axis=1), draws.std(axis=1)], [mean, std], rtol=0.05)
    assert_allclose(ends.T, np.quantile(draws, [0.05, 0.95], axis=1), atol=1)
    assert_allclose(np.diag(model.predict(T[:8], return_cov=True)[1]), std**2, rtol=1e-3)
    (low, high), new = model.predict_interval(T, 0.9).T, counts(T, 0.5, seed=1)
    assert 0.9 < np.mean((low <= new) & (new <= high)) < 0.985
    assert model.predict_interval(T, include_noise=False).min() > 0


def test_the_other_methods_speak_of_counts_too(model, tmp_path):
    mean, std = model.loo_predict(return_std=True)
    assert 0.8 < np.std((counts(X, 0.5) - mean) / std) < 1.2
    rise = model.predict(T[:5] + np.array([1e-5, 0])) - model.predict(T[:5] - np.array([1e-5, 0]))
    assert_allclose(model.predict_gradient(T[:5])[:, 0], rise / 2e-5, rtol=1e-3, atol=1e-3)
    assert "negative binomial" in summary(model)
    model.save(tmp_path / "counts.csgp")
    assert_array_equal(load(tmp_path / "counts.csgp").predict(T, True), model.predict(T, True))
    updated = copy.deepcopy(model).update(T, counts(T, 0.5, seed=2))
    before, after = (one.predict(T, True, include_noise=False)[1] for one in (model, updated))
    assert np.median(after / before) < 0.7
    check_predictions(updated, T, expected(T), rmse=0.6, include_noise=False)


def test_a_constant_dispersion_is_found_everywhere(model):
    assert_allclose(dispersion_of(model, T), 0.5, rtol=0.4)


def test_a_dispersion_that_varies_is_followed_unless_that_is_ruled_out():
    rows, points = np.tile(X[:40], (15, 1)), [[0.1, 0.5], [0.9, 0.5]]
    y = counts(rows, 0.02 * 50 ** rows[:, 0], size=10)
    found = dispersion_of(fitted(rows, y, "negative_binomial"), points)
    assert_allclose(np.log(found), np.log(0.02 * 50 ** np.array([0.1, 0.9])), atol=0.7)
    constant = fitted(rows, y, "negative_binomial", heteroscedastic=False)
    assert np.ptp(dispersion_of(constant, points)) < 1e-6


def test_replicates_that_vary_too_much_for_poisson_warn_and_others_do_not():
    rows = np.tile(X[:20], (8, 1))
    fitted(rows, counts(rows, size=5))
    with pytest.warns(UserWarning, match="times as much as Poisson counts"):
        fitted(rows, counts(rows, 0.5, size=5))


def test_large_counts_have_the_poisson_interval():
    model = fitted(X[:60], np.random.default_rng(0).poisson(1e6, 60))
    low, high = model.predict_interval([[0.5, 0.5]])[0]
    assert high - low == pytest.approx(np.ptp(stats.poisson.interval(0.95, 1e6)), rel=0.15)


def test_nothing_but_zeros_give_a_small_rate_and_some_doubt():
    mean, std = fitted(X[:50], np.zeros(50)).predict(T[:20], return_std=True, include_noise=False)
    assert np.all((mean > 0) & (mean < 3 / 50) & (std > mean / 2))


def test_each_of_several_outputs_has_its_own_process():
    y = np.column_stack([counts(X[:100]), counts(X[:100, ::-1], size=10)]).astype(float)
    y[::4, 0] = np.nan
    both, alone = fitted(X[:100], y), fitted(X[:100], y[:, 1])
    assert_allclose(both.predict(T)[:, 1], alone.predict(T))
    assert np.abs(both.predict(T)[:, 0] - expected(T)).mean() < 0.6


@pytest.mark.parametrize("bad", [-1, 2.5])
def test_what_is_no_count_is_refused_by_row(bad, model):
    y = np.where(np.arange(200) == 7, bad, counts(X))
    with pytest.raises(ValueError, match=f"y is {bad} in column 0, row 7 "):
        fitted(X, y)
    with pytest.raises(ValueError, match=f"y is {bad} in column 0, row 2 "):
        model.update(X[5:9], y[5:9])


@pytest.mark.parametrize(
    ("settings", "given"),
    [
        ({"nugget": 0.1}, {}),
        ({"target_transform": "log1p"}, {}),
        ({"heteroscedastic": True}, {}),
        ({}, {"noise_variance": 1}),
        ({}, {"gradient": X}),
        ({}, {"fidelity": np.arange(200) % 2}),
    ],
)
def test_what_counts_cannot_take_is_named(settings, given):
    with pytest.raises(ValueError, match=next(iter(settings | given))):
        CompactGPRegressor(likelihood="poisson", **settings).fit(X, counts(X), **given)


def test_an_update_that_a_flat_fit_cannot_follow_warns():
    model = fitted(X[:100], np.zeros(100), "negative_binomial")
    with pytest.warns(UserWarning, match="too flat to follow them"):
        model.update(1 + T[:8] / 5, counts(T[:8], size=30))


def test_rare_events_beside_a_busy_region_are_not_wild():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        rows = rng.random((120, 2))
        y = rng.poisson(np.where(rows[:, 0] > 0.9, 10, 0.05))[:, None].astype(float)
        settings = check_settings(CompactGPRegressor(likelihood="poisson").get_params(), 2)
        assert not find_outliers(Observations.of_single_rows(rows, y), settings).any()


def test_rare_events_at_a_flat_rate_get_no_law_of_dispersion():
    rng = np.random.default_rng(0)
    model = fitted(rng.random((100, 2)), rng.poisson(0.05, 100), "negative_binomial")
    assert dispersion_of(model, T).max() < 10
