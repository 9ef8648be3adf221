"""The kernel that passes from a sum over the inputs to their product."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sklearn_csgp.kernels import Anova, Matern, Wendland

from ..oracle import SOLVERS, DenseGP, any_length, default_fit, design, paper_model, problem

X, Y = problem(50, 3, noise=0.05)
T, RANGES, WEIGHTS = design(7, 3, seed=4), np.array([0.5, 0.8, 0.3]), [0.2, 0.9, 1.0]


def additive(X):
    return np.sin(11 * X).sum(axis=1)


@pytest.mark.parametrize("inner", [Matern(1.5), Matern(np.inf), Wendland()], ids=repr)
@pytest.mark.parametrize("solver", [*SOLVERS, "vecchia"])
def test_every_solver_gives_the_dense_answer(inner, solver):
    kernel, more = Anova(inner, WEIGHTS), {"n_neighbors": 50} if solver == "vecchia" else {}
    model = paper_model(
        kernel, solver=solver, inference="fixed", ranges=RANGES, nugget=0.01, **more
    )
    model.fit(X, Y)
    dense = DenseGP(kernel, X, Y, RANGES, 0.01)
    mean, covariance = dense.predict(T)
    found = model.predict(T, return_cov=True)
    assert_allclose(found[0], mean, atol=1e-8)
    assert_allclose(found[1], covariance, atol=1e-8)
    assert model.log_marginal_likelihood() == pytest.approx(dense.log_likelihood)
    steps = 1e-6 * np.eye(3)
    slopes = [(dense.predict(T + h)[0] - dense.predict(T - h)[0]) / 2e-6 for h in steps]
    assert_allclose(model.predict_gradient(T), np.transpose(slopes), atol=1e-4)


@any_length
@pytest.mark.parametrize("solver", ["auto", "builtin", "vecchia"])
def test_the_weights_are_inferred_with_every_solver(solver):
    points = design(60, 3)
    settings = {"solver": solver, "degree": 0, "warp": False, "whiten": False, "n_draws": 10}
    model = default_fit(points, additive(points), kernel=Anova(Matern(4.5)), **settings)
    logits = model.posterior_["anova"]
    assert logits.shape == (1, 10, 3)
    assert logits.max() < 0 < np.ptp(logits, axis=1).min()
    assert_allclose(model.predict(T), additive(T), atol=0.15)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(T), model.predict(T))


def test_the_defaults_find_a_sum_that_no_radial_kernel_could_resolve():
    points, new = design(100, 5), design(300, 5, seed=1)
    found, radial = (default_fit(points, additive(points), kernel=k) for k in ("auto", Matern()))
    assert isinstance(found.kernel_, Anova)
    errors = [np.std(model.predict(new) - additive(new)) for model in (found, radial)]
    assert errors[0] < 0.1 * errors[1]


def test_its_inner_kernel_can_be_searched():
    assert clone(Anova(Matern())).set_params(kernel__nu=0.5).kernel.nu == 0.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kernel": Anova(Wendland()), "density": 0.1}, "no zeros"),
        ({"kernel": Anova(weights=[0.5, 0.5])}, "there are 3 inputs"),
        ({"kernel": Anova(weights=0)}, "above 0 and at most 1"),
        ({"kernel": Anova("matern")}, "needs a kernel"),
        ({"kernel": Anova(Matern(-1))}, "nu must"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        default_fit(X, Y, **settings)
