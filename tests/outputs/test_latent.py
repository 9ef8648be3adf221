"""The posterior of a latent process, beside a dense Laplace approximation and quadrature."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp, softmax

from sklearn_csgp import CompactGPClassifier, CompactGPRegressor
from sklearn_csgp._covariance import Covariance
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._inference.propagation import LatentModel, first_pseudo, posterior, with_pseudo
from sklearn_csgp._inference.quick import with_a_constant
from sklearn_csgp._linalg.interface import Neighbourhood
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.likelihood import Parameters
from sklearn_csgp._model.tallies import POISSON, Tallies, count_constants
from sklearn_csgp._model.tilted import Tilted, moments
from sklearn_csgp.kernels import Matern

from ..oracle import correlation, design, process_of, wave

KERNEL, RANGES, VARIANCE, DISPERSION = Matern(2.5), np.array([0.3, 0.5]), 1.5, 0.4
LOG_DENSITIES = {
    "bernoulli": lambda y, f: -np.logaddexp(0, (1 - 2 * y) * f),
    "poisson": lambda y, f: stats.poisson.logpmf(y, np.exp(f)),
    "negative_binomial": lambda y, f: stats.nbinom.logpmf(
        y, 1 / DISPERSION, 1 / (1 + DISPERSION * np.exp(f))
    ),
    "of four": lambda y, f: stats.binom.logpmf(y, 4, expit(f)),
}
any_likelihood = pytest.mark.parametrize("name", ["bernoulli", "poisson", "negative_binomial"])


def simulated(name, X):
    rng, f = np.random.default_rng(0), wave(X) - 1
    return 1.0 * (rng.random(len(f)) < expit(f) if name == "bernoulli" else rng.poisson(np.exp(f)))


def tallies_of(name, y):
    ones = np.ones(len(y))
    if name == "bernoulli":
        return Tallies.of_classes(y, ones)
    return Tallies.of_counts(y, ones, ones * (POISSON if name == "poisson" else np.log(DISPERSION)))


def settled(name, X, y, solver="dense", n_neighbors=1, matches_moments=False):
    covariance, tallies = Covariance(KERNEL, RANGES), tallies_of(name, y)
    near = Neighbourhood(covariance, n_neighbors, n_neighbors)
    runs = with_pseudo(Observations.of_single_rows(X, y[:, None]), first_pseudo(tallies, 0))
    model = with_a_constant(make_solver(solver, X, 1.0, near), runs)
    start = LatentModel(model, Parameters(covariance, variance=VARIANCE), tallies)
    return start.propagated(1e-9, 200, matches_moments)


def prior_precision(X, variance=VARIANCE):
    """With a flat prior for the constant."""
    inverse = np.linalg.inv(variance * correlation(KERNEL, X, X, RANGES))
    return inverse - np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()


def laplace(name, X, y, variance=VARIANCE):
    """Newton's method, with the derivatives of SciPy's densities by differences."""
    f, precision = np.zeros(len(y)), prior_precision(X, variance)
    for _ in range(30):
        below, at, above = (LOG_DENSITIES[name](y, f + step) for step in (-1e-3, 0, 1e-3))
        hessian = precision + np.diag((2 * at - above - below) / 1e-6)
        f = f + np.linalg.solve(hessian, (above - below) / 2e-3 - precision @ f)
    return f, np.linalg.inv(hessian)


def by_quadrature(name, X, y, variance=VARIANCE):
    """Values of f at all the rows, on a Gauss-Hermite grid, and their posterior weights."""
    mode, covariance = laplace(name, X, y, variance)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    places = np.array(list(product(range(len(nodes)), repeat=len(y))))
    f = mode + nodes[places] @ (1.3 * np.linalg.cholesky(covariance)).T
    logs = (np.log(weights) + nodes**2 / 2)[places].sum(axis=1)
    logs += LOG_DENSITIES[name](y, f).sum(axis=1)
    return f, softmax(logs - np.sum(f @ prior_precision(X, variance) * f, axis=1) / 2)


@any_likelihood
@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_sweeps_at_the_mode_give_laplaces_approximation(name, solver):
    y = simulated(name, X := design(40, 2))
    latent, cavities = settled(name, X, y, solver, n_neighbors=39)
    mode, covariance = laplace(name, X, y)
    assert_allclose(posterior(latent.pseudo, cavities)[0], mode, atol=1e-5)
    ours = np.linalg.inv(prior_precision(X) + np.diag(latent.pseudo.precisions))
    assert_allclose(ours, covariance, atol=1e-5)
    if solver == "dense":  # with neighbours, the cavities take the constant as known
        assert_allclose(posterior(latent.pseudo, cavities)[1], np.diag(covariance), atol=1e-5)


@any_likelihood
def test_thirty_neighbours_stay_near_the_dense_mode(name):
    y = simulated(name, X := design(100, 2))
    latent, cavities = settled(name, X, y, "vecchia", n_neighbors=30)
    mode, covariance = laplace(name, X, y)
    errors = (posterior(latent.pseudo, cavities)[0] - mode) / np.sqrt(np.diag(covariance))
    assert np.sqrt(np.mean(errors**2)) < 0.25


@pytest.mark.parametrize(
    ("name", "y"),
    [
        ("bernoulli", [0, 1, 1, 0, 1]),
        ("poisson", [0, 2, 5, 0, 1]),
        ("negative_binomial", [0, 2, 5, 0, 1]),
    ],
)
def test_expectation_propagation_has_the_moments_of_quadrature(name, y):
    X, y = design(5, 2), np.array(y, float)
    f, weights = by_quadrature(name, X, y)
    latent, cavities = settled(name, X, y, matches_moments=True)
    mean, variance = posterior(latent.pseudo, cavities)
    sd = np.sqrt(weights @ (f - weights @ f) ** 2)
    assert_allclose((mean - weights @ f) / sd, 0, atol=0.02)
    assert_allclose(np.sqrt(variance), sd, rtol=0.04)
    assert np.abs((laplace(name, X, y)[0] - weights @ f) / sd).max() > 0.05


def test_the_estimators_predict_as_quadrature_does():
    X, y = design(5, 2), np.array([0, 2, 4, 1, 3])
    given = {"kernel": KERNEL, "ranges": RANGES, "inference": "fixed", "degree": 0}
    passes = (np.arange(4)[:, None] < y).ravel()
    for name, model, link in (
        ("poisson", CompactGPRegressor(likelihood="poisson", **given).fit(X, y), np.exp),
        ("of four", CompactGPClassifier(**given).fit(np.tile(X, (4, 1)), passes), expit),
    ):
        f, weights = by_quadrature(name, X, y, process_of(model).draws.variance[0, 0])
        found = model.predict(X) if name == "poisson" else model.predict_proba(X)[:, 1]
        # They take f for normal, with its true mean and variance.
        z = stats.norm.ppf((np.arange(10_000)[:, None] + 0.5) / 10_000)
        normal = weights @ f + z * np.sqrt(weights @ (f - weights @ f) ** 2)
        assert_allclose(found, link(normal).mean(axis=0), rtol=0.02)


@any_likelihood
@pytest.mark.parametrize("variance", [0.01, 1, 100])
def test_a_sites_probability_and_moments_are_its_integrals(name, variance):
    y = np.array([0.0, 1, 1] if name == "bernoulli" else [0.0, 1, 40])
    mean = np.array([2.0, -1, 1])
    f = mean + np.sqrt(variance) * np.linspace(-20, 20, 40_001)[:, None]
    logs = stats.norm.logpdf(f, mean, np.sqrt(variance)) + np.log(f[1] - f[0])
    logs += LOG_DENSITIES[name](y, np.clip(f, -30, 30))
    tilted = Tilted(tallies := tallies_of(name, y), mean, np.full(3, variance))
    constants = 0 if name == "bernoulli" else count_constants(y, np.arange(3), tallies.offset)
    assert_allclose(tilted.log_mass + constants, logsumexp(logs, axis=0), atol=1e-3)
    centre = np.sum(softmax(logs, axis=0) * f, axis=0)
    spread = np.sum(softmax(logs, axis=0) * (f - centre) ** 2, axis=0)
    assert_allclose(moments(*tilted.quadrature), [centre, spread], rtol=2e-3, atol=1e-3)
