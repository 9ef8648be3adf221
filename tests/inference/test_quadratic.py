"""The surrogate on a likelihood with a cliff, whose information matrix is wrong."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp._inference.interface import Evaluation
from sklearn_csgp._inference.multiple_try import MultipleTryIndependence
from sklearn_csgp._inference.quadratic import Evidence, PowerQuadratic
from sklearn_csgp._model.priors import NUGGET, JointPrior, RangePrior
from sklearn_csgp._runtime.progress import silent

CURVATURE = np.array([[900.0, 12.0, 9.0], [12.0, 2.0, 0.0], [9.0, 0.0, 1.0]])
SPREADS = np.array([0.04, 0.5, 0.8])


def cliffs(x, gradient=False, floor=-np.inf, curvature=True):
    """Quadratic in a log range, in the inverse square of another range, and in a nugget."""
    u = np.array([x[0], (1 - np.exp(-2 * x[1])) / 2, np.expm1(x[2])])
    slopes = -CURVATURE @ u * [1, np.exp(-2 * x[1]), np.exp(x[2])]
    return Evaluation(x, -u @ CURVATURE @ u / 2, slopes, 2 * np.diag(np.diagonal(CURVATURE)))


def test_gradients_reveal_the_powers_and_the_curvature():
    seen = [cliffs(x) for x in np.random.default_rng(0).normal(0, SPREADS, (200, 3))]
    found = Evidence(cliffs(np.zeros(3)), seen, SPREADS).best_quadratic(np.zeros(3))
    assert_array_equal(found.powers, [0, -2, 1])
    units = np.sqrt(np.outer(*[np.diagonal(CURVATURE)] * 2))
    assert_allclose(found.curvature / units, CURVATURE / units, atol=0.02)


def test_the_quadratic_has_the_values_and_gradients_of_its_formula():
    x = np.random.default_rng(0).normal(0, SPREADS, (20, 3))
    values, slopes = PowerQuadratic(cliffs(np.zeros(3)), np.array([0.0, -2, 1]), CURVATURE)(x)
    assert_allclose(values, [cliffs(point).value for point in x])
    assert_allclose(slopes, [cliffs(point).gradient for point in x])


def test_a_short_warm_up_gives_proposals_that_are_nearly_all_accepted():
    prior = JointPrior(RangePrior(2e4, np.ones(2), fade=3.0), (NUGGET,))
    rng = np.random.default_rng(0)
    sampler = MultipleTryIndependence(cliffs, prior, cliffs(np.zeros(3)), 1, None, rng)
    sampler.warm_up(10, 10, 0.0, silent)
    sampler.sample(300, silent)
    assert sampler.chains[0].n_accepted > 0.85 * sampler.chains[0].n_proposed
