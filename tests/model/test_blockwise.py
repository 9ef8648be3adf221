"""The likelihood as a sum over parts is the likelihood from one factor."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._covariance import Covariance
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._fit.selection import search
from sklearn_csgp._linalg.interface import Neighbourhood
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model import blockwise, terms
from sklearn_csgp._model.blockwise import SplitConditional
from sklearn_csgp._model.likelihood import FLAT, Conditional, Model, Parameters
from sklearn_csgp._model.score import score
from sklearn_csgp._model.terms import Basis, StreamedTerms
from sklearn_csgp._numerics.legendre import Legendre
from sklearn_csgp.kernels import Matern, Wendland

from ..oracle import DenseGP, default_fit, design, legendre, paper_model, problem, wave

RANGES, RNG = np.array([0.3, 0.5]), np.random.default_rng(0)
X, AT = design(90, 2), Parameters(Covariance(Matern(1.5), RANGES), 0.05, np.array([2.0]), 0.7)
Y = wave(X)[:, None] ** np.arange(1, 5) + RNG.normal(0, 0.1, (90, 4))
COUNTS = RNG.integers(1, 4, 90)
RUNS = {
    "plain": Observations.of_single_rows(X, Y),
    "known": Observations.of_single_rows(X, Y, 0.02 * RNG.random(90)),
    "replicates": Observations(
        X, Y, COUNTS, 0.01 * RNG.random((90, 4)) * (COUNTS[:, None] - 1), None, 1 + X[:, 0]
    ),
}


def streamed(runs, count, degree=2):
    X = runs.X
    basis = Basis(Legendre.complete(X.shape[1], degree, 2))
    q, near = len(basis.legendre.powers), Neighbourhood(AT.covariance, count, count)
    solver = make_solver("vecchia", X, neighbourhood=near)
    groups = np.append(FLAT, np.zeros(q - 1, int))
    return Model(solver, runs, StreamedTerms(basis, X, q), groups)


def test_with_all_neighbours_it_is_the_dense_likelihood():
    y = Y[:, :1]
    fit = SplitConditional(streamed(Observations.of_single_rows(X, y), 99), AT)
    dense = DenseGP(Matern(1.5), X, y[:, 0], RANGES, 0.05, prior=2.0)
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-8)


@pytest.mark.parametrize("kernel", [Matern(1.5), Wendland()], ids=repr)
@pytest.mark.parametrize("runs", RUNS.values(), ids=RUNS)
@pytest.mark.parametrize(
    "free", [("ranges", "nugget", "scales"), ("nugget",), ("scales",)], ids=str
)
def test_the_likelihood_its_gradient_and_its_curvature_are_those_of_the_whole(kernel, runs, free):
    if runs.known_noise is not None:
        free = tuple(
            n for n in ("ranges", "nugget", "variance", "scales") if n in (*free, "variance")
        )
    model, at = streamed(runs, 6), AT.with_covariance(base_kernel=kernel)
    parts, whole = SplitConditional(model, at), Conditional(model, at)
    assert len(model.solver.blocks) > 5
    assert parts.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-8)
    assert_allclose(*(np.vstack(score(fit, free)) for fit in (parts, whole)), rtol=1e-7, atol=1e-8)


def test_a_mean_that_explains_nearly_everything_loses_no_digits():
    y = legendre(X) @ RNG.normal(size=(6, 1)) + 1e-8 * Y[:, :1]
    model = replace(streamed(Observations.of_single_rows(X, y), 6), scale_index=np.full(6, FLAT))
    at = Parameters(AT.covariance, 0.05)
    assert_allclose(SplitConditional(model, at).squares, Conditional(model, at).squares, rtol=1e-6)


def test_all_parts_share_the_jitter_that_one_needs():
    close = np.vstack([X, 0.5 + 1e-9 * design(3, 2)])
    y, at = wave(close)[:, None], replace(AT, nugget=0.0)
    model = streamed(Observations.of_single_rows(close, y), 6)
    parts, whole = SplitConditional(model, at), Conditional(model, at)
    assert parts.jitter == whole.jitter > 0
    assert parts.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-4)


def test_a_streamed_mean_is_never_held_whole():
    many = design(30_000, 2)
    y = wave(many)[:, None]
    model = streamed(Observations.of_single_rows(many, y), 5, degree=14)
    score(SplitConditional(streamed(RUNS["plain"], 5), AT), ("ranges",))  # compiles
    tracemalloc.start()
    SplitConditional(model, AT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(model.terms.shape) / 2


@pytest.mark.parametrize("inference", ["map", "mcmc"])
def test_a_fit_in_parts_gives_the_same_answers(inference, monkeypatch):
    def answers():
        model = paper_model(Matern(1.5), coef_prior="shrinkage", nugget="auto", n_neighbors=8)
        model.set_params(inference=inference, warp=False).fit(*problem(200, noise=0.1))
        return [
            *model.predict(X, return_std=True),
            model.predict(X[:9], return_cov=True)[1].ravel(),
            *model.loo_predict(return_std=True),
            model.log_marginal_likelihood(),
        ]

    expected, made = np.hstack(answers()), []
    monkeypatch.setattr(terms, "_MOST_HELD", 0)
    monkeypatch.setattr(search, "MOST_SEEN", 199)
    monkeypatch.setattr(
        blockwise, "SplitConditional", lambda *a: made.append(1) or SplitConditional(*a)
    )
    assert_allclose(np.hstack(answers()), expected, rtol=1e-4, atol=1e-6)
    assert len(made) > 3


def test_a_sample_of_the_parts_estimates_the_whole(monkeypatch):
    many = design(16_000, 2)
    y = wave(many)[:, None] + np.random.default_rng(1).normal(0, 0.1, (len(many), 1))
    model = streamed(Observations.of_single_rows(many, y), 5)
    assert blockwise.coarse(model) is None
    monkeypatch.setattr(blockwise, "_FEWEST_IN_A_SAMPLE", 2)
    some, whole = SplitConditional(blockwise.coarse(model), AT), SplitConditional(model, AT)
    assert some.log_likelihood != whole.log_likelihood
    # A variance from 4,000 errors has a relative sd of 2.2%, and a log density half of that.
    assert some.scale == pytest.approx(whole.scale, rel=0.07)
    assert some.log_likelihood / len(y) == pytest.approx(whole.log_likelihood / len(y), abs=0.035)


def test_starting_on_a_sample_finds_the_same_mode_in_fewer_full_passes(monkeypatch):
    def fit():
        model = paper_model(Matern(1.5), degree=0, nugget="auto", n_neighbors=5, ranges=0.01)
        return model.set_params(inference="map", warp=False).fit(*problem(4000, noise=0.1))

    monkeypatch.setattr(blockwise, "_MOST_SITES_AT_ONCE", 0)
    direct = fit()
    monkeypatch.setattr(blockwise, "_FEWEST_IN_A_SAMPLE", 2)
    helped = fit()
    assert helped.diagnostics_.n_factorizations < direct.diagnostics_.n_factorizations
    expected = direct.log_marginal_likelihood()
    assert helped.log_marginal_likelihood() == pytest.approx(expected, abs=0.5)


def test_the_defaults_stop_early_on_very_many_rows_and_predict_the_same(monkeypatch):
    def fit():
        settings = {"degree": 0, "basis": "legendre", "warp": False, "whiten": False}
        settings |= {"heteroscedastic": False, "robust": False, "n_neighbors": 5}
        return default_fit(*problem(6000, noise=0.1), kernel=Matern(), inference="map", **settings)

    monkeypatch.setattr(blockwise, "_MOST_SITES_AT_ONCE", 0)
    direct = fit()
    monkeypatch.setattr(blockwise, "_FEWEST_IN_A_SAMPLE", 2)
    quick = fit()
    assert quick.diagnostics_.n_factorizations < direct.diagnostics_.n_factorizations
    (mean, std), (its_mean, its_std) = (one.predict(X, True) for one in (direct, quick))
    assert np.abs(its_mean - mean).max() < 0.1 * std.min()
    assert_allclose(its_std, std, rtol=0.02)
