"""The selector's budget, what it may see, and the paper's model under it."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._covariance import Covariance
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._fit.recipes import recipe_for
from sklearn_csgp._fit.selection import selector
from sklearn_csgp._fit.selection.trials import SampledTerms
from sklearn_csgp._fit.settings import check_settings
from sklearn_csgp.kernels import Matern

from ...oracle import any_bound, default_fit, design, problem, wave


def plan_for(X, y, **settings):
    recipe = recipe_for(check_settings(CompactGPRegressor(**settings).get_params(), X.shape[1]))
    runs = Observations.of_single_rows(X, y[:, None])
    return recipe.search(runs, {}, np.random.default_rng(0)).run()


@pytest.mark.parametrize(("n", "solver"), [(200, "vecchia"), (800, "auto")])
def test_no_choice_sees_the_reserved_sites(n, solver):
    X = design(n, 2)
    first = plan_for(X, y := wave(X**2), warp=True, solver=solver)
    assert first.n_reserved > n / 6
    second = plan_for(X, y + 5 * (np.arange(n) >= n - first.n_reserved), warp=True, solver=solver)
    assert np.ptp(first.maps[1].slopes) > 0.2
    assert np.array_equal(first.maps[1].slopes, second.maps[1].slopes)
    assert_equal(first.report, second.report)


def test_without_a_budget_only_what_is_required_is_fitted(monkeypatch):
    X, y = problem(150, noise=0.1)
    assert len(plan_for(X, y, degree=2).report["contest"]) > 5
    monkeypatch.setattr(selector, "_LEAST_BUDGET", 0)
    monkeypatch.setattr(selector, "_BUDGET_AT_2000_ROWS", 0)
    plan = plan_for(X, y, degree=2, warp=True)
    assert ("warp" in plan.start.covariance.names, plan.mean.basis.legendre.degree) == (True, 2)
    assert len(plan.report["contest"]) <= 4


def test_the_winner_has_the_highest_score():
    X = design(200, 2)
    plan = plan_for(X, wave(X**3) - X @ [1, 1.5])
    scores = plan.report["contest"]
    assert max(scores, key=scores.get).startswith(repr(plan.start.covariance.base_kernel))


def test_neighbours_are_shared_only_while_they_are_nearly_right():
    X, y = problem(600)
    trials = SampledTerms(Observations.of_single_rows(X, y[:, None]), None)
    first = Covariance(Matern(), np.ones(2))
    solver, same, other = (
        trials._solver(replace(first, ranges=np.array(ranges)), trials.n_terms(0))
        for ranges in ([1.0, 1], [5, 5.2], [1.0, 3])
    )
    assert same is solver
    assert other is not solver


@any_bound
def test_a_point_estimate_under_a_density_is_that_of_the_first_release():
    """The figures are from d55fa2e. The search starts from trial fits, and so feels their prior."""
    rng = np.random.default_rng(0)
    X = rng.random((600, 3))
    X[:, 1] = X[:, 0] + 0.2 * rng.random(600)
    y = np.sin(5 * X[:, 0]) * X[:, 2] + np.sin(30 * (X[:, 1] - X[:, 0]))
    model = default_fit(X, y + 0.05 * rng.normal(size=600), density=0.05, inference="map")
    assert_allclose(model.C_, 0.2107, atol=1e-4)
