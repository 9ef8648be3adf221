"""Variances that vary over the inputs: learned, kept apart, and used alike by every method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gmean

from sklearn_csgp._emulator.predictor import Predictor
from sklearn_csgp.inspection import summary
from sklearn_csgp.kernels import Matern
from sklearn_csgp.metrics import crps

from ...oracle import SOLVERS, DenseGP, default_fit, design, paper_model, problem, process_of, wave

T = design(2000, 2, seed=7)
FIXED = {"inference": "fixed", "ranges": 0.5, "heteroscedastic": True}


def tenfold(X):
    return 0.03 * 10 ** X[:, 0]


def observe(function, sd, X, seed=1):
    return function(X) + sd(X) * np.random.default_rng(seed).normal(size=len(X))


def ripples(X):
    """Ever faster towards one corner, with a little that no design resolves."""
    radius = np.linalg.norm(X[:, :2], axis=1)
    return np.sin(5 / (radius + 0.2)) + 0.1 * np.exp(-4 * radius) * np.sin(300 * X[:, 0] * X[:, 1])


def noise_sd(model, X):
    noisy, latent = (model.predict(X, return_std=True, include_noise=b)[1] for b in (True, False))
    return np.sqrt(noisy**2 - latent**2)


def coverages(truth, mean, std, by, parts=4):
    """Of the 95% intervals, in each part of the rows ordered `by` something."""
    covered = np.abs(truth - mean) < 1.96 * std
    return np.array([part.mean() for part in np.array_split(covered[np.argsort(by)], parts)])


@pytest.fixture(scope="module")
def noisy():
    X = design(1200, 2)
    return default_fit(X, observe(wave, tenfold, X))


@pytest.fixture(scope="module")
def rippled():
    X = design(900, 2)
    return default_fit(X, ripples(X), inference="map", warp=False, whiten=False)


def test_noise_that_varies_tenfold_is_recovered_and_covered_everywhere(noisy):
    assert noisy.heteroscedastic_
    assert noisy.selection_.heteroscedastic > 0.1
    assert "vary over the inputs" in summary(noisy)
    assert np.mean(np.abs(noise_sd(noisy, T) / tenfold(T) - 1) < 0.25) > 0.95
    found = coverages(observe(wave, tenfold, T, 2), *noisy.predict(T, return_std=True), T[:, 0])
    assert_allclose(found, 0.95, atol=0.035)


def test_without_the_noise_the_std_describes_the_function(noisy):
    mean, std = noisy.predict(T, return_std=True, include_noise=False)
    assert np.median(std / tenfold(T)) < 0.35
    assert coverages(wave(T), mean, std, T[:, 0], parts=2).min() > 0.85


def test_a_function_that_is_hard_in_one_corner_gets_wide_intervals_there_and_no_noise(rippled):
    mean, std = rippled.predict(T, return_std=True, include_noise=False)
    radius = np.linalg.norm(T, axis=1)
    assert np.median(std[radius < 0.4]) > 5 * np.median(std[radius > 1])
    assert coverages(ripples(T), mean, std, radius).min() > 0.85


def test_a_hard_corner_is_not_taken_for_more_noise():
    def f(X):
        return np.sin(8 / (X[:, 0] + 0.04))

    X = design(1500, 1)
    y, corner = observe(f, lambda X: 0.03, X), np.linspace(0, 0.05, 50)[:, None]
    assert_allclose(noise_sd(default_fit(X, y, inference="map"), T[:, :1]), 0.03, rtol=0.25)
    # Without a warp to resolve the corner, its errors are mostly put down to the function.
    model = default_fit(X, y, inference="map", warp=False)
    latent = model.predict(corner, return_std=True, include_noise=False)[1]
    assert np.median(latent) > 3 * noise_sd(model, corner).max()
    assert np.median(noise_sd(model, T[:, :1])) == pytest.approx(0.03, rel=0.25)


def test_noise_may_follow_an_input_that_the_mean_ignores():
    X, new = design(2000, 3), design(500, 3, seed=2)
    model = default_fit(X, observe(lambda X: wave(X[:, 1:]), tenfold, X), inference="map")
    assert np.mean(np.abs(noise_sd(model, new) / tenfold(new) - 1) < 0.25) > 0.85


def test_noisy_regions_count_for_less_in_the_mean():
    def sd(X):
        return 0.02 * 40 ** X[:, 0]

    # One fit's error has only the plane's two degrees of freedom, so several are averaged.
    errors = []
    for X in (design(400, 2, seed) for seed in range(5)):
        y = observe(lambda X: X @ [1, 2], sd, X)
        settings = {"inference": "map", "kernel": Matern(), "warp": False, "whiten": False}
        fits = [default_fit(X, y, heteroscedastic=h, **settings) for h in ("auto", False)]
        errors.append([np.std(fit.predict(T) - T @ [1, 2]) for fit in fits])
        assert not fits[1].diagnostics_.noise_weighted
    weighted, plain = gmean(errors)
    assert weighted < 0.6 * plain


@pytest.mark.parametrize("solver", [*SOLVERS, "vecchia"])
def test_a_weighted_fit_is_the_dense_model_with_that_noise_on_every_solver(solver):
    X, more = design(150, 2), {"n_neighbors": 150} if solver == "vecchia" else {}
    y = observe(wave, lambda X: 0.02 * 40 ** X[:, 0], X)
    model = paper_model(Matern(), solver=solver, nugget=0.05, **FIXED | more).fit(X, y)
    noise = 0.05 * process_of(model).runs.noise_shape[process_of(model).rows.runs]
    mean, cov = DenseGP(Matern(), X, y, 0.5, noise).predict(T[:8], include_noise=False)
    found, its_cov = model.predict(T[:8], return_cov=True, include_noise=False)
    assert_allclose(found, mean, atol=1e-8)
    assert_allclose(
        *(c / np.sqrt(np.outer(np.diag(c), np.diag(c))) for c in (its_cov, cov)), atol=1e-6
    )
    assert np.corrcoef(np.log(noise), X[:, 0])[0, 1] > 0.9


@pytest.mark.parametrize("name", ["noisy", "rippled"])
@pytest.mark.parametrize("include_noise", [True, False])
def test_every_method_tells_the_same_story(name, include_noise, request):
    model, points = request.getfixturevalue(name), np.vstack([T[:6], T[:2] + 0.004, [[3, 3]]])
    how = {"include_noise": include_noise}
    mean, std = model.predict(points, return_std=True, **how)
    cov = model.predict(points, return_cov=True, **how)[1]
    assert_allclose(np.diag(cov), std**2, rtol=1e-7)
    assert_allclose(model.predict(points[::-1], return_std=True, **how)[1], std[::-1], rtol=1e-7)
    draws = (model.sample_y(points, 30_000, 0, **how).T - mean) / std
    assert_allclose(draws.T @ draws / len(draws), cov / np.outer(std, std), atol=0.03)
    assert_allclose(model.predict_interval(points, **how)[:, 1] - mean, 1.96 * std, rtol=0.03)


def test_leave_one_out_covers_everywhere_too(noisy):
    X = design(1200, 2)
    mean, std = noisy.loo_predict(return_std=True)
    assert_allclose(coverages(observe(wave, tenfold, X), mean, std, X[:, 0]), 0.95, atol=0.04)
    assert_allclose(np.median(std / noisy.predict(X, return_std=True)[1]), 1, atol=0.05)


def test_far_from_the_data_the_variances_return_to_the_stationary_ones(noisy, rippled):
    for model in (noisy, rippled):
        near, far = (
            Predictor(process_of(model)).variance_model.at(Z)
            for Z in (T, [[-9, 0], [9, 9]] * T[:2] ** 0)
        )
        assert near.noise.min() < 0.2
        assert_allclose([far.function, far.noise], 1)


def test_constant_noise_leaves_it_off_and_forcing_it_costs_little():
    X, y = problem(600, noise=0.1)
    truth = observe(wave, lambda X: 0.1, T)
    auto, off, on = (
        default_fit(X, y, inference="map", heteroscedastic=h) for h in ("auto", False, True)
    )
    assert [fit.heteroscedastic_ for fit in (auto, off, on)] == [False, False, True]
    found = [crps(truth, *fit.predict(T, return_std=True)) for fit in (auto, off, on)]
    assert found[0] == found[1]
    assert found[2] < 1.01 * found[1]


def test_replicates_show_the_noise_at_few_sites():
    X = np.tile(design(25, 2), (30, 1))
    model = default_fit(X, observe(wave, tenfold, X), inference="map")
    misses = noise_sd(model, X[:25]) / tenfold(X[:25]) - 1
    # The standard error of one site's own sd, from 30 replicates. Pooling sites must beat it.
    alone = 1 / np.sqrt(2 * 29)
    assert np.sqrt(np.mean(misses**2)) < alone
    assert np.abs(misses).max() < 3 * alone


def test_copied_rows_do_not_make_a_variance_collapse():
    X, y = problem(300, noise=0.2)
    copies = np.tile(np.flatnonzero(X[:, 0] < 0.25), 3)
    rows = np.vstack([X, X[copies], X[-1:]])
    model = default_fit(rows, [*y, *y[copies], y[-1] + 0.2], inference="map", heteroscedastic=True)
    for points in (X[copies], T[T[:, 0] < 0.25]):
        assert model.predict(points, return_std=True)[1].min() > 0.1


def test_outputs_of_one_group_may_be_noisy_in_different_places():
    X = design(900, 2)
    sds = [tenfold, lambda X: tenfold(1 - X)]
    y = np.column_stack([observe(wave, sd, X, seed) for seed, sd in enumerate(sds)])
    model = default_fit(X, y, inference="map")
    assert not model.output_groups_.any()
    ratios = noise_sd(model, T) / np.column_stack([sd(T) for sd in sds])
    assert np.all(np.mean(np.abs(ratios - 1) < 0.3, axis=0) > 0.8)
    assert model.predict(T[:3], return_cov=True)[1].shape == (3, 3, 2)


def test_known_noise_is_left_as_it_is():
    X = design(500, 2)
    y = observe(wave, tenfold, X)
    model = paper_model(Matern(), **FIXED).fit(X, y, noise_variance=tenfold(X) ** 2)
    assert not noise_sd(model, T).any()
    assert np.all(model.loo_predict(return_std=True)[1] > tenfold(X))


def test_the_papers_model_keeps_constant_variances_unless_asked_and_few_sites_are_refused():
    X = design(200, 2)
    y = observe(wave, tenfold, X)
    assert not default_fit(X, y, solver="builtin", inference="map").heteroscedastic_
    assert default_fit(X, y, solver="builtin", heteroscedastic=True).heteroscedastic_
    assert default_fit(X[:5], y[:5], inference="map", heteroscedastic=True).heteroscedastic_
    with pytest.raises(ValueError, match="at least 5 distinct inputs, and there are 4"):
        default_fit(X[:4], y[:4], heteroscedastic=True)
