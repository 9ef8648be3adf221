"""Runs that lack some of their outputs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gmean

from sklearn_csgp._fit.missing import bands
from sklearn_csgp.inspection import summary
from sklearn_csgp.kernels import Matern
from sklearn_csgp.metrics import crps

from ..oracle import DenseGP, check_predictions, default_fit, design

X, T, TIMES = design(40, 2), design(150, 2, seed=1), np.linspace(0.5, 1.5, 6)


def curves(X):
    return np.sin(4 * X[:, :1] * TIMES) * np.exp(-X[:, 1:] * TIMES)


def stopped_early(X):
    """Every other run lacks a tail, but those that span the inputs lack none."""
    ends = np.where(np.arange(len(X)) % 2, np.arange(len(X)) % 5 + 1, len(TIMES))
    ends[np.isin(X, [0, 1]).any(axis=1)] = len(TIMES)
    return np.where(np.arange(len(TIMES)) < ends[:, None], curves(X), np.nan)


Y = stopped_early(X)


def fixed_fit(X, y, **settings):
    given = {"kernel": Matern(), "ranges": 0.8, "nugget": 1e-4, "degree": 0}
    return default_fit(X, y, inference="fixed", **given | settings)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_each_output_is_kriged_from_all_that_it_has(solver):
    model = pickle.loads(pickle.dumps(fixed_fit(X, Y, solver=solver)))
    (means, covariances), left_out = model.predict(T[:5], return_cov=True), model.loo_predict()
    for k, has in enumerate(~np.isnan(Y.T)):
        dense = DenseGP(Matern(), X[has], Y[has, k], 0.8, 1e-4, lambda A: np.ones((len(A), 1)))
        mean, covariance = dense.predict(T[:5])
        assert_allclose(means[:, k], mean, atol=1e-8)
        assert_allclose(covariances[..., k], covariance, atol=1e-9)
        assert_allclose(model.fitted_values()[:, k], dense.predict(X)[0], atol=1e-8)
        assert_allclose(left_out[~has, k], dense.predict(X[~has])[0], atol=1e-8)
        own = fixed_fit(X[has], Y[has, k], solver=solver).loo_predict()
        assert_allclose(left_out[has, k], own, atol=1e-8)


def test_the_defaults_gain_on_the_complete_runs():
    is_complete = ~np.isnan(Y).any(axis=1)
    model, fewer = default_fit(X, Y), default_fit(X[is_complete], Y[is_complete])
    check_predictions(model, T, curves(T), 0.02)
    errors = [np.std(one.predict(T) - curves(T), axis=0) for one in (model, fewer)]
    assert gmean(errors[0] / errors[1]) < 0.5
    assert f"{np.sum(~is_complete)} rows lack some outputs" in summary(model)


def test_gaps_do_not_dilute_the_correlation():
    """Noise that two outputs share, with a third of the second missing."""
    rng, A = np.random.default_rng(0), design(300, 2)
    y = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 300)
    y[::3, 1] = np.nan
    assert fixed_fit(A, y, nugget=1e3).output_correlation()[0, 1] == pytest.approx(0.9, abs=0.04)


def test_outputs_need_no_row_in_common():
    y = np.where(np.arange(40)[:, None] % 2 == [0, 1], curves(X)[:, :2], np.nan)
    model = fixed_fit(X, pd.DataFrame(y).astype("Float64"))
    assert model.score(T, curves(T)[:, :2]) > 0.95
    assert np.isfinite(model.sample_y(T[:3], 2)).all()


def test_a_band_shares_most_of_each_outputs_rows():
    is_there = np.random.default_rng(0).random((100, 60)) > 0.03
    found = bands(is_there, np.ones(100, bool), 4)
    assert sorted(np.concatenate(found)) == list(range(60))
    assert len(found) <= 8
    for band in found:
        assert is_there[:, band].all(axis=1).sum() >= 0.75 * is_there[:, band].sum(axis=0).max()


def test_rows_that_show_something_new_get_a_fit_of_their_own():
    y = np.column_stack([np.arange(40) > 36, np.where(np.arange(40) > 36, np.nan, 0)])
    assert_allclose(fixed_fit(X, y).predict(T)[:, 0], fixed_fit(X, y[:, 0]).predict(T))


def test_an_update_may_lack_outputs_too():
    is_first = ~np.isnan(Y).any(axis=1)
    model = fixed_fit(X[is_first], Y[is_first]).update(X[~is_first], Y[~is_first])
    whole, order = fixed_fit(X, Y), np.argsort(~is_first, kind="stable")
    assert_allclose(model.predict(T, return_std=True), whole.predict(T, return_std=True), atol=1e-8)
    assert_allclose(model.loo_predict(), whole.loo_predict()[order], atol=1e-8)


def test_scores_skip_what_is_missing():
    model, truth = fixed_fit(X, Y), stopped_early(T)
    (mean, std), has = model.predict(T, return_std=True), ~np.isnan(truth)
    assert crps(truth, mean, std) == pytest.approx(crps(truth[has], mean[has], std[has]))
    shares = np.nanmean((truth - mean) ** 2, axis=0) / np.nanvar(truth, axis=0)
    assert model.score(T, truth) == pytest.approx(1 - shares.mean())


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.nan * Y[:, -1], "y contains NaN. It has nothing else"),
        (np.where(np.isnan(Y), np.inf, Y), "y contains infinity"),
        (pd.DataFrame({"early": Y[:, 0], "late": np.nan}), "only 0 value.* in column 'late'"),
    ],
)
def test_refusals(y, message):
    with pytest.raises(ValueError, match=message):
        fixed_fit(X, y)
