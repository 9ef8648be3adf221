"""Replicates are pooled into runs, and nothing that the rows say is lost."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._covariance import Covariance
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._fit.recipes import recipe_for
from sklearn_csgp._fit.runs import prepare_runs
from sklearn_csgp._fit.selection.grids import DegreeLimit
from sklearn_csgp._fit.selection.mean import degree_study
from sklearn_csgp._fit.settings import check_settings
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.likelihood import Conditional, Model, Parameters
from sklearn_csgp._model.score import score
from sklearn_csgp.kernels import Wendland

from ..oracle import SOLVERS, DenseGP, default_fit, design, legendre, paper_model, process_of, wave

RANGES, T = np.array([0.5, 0.7]), design(9, 2, seed=3)
RNG = np.random.default_rng(0)
LABELS = RNG.permutation(np.repeat(np.arange(30), 1 + np.arange(30) % 4))
X = design(30, 2)[LABELS]
Y = wave(X) + RNG.normal(0, 0.2, len(X))
KNOWN = {"none": None, "by site": 0.03 * X[:, 0], "by row": 0.02 * RNG.integers(1, 3, len(X))}


def fixed(solver, known):
    more = {"n_neighbors": 99} if solver == "vecchia" else {}
    model = paper_model(inference="fixed", ranges=RANGES, nugget=0.05, solver=solver, **more)
    return model.fit(X, Y, noise_variance=known)


def oracle(model, known, rows=slice(None)):
    given = {}
    if known is not None:
        given = {"noise": known[rows], "variance": model.posterior_["variance"].item()}
    return DenseGP(model.kernel_, X[rows], Y[rows], RANGES, 0.05, **given)


@pytest.mark.parametrize("solver", [*SOLVERS, "vecchia"])
@pytest.mark.parametrize("known", KNOWN.values(), ids=KNOWN)
def test_the_pooled_model_is_the_dense_one_on_all_rows(solver, known):
    model = fixed(solver, known)
    assert len(process_of(model).runs) < len(X)
    assert model.log_marginal_likelihood() == pytest.approx(oracle(model, known).log_likelihood)
    found, expected = model.predict(T, return_cov=True), oracle(model, known).predict(T)
    assert_allclose(np.vstack(found), np.vstack(expected), atol=1e-8)


@pytest.mark.parametrize("solver", ["builtin", "vecchia"])
@pytest.mark.parametrize("known", KNOWN.values(), ids=KNOWN)
@pytest.mark.parametrize("leave_out", ["row", "site"])
def test_leaving_out_equals_refitting(solver, known, leave_out):
    model = fixed(solver, known)
    found = np.array(model.loo_predict(return_std=True, leave_out=leave_out))
    for row in range(0, len(X), 5):
        rest = LABELS[row] != LABELS if leave_out == "site" else np.arange(len(X)) != row
        mean, cov = oracle(model, known, rest).predict(X[[row]])
        std = np.sqrt(cov.item() + (0 if known is None else known[row]))
        assert_allclose(found[:, row], [mean[0], std], atol=1e-8)


def test_pooling_changes_neither_the_curvature_nor_the_degree_study():
    request = check_settings(paper_model(nugget="auto").get_params(deep=False), 2)
    runs = prepare_runs(
        Observations.of_single_rows(X, Y[:, None]), request, np.random.default_rng(0)
    )
    rows = (Y[:, None] - runs.y_mean) / runs.y_scale
    found = []
    for observed in (runs.observations, Observations.of_single_rows(X, rows)):
        solver, scale_index = make_solver("dense", observed.X), np.array([-1, 0, 0, 0, 0, 0])
        model = Model(solver, observed, legendre(observed.X), scale_index)
        fit = Conditional(model, Parameters(Covariance(Wendland(), RANGES), 0.05, np.array([2.0])))
        study = degree_study(observed, None, None, 10, DegreeLimit(np.full(2, 9)))
        found.append(np.append(np.vstack(score(fit, ("ranges", "nugget", "scales"))), study.nse))
    assert_allclose(*found, rtol=1e-6)


@pytest.mark.parametrize("settings", [{}, {"solver": "dense", "degree": 2}], ids=str)
def test_many_rows_at_few_sites_are_factorised_as_few(settings):
    many = np.tile(design(40, 2), (1500, 1))
    y = wave(many) + np.random.default_rng(1).normal(0, 0.3, len(many))
    model = default_fit(many, y, inference="map", **settings)
    assert (model.solver_, model.diagnostics_.n_sites) == ("dense", 40)
    assert model.diagnostics_.flops < 1e7
    assert_allclose(model.predict(many[:40], return_std=True)[1], 0.3, rtol=0.03)
    assert_allclose(model.predict(many[:40]), wave(many[:40]), atol=0.04)


@pytest.mark.parametrize("n_sites", [1, 2, 3, 5])
def test_very_few_sites_give_their_means_and_the_noise(n_sites):
    x = (np.arange(400.0) % n_sites)[:, None]
    y = x[:, 0] ** 2 + np.random.default_rng(2).normal(0, 0.5, 400)
    mean, std = default_fit(x, y, inference="map").predict(x[:n_sites], return_std=True)
    assert_allclose(mean, np.arange(n_sites) ** 2, atol=0.15)
    assert_allclose(std, 0.5, rtol=0.12)


def test_a_flat_prior_counts_rows_and_not_sites():
    x = (np.arange(40.0) % 5)[:, None]
    model = paper_model(degree=3, nugget="auto", inference="map").fit(x, x[:, 0] + Y[:40] / 10)
    assert model.score(x, x[:, 0]) > 0.99


def test_what_cannot_be_left_out_is_explained():
    x = np.repeat([0.0, 1.0], [30, 2])[:, None]
    model = default_fit(x, Y[:32], inference="map")
    with pytest.raises(ValueError, match="at least 3 more rows"):
        model.loo_predict(leave_out="site")
    with pytest.raises(ValueError, match="leave_out must be"):
        model.loo_predict(leave_out="group")


def test_copies_beside_true_replicates_count_once_unless_outputs_agree_by_chance():
    def counts(y, **settings):
        request = recipe_for(
            check_settings(CompactGPRegressor(**settings).get_params(), 1)
        ).settings
        runs = prepare_runs(
            Observations.of_single_rows(x, np.array(y, float)[:, None]),
            request,
            np.random.default_rng(0),
        )
        restored = runs.rows.values(runs.observations) * runs.y_scale + runs.y_mean
        assert_allclose(restored[:, 0], y, atol=1e-12)
        return runs.observations.counts[runs.rows.runs][::2].tolist()

    x, y = np.repeat(np.arange(5.0), 2)[:, None], [0, 1, 2, 2, 3, 3, 4, 5, 6, 6]
    assert counts(y) == [2, 1, 1, 2, 1]
    assert counts(y, solver="dense") == counts([0, 1, 0, 0, 1, 1, 0, 1, 1, 1]) == [2] * 5
