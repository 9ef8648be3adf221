"""Newton's step beside a general optimiser, on the same local model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from sklearn_csgp._inference.interface import Evaluation
from sklearn_csgp._inference.mode import ModeSearch, find_mode
from sklearn_csgp._inference.trust_region import local_step
from sklearn_csgp._model.priors import NUGGET, JointPrior, RangePrior, normal_penalty
from sklearn_csgp._runtime.progress import silent


@pytest.mark.parametrize("usage", [0.1, 0.9997, 1.0])
@pytest.mark.parametrize("cube", [False, True])
@pytest.mark.parametrize("penalties_only", [False, True])
def test_it_gains_what_slsqp_does(usage, cube, penalties_only):
    """Some ranges are long and inert, so that they take most of the bound but have no curvature."""
    rng, shares = np.random.default_rng(0), []
    for _ in range(10):
        is_inert = np.append(rng.random(6) < 0.3, False)
        x = rng.normal(size=7) + 8 * is_inert
        used = np.exp(x[:6]).max() if cube else np.exp(x[:6]).sum()
        prior = JointPrior(RangePrior(used / usage, np.ones(6), cube, fade=3), (NUGGET,))
        x, root = prior.pull_inside(x), rng.normal(size=(12, 7)) * ~is_inert
        at = Evaluation(x, 0.0, rng.normal(0, 4, 7) * (~is_inert + 1e-7), root.T @ root)
        radius = rng.uniform(0.2, 3, 7)

        def loss(point, at=at, prior=prior):
            return -at.extrapolate(point)[0] - prior.log_densities(point, penalties_only).sum()

        lower, upper = prior.limits()
        box = np.column_stack([np.maximum(lower, x - radius), np.minimum(upper, x + radius)])
        bound = {"type": "ineq", "fun": lambda v, p=prior: 1 - p.ranges.usage(np.exp(v[:6]))}
        best = minimize(loss, x, method="SLSQP", bounds=box, constraints=[bound] * (not cube))
        found = local_step(at, prior, x, radius, penalties_only)
        assert prior.contains(found)
        assert np.all(np.abs(found - x) <= 1.01 * radius)
        shares.append((loss(x) - loss(found)) / (loss(x) - best.fun))
    assert min(shares) > 0.9
    assert np.median(shares) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("needed", "gives_up"), [(-1.0, False), (1e4, True)])
def test_a_search_gives_up_only_on_what_it_cannot_reach(needed, gives_up):
    """Its information is four times too large, so it takes many steps to the top, which is 0."""

    def likelihood(x, gradient=True):
        return Evaluation(x, -50 * x @ x, -100 * x, 400 * np.eye(3))

    prior = JointPrior(RangePrior(1.0, np.ones(0)), (normal_penalty(10.0),) * 3)
    start, search = likelihood(np.array([9.0, -4, 2])), ModeSearch(1e-3, 30)
    whole = find_mode(likelihood, prior, start, search, silent)
    found = find_mode(likelihood, prior, start, replace(search, needed=needed), silent)
    assert (found.n_evaluations < whole.n_evaluations) == gives_up
