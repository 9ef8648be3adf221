import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

from sklearn_csgp import LegendreFeatures
from sklearn_csgp._covariance import Covariance
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._inference.target import Target, free_parameters
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.likelihood import Model, Parameters
from sklearn_csgp.kernels import Wendland

from ..oracle import KERNELS, DenseGP, design, paper_model, problem


def target(kernel, n, outputs=1, known_noise=False, pooled=False):
    X, y = problem(n, noise=0.1)
    Y = np.column_stack([y**power for power in range(1, outputs + 1)])
    features = LegendreFeatures(2).fit(X)
    runs = Observations.of_single_rows(X, Y, 0.01 * X[:, 0] if known_noise else None)
    if pooled:
        counts = 1 + np.arange(n) % 3
        scatter = 0.02 * (counts[:, None] - 1) * np.random.default_rng(0).random(Y.shape)
        runs = Observations(X, Y, counts, scatter, runs.noise_variance, noise_shape=0.2 + X[:, 1])
    scale_index = features.powers_.sum(axis=1) - 1
    model = Model(make_solver("builtin", X), runs, features.transform(X), scale_index)
    base = Parameters(Covariance(kernel, np.array([0.3, 0.5])), 0.05, np.array([2.0, 0.5]), 0.4)
    return Target(model, base, free_parameters(model, ranges=True, nugget=True))


def differences(function):
    x = function.start()
    sides = [approx_fprime(x, lambda v: function(v).value, step) for step in (1e-6, -1e-6)]
    return np.mean(sides, axis=0)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("case", [{}, {"outputs": 5}, {"known_noise": True}], ids=str)
def test_gradient(kernel, case):
    function = target(kernel, 90, **case)
    found = function(function.start(), gradient=True)
    assert_allclose(found.gradient, differences(function), rtol=1e-4, atol=1e-4)
    assert np.linalg.eigvalsh(found.information)[0] > 0


@pytest.mark.parametrize("case", [{"outputs": 5}, {"known_noise": True}], ids=str)
def test_gradient_with_replicates_and_a_shaped_noise(case):
    function = target(Wendland(), 90, pooled=True, **case)
    found = function(function.start(), gradient=True)
    assert_allclose(found.gradient, differences(function), rtol=1e-4, atol=1e-4)


def test_random_gradient_errs_by_a_fraction_of_a_posterior_sd():
    function = target(Wendland(), 1200)
    found = function(function.start(), gradient=True)
    errors = np.abs(found.gradient - differences(function))
    assert np.all(
        errors
        < 4 * np.sqrt(function.model.solver.gradient_noise * (np.diag(found.information) + 5))
    )


def test_shrinkage_equals_a_dense_process_with_the_terms_in_its_covariance():
    (X, y), T, ranges = problem(noise=0.1), design(15, 2, seed=5), np.array([0.3, 0.4])
    model = paper_model(
        coef_prior="shrinkage", degree=4, inference="fixed", ranges=ranges, nugget=0.02
    ).fit(X, y)
    features = model.pipeline_[-1]
    prior = model.coef_variances_[features.powers_.sum(axis=1)[1:] - 1]

    def oracle(prior):
        return DenseGP(model.kernel_, X, y, ranges, 0.02, features.transform, prior)

    assert model.log_marginal_likelihood() == pytest.approx(oracle(prior).log_likelihood, abs=1e-7)
    for found, expected in zip(
        model.predict(T, return_cov=True), oracle(prior).predict(T), strict=True
    ):
        assert_allclose(found, expected, atol=1e-8)
    for factor in (0.5, 2):
        assert oracle(prior * factor).log_likelihood < oracle(prior).log_likelihood


def test_known_noise_equals_the_dense_model():
    (X, y), T, ranges = problem(), design(15, 2, seed=5), np.array([0.5, 0.6])
    noise = 9 * np.where(X[:, 0] > 0.5, 0.25, 1e-4)
    y = 3 * y + np.sqrt(noise) * np.random.default_rng(1).normal(size=len(y))
    model = paper_model(inference="fixed", ranges=ranges).fit(X, y, noise_variance=noise)
    variance = model.posterior_["variance"].item()

    def oracle(variance, rows=slice(None)):
        return DenseGP(
            model.kernel_, X[rows], y[rows], ranges, noise=noise[rows], variance=variance
        )

    assert model.log_marginal_likelihood() == pytest.approx(oracle(variance).log_likelihood)
    for found, expected in zip(
        model.predict(T, return_cov=True), oracle(variance).predict(T), strict=True
    ):
        assert_allclose(found, expected, atol=1e-8)
    for factor in (0.95, 1.05):
        assert oracle(variance * factor).log_likelihood < oracle(variance).log_likelihood
    mean, cov = oracle(variance, slice(1, None)).predict(X[:1])
    assert_allclose(
        np.array(model.loo_predict(return_std=True))[:, 0],
        [mean[0], np.sqrt(cov.item() + noise[0])],
    )
