"""Prediction at held-out sites, against dense refits."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._covariance import Covariance
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.likelihood import FLAT, Conditional, Model, Parameters
from sklearn_csgp._model.validation import Validator
from sklearn_csgp.kernels import Matern

from ..oracle import DenseGP, correlation, legendre, problem

X, Y = problem(40, noise=0.1)
KERNEL, RANGES, NUGGET, SCALE = Matern(1.5), np.array([0.4, 0.7]), 0.05, np.array([4.0])
PARAMETERS, AMONG = Parameters(Covariance(KERNEL, RANGES), NUGGET), np.arange(5, 35)
RUNS = Observations.of_single_rows(X, Y[:, None])
MODEL = Model(make_solver("dense", X), RUNS, legendre(X), np.full(6, FLAT))


def refit_without(site):
    """The error, and the latent variance in units of the process's."""
    rest = AMONG[site != AMONG]
    dense = DenseGP(KERNEL, X[rest], Y[rest], RANGES, NUGGET)
    mean, variance = dense.predict(X[[site]], include_noise=False)
    return Y[site] - mean.item(), variance.item() / dense.variance


def test_the_exact_validator_refits_without_each_site():
    sites = np.array([0, 7, 39, 20])
    found = Validator(MODEL, PARAMETERS, SCALE, AMONG).residuals(sites)
    expected = np.transpose([refit_without(site) for site in sites])
    assert_allclose([2 * found.errors[:, 0], found.latent], expected, rtol=1e-7)


def test_with_all_neighbours_new_sites_are_predicted_exactly():
    sites, fit = np.array([0, 3, 39]), Conditional(MODEL.subset(AMONG), PARAMETERS)
    # A validator keeps one given site to spare, so it gets a further one, far from the rest.
    model = replace(MODEL, runs=RUNS.at(X + 100 * (np.arange(40) == 35)[:, None]))
    given = np.append(AMONG, 35)
    validator = Validator(model, PARAMETERS, SCALE, given, fit, len(AMONG))
    found = validator.residuals(sites)
    expected = np.transpose([refit_without(site) for site in sites])
    assert_allclose([2 * found.errors[:, 0], found.latent], expected, rtol=1e-7)


@pytest.mark.parametrize("site", [5, 20])
def test_a_given_site_is_kriged_from_its_nearest_others(site):
    fit, rest = Conditional(MODEL.subset(AMONG), PARAMETERS), AMONG[site != AMONG]
    near = rest[np.argsort(np.linalg.norm((X[rest] - X[site]) / RANGES, axis=1))[:8]]
    across = correlation(KERNEL, X[near], X[[site]], RANGES)[:, 0]
    among = correlation(KERNEL, X[near], X[near], RANGES) + NUGGET * np.eye(8)
    weights, departures = np.linalg.solve(among, across), Y - legendre(X) @ fit.coef[:, 0]
    found = Validator(MODEL, PARAMETERS, SCALE, AMONG, fit, 8).residuals(np.array([site]))
    assert 2 * found.errors.item() == pytest.approx(departures[site] - weights @ departures[near])
    assert found.latent.item() == pytest.approx(1 - weights @ across)
