from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

from sklearn_csgp import KernelFeatures
from sklearn_csgp._fit import budget, process, schedule
from sklearn_csgp._fit.recipes import Recipe
from sklearn_csgp._inference import multiple_try
from sklearn_csgp._inference.fused import likelihood
from sklearn_csgp._linalg import blas
from sklearn_csgp._numerics.convergence import convergence
from sklearn_csgp.inspection import summary
from sklearn_csgp.kernels import Wendland
from sklearn_csgp.metrics import interval_coverage

from ..oracle import DenseGP, any_bound, any_length, default_fit, design, paper_model, problem

SAMPLERS = [("mcmc", 1200), ("adaptive_metropolis", 5000)]


@any_bound
@pytest.mark.parametrize(("inference", "n_draws"), SAMPLERS)
@pytest.mark.parametrize(("range_prior", "C"), [("simplex", 0.8), ("cube", 1.5)])
def test_posterior_matches_quadrature(inference, n_draws, range_prior, C):
    X, y = problem(40)
    model = paper_model(C=C, range_prior=range_prior, inference=inference, n_draws=n_draws).fit(
        X, y
    )
    nodes, weights = np.polynomial.legendre.leggauss(30)
    u, v = np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2)
    grid = C * np.stack([u, v] if range_prior == "cube" else [u * v, u * (1 - v)], -1).reshape(
        -1, 2
    )
    weights = (np.outer(weights, weights) * (1 if range_prior == "cube" else u)).ravel()
    logs = np.array([DenseGP(model.kernel_, X, y, ranges).log_likelihood for ranges in grid])
    weights *= np.exp(logs - logs.max())
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    assert np.all(np.abs(model.ranges_ - mean) < 3.5 * sd / np.sqrt(model.diagnostics_.ess))
    assert_allclose(model.posterior_["ranges"][0].std(axis=0), sd, rtol=0.15)


@any_bound
@pytest.mark.parametrize("C", [0.5, 30])
def test_map_maximises_the_restricted_likelihood_under_the_bound(C):
    X, y = problem(noise=0.1)
    model = paper_model(C=C, nugget="auto", inference="map").fit(X, y)
    best = optimize.minimize(
        lambda x: -DenseGP(model.kernel_, X, y, np.exp(x[:2]), np.exp(x[2])).log_likelihood,
        np.log([0.2, 0.2, 0.1]),
        constraints={"type": "ineq", "fun": lambda x: C - np.exp(x[:2]).sum()},
    )
    assert model.ranges_.sum() <= C
    assert model.log_marginal_likelihood() > -best.fun - 1e-3


def test_twelve_inputs():
    X, y = problem(150, 12, noise=0.05)
    model = default_fit(X, y, n_draws=150, n_chains=2)
    assert model.posterior_["ranges"].shape == (2, 150, 12)
    assert model.diagnostics_.ess.min() > 20
    assert model.ranges_[[0, -1]].max() < model.ranges_[1:-1].min()


@any_length
@pytest.mark.parametrize("inference", ["mcmc", "adaptive_metropolis", "map"])
def test_every_factorisation_is_counted(inference, monkeypatch):
    sizes, original = [], blas.cholesky
    monkeypatch.setattr(blas, "cholesky", lambda a: sizes.append(len(a)) or original(a))

    def integrate(*arguments, original=likelihood.integrate):
        sizes.extend([len(arguments[3].kept)] * abs(count := original(*arguments)))
        return count

    monkeypatch.setattr(likelihood, "integrate", integrate)
    settings = {"n_draws": 30, "n_warmup": 20, "robust": False}  # wild values have another model
    model = default_fit(*problem(110, noise=0.3), inference=inference, **settings)
    assert model.diagnostics_.n_factorizations == sizes.count(110)


