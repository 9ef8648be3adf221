import numpy as np
from numpy.testing import assert_allclose

from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.kriging import point_moments
from sklearn_csgp._model.likelihood import FLAT, Conditional, Model, Parameters
from sklearn_csgp._model.noise import Noise
from sklearn_csgp.kernels import Wendland

from ..oracle import DenseGP, design, legendre, problem


def test_the_moments_that_steer_the_thinning_match_the_oracle():
    (X, y), T, ranges = problem(40, noise=0.1), design(15, 2, seed=5), np.array([0.3, 0.4])
    solver, noise = make_solver("builtin", Wendland(), X), Noise.of_single_rows(y[:, None])
    model = Model(solver, y[:, None], legendre(X), np.full(6, FLAT), noise)
    fit = Conditional(model, Parameters(ranges, 0.05))
    links = model.solver.linker(ranges)(T, ranges, fit.diagonal)
    mean, spread = point_moments(fit, links, legendre(T))
    expected, cov = DenseGP(Wendland(), X, y, ranges, 0.05).predict(T, include_noise=False)
    assert_allclose(mean[:, 0], expected)
    assert_allclose(spread[:, 0] * 34 / 32, np.diag(cov))  # a Student t with 34 degrees of freedom
