"""Several outputs: none spoils another, and those that are alike share one fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.inspection import range_names, summary
from sklearn_csgp.kernels import Wendland

from ..oracle import DenseGP, any_bound, any_solver, default_fit, design, paper_model, wave

RNG = np.random.default_rng(0)
X, NEW = design(100, 2), design(30, 2, seed=1)
NOISY = np.sin(12 * X[:, 1]) * X[:, 0] + RNG.normal(0, 0.1, 100)
MIXED = np.column_stack([np.full(100, 3.0), wave(X), NOISY, 5 - 2 * wave(X)])
QUICK = {"inference": "map"}


@pytest.fixture(scope="module")
def mixed():
    return default_fit(pd.DataFrame(X, columns=["a", "b"]), MIXED, **QUICK)


@any_solver
def test_unlike_outputs_are_predicted_as_when_fitted_alone(settings):
    model = default_fit(X, MIXED, **QUICK | settings)
    assert_array_equal(model.output_groups_, [2, 0, 1, 0])
    mean, std = model.predict(NEW, return_std=True)
    assert_allclose(mean[:, 0], 3)
    alone = default_fit(X, NOISY, **QUICK | settings).predict(NEW, return_std=True)
    assert_allclose([mean[:, 2], std[:, 2]], alone, atol=0.01)
    assert_allclose(mean[:, 1], wave(NEW), atol=0.02)


def test_outputs_that_need_different_inputs_are_parted():
    A = design(60, 4)
    assert len(default_fit(A, np.sin(9 * A[:, :2]), **QUICK).estimators_) == 2


@any_bound
def test_the_papers_outputs_share_their_ranges_and_are_parted_by_noise_alone():
    model, A = paper_model(Wendland(2), C=4, nugget="auto", **QUICK), design(150, 2)
    noise = np.random.default_rng(1).normal(0, 0.2, A.shape)
    assert len(model.fit(A, np.sin(9 * A) + noise).estimators_) == 1
    assert len(model.fit(A, np.sin(9 * A) + noise * [1, 0]).estimators_) == 2


def test_one_odd_output_is_found_among_many_like_ones():
    bins = np.linspace(0, 1, 120)
    spectra = np.sin(3 * X[:, :1] + bins) + np.cos(2 * X[:, 1:] * (1 + bins / 3))
    spectra += RNG.normal(0, 0.01, spectra.shape)
    assert len(default_fit(X, spectra, **QUICK).estimators_) == 1
    spectra[:, 77] = NOISY
    assert_array_equal(default_fit(X, spectra, **QUICK).output_groups_, np.arange(120) == 77)


def test_every_method_puts_the_groups_back_in_order(mixed):
    new = pd.DataFrame(NEW, columns=["a", "b"])
    calls = [
        lambda model: model.predict(new),
        lambda model: model.predict(new, return_cov=True)[1],
        lambda model: model.predict_interval(new),
        lambda model: model.predict_gradient(new),
        lambda model: model.loo_predict(return_std=True)[1],
    ]
    for call in calls:
        for label, part in enumerate(mixed.estimators_):
            assert_allclose(call(mixed)[..., mixed.output_groups_ == label], call(part))
    draws = mixed.sample_y(new, 400, random_state=0)
    assert draws.shape == (30, 4, 400)
    assert_allclose(draws.mean(axis=2), mixed.predict(new), atol=0.03)
    total = sum(part.log_marginal_likelihood() for part in mixed.estimators_)
    assert mixed.log_marginal_likelihood() == pytest.approx(total)


def test_the_attributes_describe_the_largest_group_and_the_summary_all(mixed):
    assert_array_equal(mixed.ranges_, mixed.estimators_[0].ranges_)
    assert mixed.nugget_ < 1e-3 * mixed.estimators_[1].nugget_
    assert range_names(mixed.estimators_[1]) == ["a", "b"]
    assert [line[11:] for line in summary(mixed).split("\n") if "Outputs" in line] == [
        "1, 3",
        "2",
        "0",
    ]


def test_groups_are_saved_and_forgotten_on_refitting(mixed):
    new, opened = pd.DataFrame(NEW, columns=["a", "b"]), pickle.loads(pickle.dumps(mixed))
    assert_allclose(opened.predict(new, return_std=True), mixed.predict(new, return_std=True))
    assert opened.fit(X, NOISY).estimators_ == [opened]


def test_known_noise_for_each_output_matches_the_oracle():
    rising = 0.001 + 0.02 * X[:, 0]
    y = np.column_stack([NOISY, NOISY[::-1], 7 * NOISY])
    noise = np.column_stack([rising, rising[::-1], 49 * rising])
    model = paper_model(inference="fixed", ranges=0.3).fit(X, y, noise_variance=noise)
    assert_array_equal(model.output_groups_, [0, 1, 0])
    mean, std = model.predict(NEW, return_std=True)
    variances = [part.posterior_["variance"].item() for part in model.estimators_]
    for k, variance in enumerate([*variances, 49 * variances[0]]):
        oracle = DenseGP(model.kernel_, X, y[:, k], 0.3, noise=noise[:, k], variance=variance)
        expected, cov = oracle.predict(NEW)
        assert_allclose([mean[:, k], std[:, k] ** 2], [expected, np.diag(cov)], atol=1e-8)


@pytest.mark.parametrize(
    ("noise", "settings"),
    [
        (0.01, {}),
        (np.full(100, 0.01), {"solver": "builtin"}),
        ([[0.01, 0.01]], {"solver": "vecchia"}),
    ],
    ids=["all", "rows", "columns"],
)
def test_known_noise_parts_a_strong_signal_from_a_weak_one(noise, settings):
    y = np.column_stack([NOISY, 300 * wave(X) + RNG.normal(0, 0.1, 100)])
    model = default_fit_with_noise(y, noise, settings)
    assert len(model.estimators_) == 2
    alone = default_fit_with_noise(NOISY, 0.01, settings)
    assert_allclose(model.predict(NEW)[:, 0], alone.predict(NEW), atol=0.01)


def default_fit_with_noise(y, noise, settings):
    return CompactGPRegressor(nugget=0, random_state=0, **QUICK | settings).fit(X, y, noise)
