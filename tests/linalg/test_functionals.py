"""The solvers for values and slopes: their gradients, and the blocks against the exact one."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._covariance import Anisotropy, AnovaWeights, Covariance, SlopeNoise, Warp
from sklearn_csgp._covariance.maps import Scaling
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._fit.slopes import with_slopes
from sklearn_csgp._inference.target import Target
from sklearn_csgp._linalg.functionals.blocks import BlockSolver
from sklearn_csgp._linalg.functionals.matrix import Functionals
from sklearn_csgp._linalg.interface import Neighbourhood
from sklearn_csgp._linalg.registry import solver_for
from sklearn_csgp._model.kriging import Kriging
from sklearn_csgp._model.likelihood import Conditional, Model, Parameters
from sklearn_csgp.kernels import Anova, Matern, PowerExponential, Wendland

from ..oracle import design

RANGES = np.array([0.5, 0.8])


def runs_of(n):
    X = design(n, 2)
    a, b = 4 * X[:, 0], 3 * X[:, 1]
    slopes = np.column_stack([4 * np.cos(a) * np.cos(b), -3 * np.sin(a) * np.sin(b)])
    slopes[::3, 0] = np.nan
    values = Observations.of_single_rows(X, (np.sin(a) * np.cos(b))[:, None])
    return with_slopes(values, slopes[..., None], Scaling.of(X))


def model_of(runs, covariance, name, count=6):
    solver = solver_for(name, runs, neighbourhood=Neighbourhood(covariance, count, 4 * count))
    terms = runs.observed(lambda X: np.column_stack([np.ones(len(X)), X]))
    return Model(solver, runs, terms, np.array([-1, 0, 0]))


def covariances(runs):
    rng, noise = np.random.default_rng(0), SlopeNoise.first_guess(runs)
    warp, metric = Warp.identity(runs.without_slopes.X), Anisotropy.identity(RANGES)
    maps = tuple(one.at(0.3 * rng.normal(size=len(one.values))) for one in (warp, metric))
    return {
        "maps": Covariance(Matern(), RANGES, (*maps, noise)),
        "anova": Covariance(Anova(Matern(4.5)), RANGES, (AnovaWeights.halfway(2), noise)),
        "compact": Covariance(Wendland(2), 2 * RANGES),
        "not compiled": Covariance(PowerExponential(2), RANGES, (maps[1], noise)),
    }


@pytest.mark.parametrize("kind", ["maps", "anova", "compact", "not compiled"])
@pytest.mark.parametrize("name", ["dense", "vecchia", "sampled"])
def test_the_gradient_is_that_of_the_likelihood(kind, name):
    covariance = covariances(runs := runs_of(30))[kind]
    model = model_of(runs, covariance, "dense" if name == "dense" else "vecchia")
    if name == "sampled":
        solver = BlockSolver(Functionals.of(runs), model.solver.neighbourhood, n_terms=41)
        model = replace(model, solver=solver)
        assert model.dof == 40
    start = Parameters(covariance, 1e-3, np.ones(1))
    target = Target(model, start, (*covariance.names, "nugget", "scales"))
    found = target.evaluate(x := target.start(), gradient=True)
    expected = [(target(x + h).value - target(x - h).value) / 2e-3 for h in 1e-3 * np.eye(len(x))]
    assert_allclose(found.gradient, expected, atol=5e-3, rtol=5e-3)
    assert np.linalg.eigvalsh(found.information).min() > -1e-6 * found.information.max()


def test_blocks_with_every_earlier_run_are_exact_and_with_few_are_near():
    runs, covariance, points = runs_of(150), Covariance(Matern(), RANGES / 3), design(30, 2, 1)
    parameters = Parameters(covariance, 1e-6, np.ones(1))

    def answers(name, count):
        fit = Conditional(model_of(runs, covariance, name, count), parameters)
        at_points = fit.model.solver.index(RANGES)(points, covariance, fit.diagonal)
        terms, kriging = np.column_stack([np.ones(30), points]), Kriging.of(fit)
        mean, joint = (
            terms @ fit.coef + at_points.times(fit.weights),
            kriging.covariance(at_points, terms),
        )
        left_out = kriging.leave_out(runs.values, runs.owners)
        return (
            fit.log_likelihood,
            mean[:, 0],
            joint / joint.max(),
            left_out[0][:, 0] / left_out[1] ** 0.5,
        )

    exact = answers("dense", 0)
    *whole, left_out = answers("vecchia", 150)
    for found, expected in zip(whole, exact[:3], strict=True):
        assert_allclose(found, expected, atol=1e-4)
    # With neighbours, a run's slopes keep their small say in the mean's coefficients.
    assert_allclose(left_out, exact[3], rtol=0.03, atol=1e-4)
    value, mean, joint, _ = answers("vecchia", 15)
    assert abs(value - exact[0]) < 0.05 * len(runs)
    assert_allclose(mean, exact[1], atol=2e-3)
    assert_allclose(joint, exact[2], atol=0.03)
    assert np.linalg.eigvalsh(joint).min() > 0
