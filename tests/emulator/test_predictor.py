import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from sklearn_csgp import KernelFeatures
from sklearn_csgp._linalg import blas
from sklearn_csgp._linalg.exact import ExactIndex, ExactSolver
from sklearn_csgp._runtime.progress import compilation_bar
from sklearn_csgp.kernels import Bohman, Matern, TruncatedPower, Wendland

from ..oracle import (
    KERNELS,
    SOLVERS,
    DenseGP,
    default_fit,
    design,
    legendre,
    paper_model,
    problem,
    process_of,
    wave,
)

RANGES = np.array([0.2, 0.3])
T = np.random.default_rng(7).uniform(0.02, 0.98, (40, 2))


def fixed(kernel=None, **settings):
    return paper_model(kernel, **{"inference": "fixed", "ranges": RANGES} | settings)


@pytest.fixture(scope="module")
def mixed():
    """A sampled fit with a wide posterior, and every draw's dense means and variances."""
    X, y = problem(25, noise=0.2)
    model = paper_model(C=3, nugget="auto", n_draws=200).fit(X, y)
    draws = zip(model.posterior_["ranges"][0], model.posterior_["nugget"][0], strict=True)
    means, covs = zip(*(DenseGP(model.kernel_, X, y, *d).predict(T) for d in draws), strict=True)
    return model, np.array(means), np.diagonal(covs, axis1=1, axis2=2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("include_noise", [True, False])
def test_moments_match_the_oracle(kernel, solver, include_noise):
    X, y = problem(400, noise=0.1)
    model = fixed(kernel, nugget=0.03, solver=solver).fit(X, y)
    mean, cov = DenseGP(kernel, X, y, RANGES, 0.03).predict(T, include_noise)
    found = model.predict(T, return_cov=True, include_noise=include_noise)
    assert_allclose(found[0], mean, atol=1e-9)
    assert_allclose(found[1], cov, atol=1e-10)
    assert_allclose(
        model.predict(T, return_std=True, include_noise=include_noise),
        [mean, np.sqrt(np.diag(cov))],
        atol=1e-9,
    )


def test_variances_with_many_terms_match_the_oracle():
    X, y = problem(700, 3, noise=0.1)
    points, ranges = design(300, 3, seed=4) * 0.8 + 0.1, np.full(3, 0.2)
    model = fixed(degree=8, max_interaction=3, ranges=ranges, nugget=0.1).fit(X, y)
    cov = DenseGP(model.kernel_, X, y, ranges, 0.1, lambda A: legendre(A, 8, 3)).predict(points)[1]
    assert_allclose(model.predict(points, return_std=True)[1] ** 2, np.diag(cov), rtol=1e-7)


def test_the_thinned_mixture_matches_all_draws(mixed):
    model, means, variances = mixed
    std = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    found_mean, found_std = model.predict(T, return_std=True)
    assert np.abs((found_mean - means.mean(axis=0)) / std).max() < 0.04
    assert_allclose(found_std, std, rtol=0.02)
    assert model.diagnostics_.n_variance_draws < 50
    assert_allclose(np.diag(model.predict(T, return_cov=True)[1]), found_std**2, rtol=1e-8)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_the_thinned_mixture_matches_all_draws_without_the_noise_too(solver):
    X, y = problem(60, noise=0.8)
    model = paper_model(Matern(), C=3, nugget="auto", degree=0, n_draws=200, solver=solver).fit(
        X, y
    )
    draws = zip(model.posterior_["ranges"][0], model.posterior_["nugget"][0], strict=True)
    oracles = (DenseGP(Matern(), X, y, *draw, terms=lambda A: legendre(A, 0)) for draw in draws)
    means, covs = zip(*(one.predict(T, include_noise=False) for one in oracles), strict=True)
    std = np.sqrt(np.diag(np.mean(covs, axis=0)) + np.var(means, axis=0))
    mean, found = model.predict(T, return_std=True, include_noise=False)
    assert np.sqrt(np.mean((found / std - 1) ** 2)) < (0.01 if solver == "dense" else 0.02)
    assert_allclose(mean, model.predict(T), atol=1e-12)
    assert_allclose(np.diag(model.predict(T, return_cov=True, include_noise=False)[1]), found**2)


def test_intervals_are_quantiles_of_the_mixture(mixed):
    model, means, variances = mixed
    components = stats.t(19, means, np.sqrt(variances * 17 / 19))
    for end, level in zip(model.predict_interval(T, 0.9).T, (0.05, 0.95), strict=True):
        # Thinning keeps two moments of the mixture, and its skewness only roughly.
        errors = np.abs(components.cdf(end).mean(axis=0) - level)
        assert errors.mean() < 0.004
        assert errors.max() < 0.015


def test_one_draw_gives_a_student_t_interval():
    X, y = problem(12)
    mean, cov = DenseGP(TruncatedPower(), X, y, RANGES).predict(T)
    expected = stats.t(6, mean, np.sqrt(np.diag(cov) * 4 / 6)).interval(0.95)
    assert_allclose(fixed().fit(X, y).predict_interval(T).T, expected)


def test_samples_follow_the_joint_distribution(mixed):
    model = mixed[0]
    for noisy in (True, False):
        draws = model.sample_y(T[:6], 40_000, random_state=0, include_noise=noisy)
        mean, cov = model.predict(T[:6], return_cov=True, include_noise=noisy)
        assert_allclose(draws.mean(axis=1), mean, atol=0.01)
        assert_allclose(np.cov(draws), cov, atol=0.04 * cov.max())
        low, high = model.predict_interval(T[:6], 0.99, include_noise=noisy).T[:, :, None]
        assert_allclose(np.mean((draws < low) | (draws > high), axis=1), 0.01, atol=0.002)


def test_samples_pass_through_the_data_without_a_nugget():
    X, y = problem()
    draws = fixed().fit(X, y).sample_y(np.vstack([X[:3], T[:1], T[:1]]), 5, random_state=0)
    assert_allclose(draws[:3], np.tile(y[:3, None], 5), atol=1e-6)
    assert_allclose(draws[3], draws[4], atol=1e-6)
    assert draws[3].std() > 1e-3


@pytest.mark.parametrize("solver", SOLVERS)
def test_leave_one_out_equals_refitting(solver):
    X, y = problem(400, noise=0.1)
    Y = np.column_stack([y, y**2])
    model = fixed(nugget=0.01, solver=solver).fit(X, Y)
    left_out = np.array(model.loo_predict(return_std=True))
    for row in np.flatnonzero(((X > 0) & (X < 1)).all(axis=1))[:5]:
        refit = clone(model).fit(np.delete(X, row, 0), np.delete(Y, row, 0))
        assert_allclose(left_out[:, [row]], refit.predict(X[[row]], return_std=True), rtol=1e-7)
    other = fixed(nugget=1, ranges=0.1).fit(X, Y).loo_predict(ranges=RANGES, nugget=0.01)
    assert_allclose(other, left_out[0])


@pytest.mark.parametrize(
    "settings",
    [
        {"kernel": Bohman(), "whiten": True},
        {"kernel": TruncatedPower(1.5), "degree": 4, "inference": "map"},
        {"kernel": Wendland(2), "basis": KernelFeatures(20, smoothness=2.5), "inference": "map"},
    ],
)
def test_gradient_matches_differences_in_the_users_units(settings):
    (X, y), units = problem(80, noise=0.05), np.array([1e3, 1e-2])
    model = default_fit(X * units + 5, np.column_stack([7 * y, y**2]), **settings)
    points = T * units + 5
    expected = [
        (model.predict(points + h) - model.predict(points - h)) / (2 * h.sum())
        for h in np.diag(1e-6 * units)
    ]
    assert_allclose(
        model.predict_gradient(points) * units[:, None],
        np.stack(expected, axis=1) * units[:, None],
        atol=1e-4,
    )


def test_gradient_approaches_the_functions():
    X, _ = problem(150)
    found = default_fit(X, np.sin(3 * X[:, 0]) * X[:, 1]).predict_gradient(T)
    assert_allclose(found.T, [3 * np.cos(3 * T[:, 0]) * T[:, 1], np.sin(3 * T[:, 0])], atol=0.01)


def test_outputs_share_one_factor_and_keep_their_own_scales():
    X, y = problem(noise=0.1)
    Y = np.column_stack([y, 10 * y, wave(X[:, ::-1])])
    model = fixed(nugget=0.1).fit(X, Y)
    (mean, std), cov = model.predict(T, return_std=True), model.predict(T, return_cov=True)[1]
    assert (std.shape, cov.shape, model.sample_y(T, 4).shape) == ((40, 3), (40, 40, 3), (40, 3, 4))
    assert model.predict_interval(T).shape == (40, 2, 3)
    assert model.diagnostics_.n_factorizations == 1
    assert_allclose(std[:, 1], 10 * std[:, 0])
    alone = fixed(nugget=0.1).fit(X, Y[:, 2]).predict(T, return_cov=True)
    assert_allclose(mean[:, 2], alone[0])
    assert_allclose(cov[..., 2], alone[1], atol=1e-12)


def forbidden(*arguments, **options):
    raise AssertionError("called")


def test_means_need_no_solve_and_repeated_stds_no_factorisation(monkeypatch):
    model = default_fit(*problem(noise=0.1), basis=KernelFeatures(10))
    with monkeypatch.context() as patch:
        patch.setattr(blas, "solve", forbidden)
        mean = model.predict(T)
        with pytest.raises(AssertionError, match="called"):
            model.predict(T, return_std=True)
    std = model.predict(T, return_std=True)[1]
    monkeypatch.setattr(ExactSolver, "factorise", forbidden)
    assert_allclose(model.predict(T[3:4], return_std=True), [mean[3:4], std[3:4]])


def test_a_point_estimate_is_factorised_once_for_stds_and_leave_one_out(monkeypatch):
    model = paper_model(inference="map", nugget="auto").fit(*problem(noise=0.1))
    expected = model.loo_predict(nugget=model.nugget_ * (1 + 1e-12))
    model.predict(T, return_std=True)
    monkeypatch.setattr(ExactSolver, "factorise", forbidden)
    assert_allclose(model.loo_predict(), expected)


def test_each_draw_finds_its_correlations_once(monkeypatch):
    model = paper_model(C=3, nugget="auto", n_draws=200, solver="builtin")
    model.fit(*problem(25, noise=0.2))
    seen, original = [], ExactIndex.__call__

    def recorded(index, points, covariance, noise):
        seen.append((*covariance.ranges, noise[0]))
        return original(index, points, covariance, noise)

    monkeypatch.setattr(ExactIndex, "__call__", recorded)
    model.predict(T, return_std=True)
    assert len(seen) == len(process_of(model).draws)


def test_progress_is_shown_only_when_verbose(capsys):
    X, y = problem(40, noise=0.1)
    default_fit(X, y).predict(T, return_std=True)
    assert capsys.readouterr() == ("", "")
    default_fit(X, y, verbose=1)
    shown = capsys.readouterr().err
    assert "draws" in shown
    assert "<00:" in shown  # the time remaining


def test_the_search_for_neighbours_and_compilation_show_progress_too(capsys):
    fresh = numba.njit(lambda values: values)
    model = paper_model(Matern(), n_neighbors=5, nugget=0.1, inference="map", verbose=1)
    model.fit(*problem(70, noise=0.1))
    assert "neighbours: 100%" in capsys.readouterr().err
    with compilation_bar(verbose=1):
        fresh(1.0)
    assert "compiling : 1 functions" in capsys.readouterr().err
