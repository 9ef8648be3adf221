"""All the draws of a dense model in one batch."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp._emulator.conditionals import (
    CompiledConditionals,
    GeneralConditionals,
    conditionals,
)
from sklearn_csgp._emulator.krigings import Krigings
from sklearn_csgp._fit import updating
from sklearn_csgp._linalg import blas

from ..covariance.test_parts import COVARIANCES, X, Y
from ..oracle import DenseGP, design, legendre, paper_model, process_of

FAST = {name: COVARIANCES[name] for name in ("radial", "product", "anova", "rough anova", "rough")}
T = design(400, 3, seed=3)  # enough for the variances to take their other way


def three_draws(covariance, t):
    """They differ in every parameter. The first gives only a mean, and the last only a variance."""
    y = np.column_stack([Y, Y**2, np.cos(Y)])[:, :t]
    fitted = paper_model(inference="fixed", ranges=[1, 1, 1], nugget=0.1).fit(X, y)
    factors = np.array([[0.8], [1], [1.3]])
    draws = replace(
        process_of(fitted).draws,
        ranges=factors * covariance.ranges,
        nugget=np.array([0.02, 0.05, 0.1]),
        variance=np.ones((3, t)),
        mean_weights=np.array([0.5, 0.5, 0]),
        variance_weights=np.array([0, 0.3, 0.7]),
        parts={part.name: factors * part.values for part in covariance.parts},
    )
    stale = replace(process_of(fitted), draws=draws, covariance=covariance)
    return updating.conditioned(stale)[0].krigings


def oracle(krigings, k, output):
    parameters, runs = krigings.parameters[k], krigings.process.runs
    covariance, both = parameters.covariance, np.vstack([runs.X, T])
    mapped = covariance.transform(both)

    def terms(points):
        return legendre(both[: len(points)] if len(points) == len(X) else T)

    at, y = mapped[: len(X)], runs.y[:, output]
    dense = DenseGP(covariance.kernel, at, y, covariance.ranges, parameters.nugget, terms)
    mean, matrix = dense.predict(mapped[len(X) :], include_noise=False)
    return mean, np.diagonal(matrix) / dense.variance


@pytest.mark.parametrize("covariance", FAST.values(), ids=FAST)
@pytest.mark.parametrize("t", [1, 3])
def test_each_draw_has_the_dense_moments(covariance, t):
    krigings = three_draws(covariance, t)
    own = conditionals(krigings, noisy=True)
    assert isinstance(own, CompiledConditionals)
    expected = [oracle(krigings, k, t - 1) for k in range(3)]
    for rows in (slice(None), slice(1)):
        found = own.at(T[rows], latent=True)
        assert_allclose(found.means[:, :, -1], [mean[rows] for mean, _ in expected[:2]], atol=1e-9)
        assert_allclose(found.latent, [variance[rows] for _, variance in expected[1:]], atol=1e-9)


@pytest.mark.parametrize("covariance", FAST.values(), ids=FAST)
def test_its_gradients_are_those_of_the_sparse_solver(covariance):
    krigings = three_draws(covariance, 3)
    sparse = conditionals(Krigings(replace(krigings.process, solver="builtin")), noisy=True)
    assert isinstance(sparse, GeneralConditionals)
    found, expected = (one.at(T[:9], True, True) for one in (conditionals(krigings, True), sparse))
    assert_allclose(found.means, expected.means, atol=1e-9)
    assert_allclose(found.mean_slopes, expected.mean_slopes, atol=1e-7)
    assert_allclose(found.latent_slopes, expected.latent_slopes, atol=1e-7)


@pytest.fixture(scope="module")
def sampled():
    return paper_model(C=30, nugget="auto", n_draws=100).fit(X, Y)


def test_threads_that_all_come_first_agree_with_one_batch(sampled):
    fresh = deepcopy(sampled)
    before = dict(vars(fresh))
    with ThreadPoolExecutor(4) as pool:
        singly = list(pool.map(lambda point: fresh.predict(point[None], True), T[:40]))
    assert_allclose(np.hstack(singly), sampled.predict(T[:40], True), rtol=1e-11)
    assert vars(fresh).keys() == before.keys()
    assert all(value is before[name] for name, value in vars(fresh).items())


def test_nothing_is_factorised_twice(sampled, monkeypatch):
    first = sampled.predict(T, return_std=True)
    monkeypatch.delattr(blas, "cholesky")
    assert_array_equal(sampled.predict(T, return_std=True), first)


@pytest.mark.parametrize(
    ("bad", "message"),
    [(np.full((1, 3), np.inf), "infinity"), (T[:, :2], "2 features"), (T[:0], "0 sample")],
)
def test_a_plain_matrix_is_still_checked(sampled, bad, message):
    with pytest.raises(ValueError, match=message):
        sampled.predict(bad)
