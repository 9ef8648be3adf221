"""The skewed surrogate, on known densities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_csgp._inference.interface import Evaluation
from sklearn_csgp._inference.multiple_try import MultipleTryIndependence, _acceptance_rate
from sklearn_csgp._inference.skewed import Skew, SkewedModel
from sklearn_csgp._model.priors import JointPrior, RangePrior
from sklearn_csgp._numerics.convergence import convergence

SHAPES = np.array([4.0, 10.0, 100.0])


def gamma_likelihood(x, gradient=True, floor=-np.inf, curvature=True):
    """Its information is half as large again as its curvature."""
    value = SHAPES @ (x - np.exp(x))
    return Evaluation(x, value, SHAPES * (1 - np.exp(x)), np.diag(1.5 * SHAPES))


def differences(function, x):
    steps = 1e-6 * np.eye(x.shape[1])
    return np.column_stack([(function(x + h) - function(x - h)) / 2e-6 for h in steps])


def test_the_models_gradient_is_that_of_its_values():
    rng = np.random.default_rng(0)
    mode = Evaluation(np.ones(3), 2.0, np.array([5.0, -1.0, 0.0]), np.eye(3))
    powers, rates = np.array([0.7, 0.0, -1.0]), np.array([0.5, 1.0, 2.0])
    model = SkewedModel(mode, powers, rates, rng.normal(size=(3, 3)), *rng.normal(size=(2, 3)), 0.3)
    x = 1 + 0.3 * rng.normal(size=(5, 3))
    assert_allclose(model(x)[1], differences(lambda x: model(x)[0], x), rtol=1e-6)
    assert_allclose(model(mode.x[None])[0], mode.value)
    assert_allclose(model(mode.x[None])[1][0], mode.gradient)


def test_a_few_gradients_correct_the_skew_and_the_curvature():
    mode, spread = gamma_likelihood(np.zeros(3)), np.diag(SHAPES**-0.5)
    x = np.random.default_rng(0).normal(size=(106, 3)) @ spread
    model = SkewedModel.fit(mode, list(map(gamma_likelihood, x[:6])), spread)
    truth = np.array([gamma_likelihood(one).value for one in x])
    assert np.std(truth - model(x)[0]) < np.std(truth - mode.extrapolate(x)[0]) / 5


def test_a_skew_is_undone_with_its_jacobian():
    rng = np.random.default_rng(0)
    skew = Skew.of(rng.gumbel(size=(5000, 2)) * [1, -3])
    assert skew.skews[0] > 0 > skew.skews[1]
    w = 4 * rng.normal(size=(9, 2))
    back, log_jacobian = skew.undo(skew(w))
    assert_allclose(back, w)
    slopes = differences(lambda w: skew(w).sum(axis=1), w)
    assert_allclose(log_jacobian, np.log(slopes).sum(axis=1), atol=1e-7)


def test_the_acceptance_rate_is_that_of_a_normal_log_weight():
    log_weights = 0.8 * stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    assert _acceptance_rate(log_weights) == pytest.approx(2 * stats.norm.cdf(-0.8 / 2**0.5), 0.01)


def test_the_chain_is_exact_after_a_brief_warm_up():
    """Under a uniform prior, each range has a gamma law."""
    prior, rng = JointPrior(RangePrior(1e4, np.ones(3))), np.random.default_rng(0)
    mode = gamma_likelihood(np.zeros(3))
    sampler = MultipleTryIndependence(gamma_likelihood, prior, mode, 1, None, rng, is_dear=True)
    sampler.warm_up(0, 60, 0.0, lambda _: None, is_brief=True)
    assert sampler.n_warmup_evaluations <= 20
    sampler.sample(3000, lambda _: None)
    x = np.array([draw.x for draw in sampler.chains[0].draws])
    ess = convergence(x[None])[0]
    assert ess.min() > 2000
    shares = stats.gamma(SHAPES + 1, scale=1 / SHAPES).cdf(np.exp(x))
    for level in (0.05, 0.5, 0.95):
        error = np.sqrt(level * (1 - level) / ess)
        assert np.all(np.abs(np.mean(shares < level, axis=0) - level) < 4 * error)
