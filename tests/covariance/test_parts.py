"""Maps and shapes in the one likelihood, with either kind of solver."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

from sklearn_csgp._covariance import Anisotropy, AnovaWeights, Covariance, Part, Shape, Warp
from sklearn_csgp._covariance.maps import pull_back_through
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._inference.target import Target, free_parameters
from sklearn_csgp._linalg.interface import Neighbourhood
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.blockwise import SplitConditional
from sklearn_csgp._model.likelihood import FLAT, Model, Parameters
from sklearn_csgp.kernels import Anova, Matern, PowerExponential, Wendland

from ..oracle import DenseGP, legendre, problem

X, Y = problem(60, 3, noise=0.1)
RANGES, LOGITS = np.array([0.6, 0.9, 0.7]), np.array([-1.0, 0.5, 2.0])


@dataclass(frozen=True, eq=False)
class Power(Shape):
    name, prior_sd = "power", 1.0

    def apply(self, kernel):
        return PowerExponential(1.5 + 0.4 * np.tanh(self.values.item()))


def shaken(*parts):
    rng = np.random.default_rng(0)
    return tuple(part.at(rng.normal(0, 0.3, len(part.values))) for part in parts)


MAPS = shaken(Warp.identity(X), Anisotropy.identity(RANGES))
COVARIANCES = {
    "radial": Covariance(Matern(2.5), RANGES, MAPS),
    "product": Covariance(Wendland(), 2 * RANGES, MAPS),
    "shaped": Covariance(PowerExponential(), RANGES, (MAPS[0], Power(np.array([0.4])))),
    "anova": Covariance(Anova(Matern(2.5)), RANGES, (*MAPS, AnovaWeights(LOGITS))),
    "rough anova": Covariance(Anova(Matern(0.5)), RANGES, (AnovaWeights(LOGITS),)),
    "compact anova": Covariance(Anova(Wendland()), RANGES, (MAPS[0], AnovaWeights(LOGITS))),
    "rough": Covariance(Matern(0.5), RANGES, MAPS),
}
any_covariance = pytest.mark.parametrize("covariance", COVARIANCES.values(), ids=COVARIANCES)


def target(covariance, solver, n_neighbours):
    near = Neighbourhood(covariance, n_neighbours, n_neighbours)
    runs, terms = Observations.of_single_rows(X, Y[:, None]), legendre(X)
    model = Model(make_solver(solver, X, 1.0, near), runs, terms, np.full(terms.shape[1], FLAT))
    free = free_parameters(model, ranges=True, nugget=True, parts=covariance.names[1:])
    return Target(model, Parameters(covariance, 0.05), free)


@any_covariance
@pytest.mark.parametrize("solver", ["builtin", "dense", "vecchia"])
def test_the_likelihood_is_the_dense_one_at_the_mapped_inputs(covariance, solver):
    mapped = X
    for one in covariance.maps:
        mapped = one.fixed(mapped)
    dense = DenseGP(covariance.kernel, mapped, Y, covariance.ranges, 0.05, lambda _: legendre(X))
    function = target(covariance, solver, len(X))
    assert function(function.start()).value == pytest.approx(dense.log_likelihood, abs=1e-7)


@any_covariance
@pytest.mark.parametrize("solver", ["builtin", "dense", "vecchia", "vecchia in blocks"])
def test_the_gradient_matches_differences(covariance, solver, monkeypatch):
    if solver == "vecchia in blocks":
        monkeypatch.setattr("sklearn_csgp._inference.target.condition", SplitConditional)
    function = target(covariance, solver.split()[0], 9)
    x = function.start()
    found = function(x, gradient=True)
    sides = [approx_fprime(x, lambda v: function(v).value, step) for step in (1e-6, -1e-6)]
    assert len(x) == 4 + sum(len(part.values) for part in covariance.parts)
    assert_allclose(found.gradient, np.mean(sides, axis=0), rtol=1e-4, atol=1e-4)
    assert np.linalg.eigvalsh(found.information)[0] > -1e-8


@any_covariance
def test_whole_matrices_give_the_information_of_the_sparse_solver(covariance):
    whole, sparse = (target(covariance, solver, 9) for solver in ("dense", "builtin"))
    found, expected = (one(one.start(), gradient=True).information for one in (whole, sparse))
    assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_gradients_pass_back_through_all_the_maps():
    covariance, points = COVARIANCES["radial"], 0.05 + 0.9 * X[:7]
    direction = np.array([1.0, -2.0, 0.5])
    found = pull_back_through(
        covariance.fixed_maps, points, np.tile(direction[:, None, None], (7, 1))
    )
    expected = [
        (covariance.transform(points + step) - covariance.transform(points - step)) @ direction
        for step in 1e-6 * np.eye(3)
    ]
    assert_allclose(found[..., 0], np.divide(expected, 2e-6), rtol=1e-5)


def test_parts_are_saved_by_name_and_an_unknown_one_says_what_to_do():
    for part in MAPS:
        assert_allclose(Part.from_dict(part.to_dict()).fixed(X), part.fixed(X), rtol=0)
    with pytest.raises(ValueError, match=r"'ripple'.* import the module"):
        Part.from_dict({"name": "ripple", "values": np.zeros(1)})