@any_length
@pytest.mark.parametrize("inference", ["mcmc", "adaptive_metropolis"])
def test_a_long_chain_keeps_no_weights_and_predicts_the_same(inference, monkeypatch):
    X, y = problem(60, noise=0.1)
    model = paper_model(C=5, nugget="auto", inference=inference, n_draws=40, n_warmup=10)
    expected, spent = model.fit(X, y).predict(X + 0.02, True), model.diagnostics_.n_factorizations
    holders, freeze = [], process._frozen

    def spy(runs, plan, posterior, *rest):
        holders.extend(draw.weights is not None for draw in posterior.draws)
        return freeze(runs, plan, posterior, *rest)

    monkeypatch.setattr(process, "_frozen", spy)
    monkeypatch.setattr(schedule, "_MOST_WEIGHTS", 39 * 60)
    assert_allclose(model.fit(X, y).predict(X + 0.02, True), expected, rtol=1e-10)
    assert holders == [False] * 40
    assert spent < model.diagnostics_.n_factorizations < spent + 40


def test_automatic_length_meets_its_goal_and_is_reproducible():
    X, y = problem(50, noise=0.1)
    first, again, other = (default_fit(X, y, random_state=seed) for seed in (1, 1, 2))
    assert first.diagnostics_.monte_carlo_error <= 0.05
    assert_array_equal(first.posterior_["ranges"], again.posterior_["ranges"])
    mean, std = first.predict(X + 0.02, return_std=True)
    assert 0 < np.sqrt(np.mean(((other.predict(X + 0.02) - mean) / std) ** 2)) < 0.1


def test_advice_on_the_bound_is_given_once_and_works():
    X, y = problem(200)
    with pytest.warns(ConvergenceWarning, match="raise C") as caught:
        paper_model(C=0.3, n_chains=2).fit(X, y)
    assert len(caught) == 1
    assert paper_model(C=500).fit(X, y).diagnostics_.cutoff_usage < 0.9


@pytest.mark.parametrize("inference", ["mcmc", "adaptive_metropolis"])
def test_advice_on_a_short_chain_is_given_once_and_works(inference):
    X, y = problem(60, noise=0.1)
    model = paper_model(C=5, nugget="auto", inference=inference, n_draws=10, n_chains=2)
    with pytest.warns(ConvergenceWarning, match="Raise n_draws") as caught:
        model.fit(X, y)
    assert len(caught) == 1
    advised = int(str(caught[0].message).split("n_draws to ")[1].split()[0])
    assert model.set_params(n_draws=advised).fit(X, y).diagnostics_.ess.min() >= 20


def test_the_parts_count_in_the_diagnostics_and_the_advice_on_them_works():
    X = design(40, 3)
    y = np.sin(4 * X @ [1, 0.7, -0.5]) + 0.01 * np.random.default_rng(0).normal(size=40)
    with pytest.warns(ConvergenceWarning, match="whiten=False") as caught:
        model = default_fit(X, y, n_draws=20)
    found, (ess, r_hat) = model.diagnostics_, convergence(model.posterior_["metric"])
    assert_allclose([found.part_ess["metric"], found.part_r_hat["metric"]], [ess, r_hat])
    assert found.ess.shape == found.r_hat.shape == (4,)
    assert found.ess[:3].max() <= ess.min()
    assert found.r_hat[:3].min() >= r_hat.max()
    assert "slowest of the 3 metric parameters" in summary(model)
    default_fit(X, y, n_draws=int(str(caught[0].message).split("n_draws to ")[1].split()[0]))


@pytest.mark.parametrize("r_hat", [1.5, 2.3])
def test_a_stuck_parameter_is_reported_even_if_the_predictions_have_settled(r_hat, monkeypatch):
    monkeypatch.setattr(schedule, "convergence", lambda draws: (np.full(3, 5.0), np.full(3, r_hat)))
    with pytest.warns(ConvergenceWarning, match="r_hat 2.30") if r_hat > 2 else nullcontext():
        default_fit(*problem(30, noise=0.1), solver="dense")


def test_cheap_chains_go_on_until_they_agree():
    X, y = problem(60, noise=0.1)
    model = default_fit(X, y, n_chains=2, basis=KernelFeatures(10))
    assert model.diagnostics_.r_hat.max() <= 1.1


