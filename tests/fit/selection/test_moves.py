"""Warps, the oblique metric, and the other moves."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from sklearn_csgp import KernelFeatures, LegendreFeatures
from sklearn_csgp._covariance.maps import through
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._fit.selection.grids import DegreeLimit
from sklearn_csgp._fit.selection.mean import degree_study
from sklearn_csgp._radial_basis import _held_out
from sklearn_csgp.inspection import range_names, summary
from sklearn_csgp.kernels import Matern, TwoScaleMatern, Wendland
from sklearn_csgp.metrics import coverage_scorer, interval_coverage, neg_crps_scorer
from sklearn_csgp.plots import WarpDisplay

from ...oracle import (
    any_bound,
    any_length,
    default_fit,
    design,
    legendre,
    problem,
    process_of,
    with_process,
)

T = design(1000, 2, seed=9)


def field(Z, seed=0):
    """A stationary function of Z that no low polynomial fits."""
    rng = np.random.default_rng(seed)
    waves = rng.standard_t(5, (Z.shape[1], 300)) * 12
    return np.cos(Z @ waves + rng.uniform(0, 7, 300)).sum(axis=1) / 12


def squeezed(X):
    return field(np.column_stack([np.log1p(30 * X[:, 0]) / np.log(31), X[:, 1]]))


def oblique(X):
    return field(X @ [[1.0, 0.1], [1.0, -0.1]])


def crps_of(model, function):
    return -neg_crps_scorer(model, T, function(T))


@pytest.fixture(scope="module")
def warped():
    X = design(900, 2)
    return default_fit(X * [1e3, 1] + 5, squeezed(X), inference="map")


def test_a_warp_is_recovered_and_helps(warped):
    grid, X = np.column_stack([np.linspace(0, 1, 50)] * 2), design(900, 2)
    expected = np.column_stack([np.log1p(30 * grid[:, 0]) / np.log(31), grid[:, 1]])
    assert warped.warp_
    assert_allclose(warped.pipeline_["warp"].transform(grid), expected, atol=0.06)
    without = default_fit(X, squeezed(X), inference="map", warp=False)
    assert -neg_crps_scorer(warped, T * [1e3, 1] + 5, squeezed(T)) < 0.8 * crps_of(
        without, squeezed
    )
    assert "warped" in summary(warped)


def test_the_warps_are_drawn_in_the_users_units(warped):
    display = WarpDisplay.from_estimator(warped)
    x, drawn = display.axes_[0].lines[0].get_data()
    assert_allclose(x[[0, -1]], [5, 1005])
    assert_allclose(
        drawn, warped.pipeline_[:2].transform(np.column_stack([x, x]))[:, 0], atol=1e-12
    )
    plt.close(display.figure_)
    with pytest.raises(ValueError, match="warp=True"):
        WarpDisplay.from_estimator(default_fit(*problem(30), inference="map"))


def test_an_oblique_metric_is_found_and_gradients_pass_back_through_every_map():
    X, units = design(900, 2), np.array([1e3, 1e-2])
    model = default_fit(X * units, oblique(X), inference="map", warp=True)
    assert list(model.pipeline_.named_steps) == ["scale", "warp", "metric", "features"]
    assert range_names(model) == ["x0'", "x1'"]
    without = default_fit(X, oblique(X), inference="map", whiten=False)
    assert "metric" not in without.pipeline_.named_steps
    assert -neg_crps_scorer(model, T * units, oblique(T)) < 0.6 * crps_of(without, oblique)
    points = T[:30] * units
    expected = [
        (model.predict(points + h) - model.predict(points - h)) / 2e-6
        for h in np.diag(1e-6 * units)
    ]
    assert_allclose(model.predict_gradient(points) * units, np.transpose(expected), atol=2e-3)


@pytest.mark.parametrize("n", [60, 300, 1200])
def test_stationary_data_get_no_map(n):
    X = design(n, 2)
    model = default_fit(X, field(X) + np.random.default_rng(1).normal(0, 0.1, n), inference="map")
    assert list(model.pipeline_.named_steps) == ["scale", "features"]


def pipe_friction(X):
    """Nearly a sum of logarithms, which a warp and a plane in it could fit to every run."""
    width, speed, roughness, length = ([0.05, 0.5, 1e-5, 10] + X * [0.45, 4.5, 1e-3, 90]).T
    friction = np.log10(roughness / (3.7 * width) + 5.74 / (1e6 * speed * width) ** 0.9) ** -2
    return np.log(friction * length / width * speed**2)


@any_length
def test_a_warp_on_few_runs_does_not_fit_them_through_the_mean():
    new, coverages = design(500, 4, seed=9), []
    for seed in range(3):
        X = design(40, 4, seed)
        model = default_fit(X, pipe_friction(X), n_draws=60)
        assert model.warp_
        assert model.degree_ > 0
        coverages.append(coverage_scorer(model, new, pipe_friction(new)))
    assert np.mean(coverages) > 0.8
    terms = LegendreFeatures(model.degree_, model.max_interaction_).fit_transform(new)
    assert_allclose(pickle.loads(pickle.dumps(model)).pipeline_.transform(new), terms, atol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [{}, {"coef_prior": "flat"}, {"n_neighbors": 79}, {"basis": KernelFeatures(5)}],
    ids=str,
)
def test_the_pipelines_terms_are_the_models_whether_or_not_the_warp_is_sampled(settings):
    X = design(80, 2)
    model = default_fit(X, squeezed(X), warp=True, degree=2, inference="map", **settings)
    process = process_of(model)
    terms, projection = model.pipeline_.transform(T), process.basis.projection
    used = process.basis(through(process.maps, T))
    assert_allclose(used, terms if projection is None else terms @ projection, atol=1e-9)


def test_a_small_design_is_warped_where_that_is_clearly_better_and_stays_exact():
    X = design(400, 2)
    model = default_fit(X, squeezed(X), inference="map")
    assert (model.warp_, model.solver_, model.n_neighbors_) == (True, "dense", None)
    assert crps_of(model, squeezed) < crps_of(
        default_fit(X, squeezed(X), inference="map", warp=False), squeezed
    )


@any_bound
@pytest.mark.parametrize(
    "given",
    [{"C": 0.3}, {"density": 0.05}, {"ranges": 0.1}, {"kernel": Wendland()}, {"solver": "dense"}],
    ids=str,
)
def test_an_argument_of_the_papers_model_turns_the_rest_off(given):
    X = design(510, 2)
    model = default_fit(X, squeezed(X), inference="map", **given)
    assert list(model.pipeline_.named_steps) == ["scale", "features"]
    assert model.n_neighbors_ is None
    assert not isinstance(model.kernel_, Matern)
    assert "exact" in summary(model)


@any_bound
def test_new_options_are_obeyed_beside_the_papers_or_refused():
    X, y = problem(150, noise=0.05)
    forced = default_fit(X, y, C=0.5, warp=True, inference="map")
    assert (forced.warp_, forced.solver_, forced.C_) == (True, "dense", 0.5)
    near = default_fit(X, y, C=0.5, n_neighbors=7, inference="map")
    assert (near.warp_, near.solver_, near.n_neighbors_) == (False, "vecchia", 7)
    assert near.ranges_.sum() <= 0.5
    with pytest.raises(ValueError, match=r'n_neighbors=7 .* solver="vecchia"'):
        default_fit(X, y, solver="dense", n_neighbors=7)
    with pytest.raises(ValueError, match=r"density=0\.1 .* n_neighbors"):
        default_fit(X, y, solver="vecchia", density=0.1)


def test_the_defaults_on_many_rows_say_that_they_approximate():
    X, rng = design(2500, 2), np.random.default_rng(1)
    model = default_fit(X, y := field(X) + rng.normal(0, 0.1, 2500))
    assert (model.solver_, model.n_neighbors_) == ("vecchia", 30)
    assert "approximate" in summary(model)
    assert model.selection_.solver in summary(model)
    assert 0.93 < coverage_scorer(model, T, field(T) + rng.normal(0, 0.1, len(T))) < 0.97
    assert 0.935 < interval_coverage(y, *model.loo_predict(return_std=True)) < 0.965


@any_bound
def test_the_summary_gives_a_bound_and_a_density_only_where_they_apply():
    X, y = problem(150, noise=0.05)
    for given in ({}, {"solver": "vecchia"}, {"solver": "dense"}, {"kernel": Matern()}):
        text = summary(default_fit(X, y, inference="map", **given))
        assert not {"Bound", "Matrix", "Jitter"} & set(text.split())
    for given in ({"C": 0.5}, {"density": 0.1}):
        assert {"Bound", "Matrix"} <= set(
            summary(default_fit(X, y, inference="map", **given)).split()
        )


def test_the_basis_grows_where_it_helps_beside_the_neighbours():
    def smooth(X):
        return np.exp(X[:, :3].sum(axis=1) / 2) * np.sin(2 * X[:, 3:].sum(axis=1))

    X = design(1100, 6)
    model = default_fit(
        X, smooth(X), inference="map", solver="vecchia", degree=0, warp=False, whiten=False
    )
    assert isinstance(model.basis_, KernelFeatures)
    losses = list(model.selection_.held_out.values())
    assert min(losses) < 0.7 * losses[0]


def test_whatever_is_held_out_keeps_replicates_together():
    rng, sites = np.random.default_rng(0), design(300, 2)
    labels = rng.permutation(np.repeat(np.arange(300), 3))
    X, y = sites[labels], rng.normal(size=(300, 1))[labels]
    assert np.bincount(np.bincount(labels[_held_out(X)])).tolist()[1:] == [0, 0, 50]

    F = legendre(X)
    errors = [
        y[labels == k] - F[labels == k] @ np.linalg.lstsq(F[labels != k], y[labels != k])[0]
        for k in range(300)
    ]
    assert_allclose(
        degree_study(Observations.of_single_rows(X, y), 2, 2, 10, DegreeLimit(np.full(2, 9))).nse,
        1 - np.mean(np.square(errors)),
    )


def test_widening_reaches_every_kind_of_uncertainty(warped):
    points = T[:4] * [1e3, 1] + 5
    wide = with_process(warped, std_factor=2 * warped.diagnostics_.std_factor)
    for spread in (
        lambda m: m.predict(points, return_std=True)[1],
        lambda m: np.sqrt(np.diag(m.predict(points, return_cov=True)[1])),
        lambda m: np.diff(m.predict_interval(points)),
        lambda m: m.sample_y(points, 9, random_state=0).std(axis=1),
        lambda m: m.loo_predict(return_std=True)[1],
    ):
        assert_allclose(spread(wide), 2 * spread(warped), rtol=1e-6)


@pytest.mark.parametrize("given", [{"degree": 2}, {"basis": KernelFeatures(5)}], ids=str)
def test_a_given_mean_is_kept_beside_the_neighbours_even_if_it_is_useless(given):
    X = design(300, 2)
    model = default_fit(X, field(X), inference="map", solver="vecchia", warp=False, **given)
    assert model.pipeline_.transform(X).shape[1] >= 5


def test_short_waves_are_not_taken_for_noise():
    t, new = np.arange(700.0)[:, None], 699 * T[:, :1]
    y = np.sin(t[:, 0] / 2) + np.random.default_rng(0).normal(0, 0.2, 700)
    assert default_fit(t, y, inference="map").score(new, np.sin(new[:, 0] / 2)) > 0.95


def test_a_nearly_polynomial_function_on_few_enough_rows_gets_the_exact_model():
    X = design(600, 3)
    model = default_fit(X, np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1]) + X[:, 2], inference="map")
    assert (model.solver_, model.warp_) == ("dense", False)


def test_fine_texture_on_a_broad_landscape_gets_a_kernel_with_two_scales():
    rng, X = np.random.default_rng(0), np.mgrid[:75, :75].reshape(2, -1).T
    y = sum(width * gaussian_filter(rng.normal(size=(75, 75)), width).ravel() for width in (0.7, 8))
    model = default_fit(X, y, inference="map", degree=0, basis="legendre", warp=False)
    assert isinstance(model.kernel_, TwoScaleMatern)
