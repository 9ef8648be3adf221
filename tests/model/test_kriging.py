import numpy as np
from numpy.testing import assert_allclose

from sklearn_csgp._covariance import Covariance
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.kriging import point_moments
from sklearn_csgp._model.likelihood import FLAT, Conditional, Model, Parameters
from sklearn_csgp.kernels import Wendland

from ..oracle import DenseGP, design, legendre, problem


def test_the_moments_that_steer_the_thinning_match_the_oracle():
    (X, y), T, ranges = problem(40, noise=0.1), design(15, 2, seed=5), np.array([0.3, 0.4])
    runs, covariance = Observations.of_single_rows(X, y[:, None]), Covariance(Wendland(), ranges)
    model = Model(make_solver("builtin", X), runs, legendre(X), np.full(6, FLAT))
    fit = Conditional(model, Parameters(covariance, 0.05))
    at_points = model.solver.index(ranges)(T, covariance, fit.diagonal)
    mean, spread = point_moments(fit, at_points, legendre(T))
    expected, cov = DenseGP(Wendland(), X, y, ranges, 0.05).predict(T, include_noise=False)
    assert_allclose(mean[:, 0], expected)
    assert_allclose(spread[:, 0] * 34 / 32, np.diag(cov))  # a Student t with 34 degrees of freedom