def test_chains_that_still_disagree_are_reported(monkeypatch):
    def apart(draws):
        return convergence(draws + 50 * np.arange(len(draws))[:, None, None])

    for module in (budget, schedule):
        monkeypatch.setattr(module, "convergence", apart)
    monkeypatch.setattr(budget, "_MOST_AUTO_DRAWS", 500)
    with pytest.warns(ConvergenceWarning, match="the chains disagree"):
        model = default_fit(*problem(30, noise=0.1), n_chains=2, solver="dense")
    assert model.diagnostics_.monte_carlo_error < 0.1
    assert model.n_draws_ > 50  # they went on first


@pytest.mark.parametrize("matters", [False, True])
def test_a_chain_that_has_not_mixed_is_reported_if_its_halves_predict_differently(
    matters, monkeypatch
):
    original = schedule._sample

    def with_a_jump(*arguments):
        """Midway, x jumps, and the means may move by 0.6 stds: too little for batch means."""
        (chain,), n_warmup = original(*arguments)
        for k in range(len(chain.draws) // 2):
            one, draw = chain.draws[k], chain.draws[k].payload
            mean = draw.mean + matters * 0.6 * np.sqrt(draw.spread + draw.noise)
            chain.draws[k] = replace(one, x=one.x + 50, payload=replace(draw, mean=mean))
        return [chain], n_warmup

    monkeypatch.setattr(schedule, "_sample", with_a_jump)
    with pytest.warns(ConvergenceWarning, match="too short") if matters else nullcontext():
        found = paper_model(C=30, nugget="auto").fit(*problem(80, noise=0.1)).diagnostics_
    assert found.r_hat.max() > 1.2
    assert found.monte_carlo_error < 0.25
    assert found.drift == pytest.approx(0.29 * matters, abs=0.04)


def test_a_chain_that_never_moved_is_reported(monkeypatch):
    monkeypatch.setattr(multiple_try, "_log_merits", lambda _, picks: -1e9 * np.arange(len(picks)))
    monkeypatch.setattr(multiple_try, "_WALK_STEPS", 0)
    monkeypatch.setattr(budget, "_MOST_AUTO_DRAWS", 100)
    with pytest.warns(ConvergenceWarning, match="too short"):
        found = paper_model(C=30, nugget="auto").fit(*problem(80, noise=0.1)).diagnostics_
    assert found.monte_carlo_error < 1e-6


def test_a_search_that_is_cut_short_is_reported(monkeypatch):
    monkeypatch.setattr(schedule, "_MOST_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="mode did not converge"):
        model = paper_model(ranges=0.1, inference="map").fit(*problem())
    assert "ran out of steps" in summary(model)


@any_length
def test_the_summary_marks_what_the_draws_cannot_support():
    X, y = problem(60, noise=0.1)
    short, long = (paper_model(C=5, nugget="auto", n_draws=n).fit(X, y) for n in (8, 400))
    assert summary(short).split("\n")[-2].split()[3:5] == ["?", "?"]
    assert "?" not in summary(long)


def many_inputs(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 30))
    return X, np.sin(4 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.3, n)


@pytest.mark.parametrize("solver", ["auto", "vecchia"])
def test_a_point_estimate_with_many_inputs_is_widened(solver, monkeypatch):
    monkeypatch.setattr(Recipe, "screens", False)
    model = default_fit(*many_inputs(70, seed=0), inference="map", solver=solver)
    X, y = many_inputs(500, seed=1)
    mean, std = model.predict(X, return_std=True)
    assert interval_coverage(y, mean, std / model.diagnostics_.std_factor) < 0.85
    assert interval_coverage(y, mean, std) > 0.88


def test_the_papers_point_estimate_keeps_its_std_and_warns():
    with pytest.warns(ConvergenceWarning, match="times too narrow"):
        model = paper_model(Wendland(2), degree=0, nugget="auto", inference="map").fit(
            *many_inputs(70, seed=0)
        )
    assert model.diagnostics_.std_factor == 1
