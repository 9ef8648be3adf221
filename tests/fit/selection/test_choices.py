import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.preprocessing import SplineTransformer

from sklearn_csgp import KernelFeatures, cutoff_for_density
from sklearn_csgp._fit.selection import density_bound
from sklearn_csgp.datasets import load_photoz
from sklearn_csgp.kernels import PowerExponential, TruncatedPower, Wendland
from sklearn_csgp.metrics import coverage_scorer

from ...oracle import DenseGP, any_bound, default_fit, design, legendre, paper_model, problem, wave


def density(X, ranges):
    near = (np.abs(X[:, None] - X) < ranges * np.ptp(X, axis=0)).all(axis=2)
    return (near.sum() - len(X)) / (len(X) * (len(X) - 1))


@pytest.mark.parametrize(
    "X",
    [design(600, 3), load_photoz().X_train[:600], design(600, 2) ** [1, 6]],
    ids=["uniform", "collinear", "skewed"],
)
def test_cutoff_bounds_the_density_tightly(X):
    C, d = cutoff_for_density(X, 0.03), X.shape[1]
    found = [
        density(X, C * shares) for shares in np.random.default_rng(0).dirichlet(np.full(d, 8), 40)
    ]
    assert 0.027 < max(found) <= 0.0303


def test_cutoff_explains_an_impossible_density():
    with pytest.raises(ValueError, match="Repeated rows"):
        cutoff_for_density(np.tile(design(4, 2), (10, 1)), 0.01)


def test_degree_study_is_held_out_least_squares_and_finds_the_truth():
    X = design(150, 3)
    y = 30 * (X - 0.5).prod(axis=1) + X[:, 0] + 0.05 * np.random.default_rng(1).normal(size=150)
    model = paper_model(degree="auto", max_interaction="auto", nugget="auto", inference="map").fit(
        X, y
    )
    assert (model.degree_, model.max_interaction_) == (3, 3)
    study = model.selection_.degree_study
    held_out = cross_val_predict(LinearRegression(), legendre(X, 2, 2), y, cv=LeaveOneOut())
    own = (study.degree == 2) & (study.max_interaction == 2)
    assert_allclose(study.nse[own], 1 - np.mean((y - held_out) ** 2) / y.var(), atol=1e-8)


def test_smoothness_follows_the_data():
    X = design(200, 1)
    walk = np.cumsum(
        np.random.default_rng(0).normal(size=200) * np.sqrt(np.diff(np.sort(X[:, 0]), prepend=0))
    )
    rough, smooth = (np.sort(X, axis=0), walk), (X, np.sin(40 * X[:, 0]))
    exact, near = ({"inference": "map", "solver": name} for name in ("dense", "vecchia"))
    assert isinstance(default_fit(*rough, nugget=0, **exact).kernel_, TruncatedPower)
    assert default_fit(*smooth, **exact).kernel_.smoothness >= 2
    assert default_fit(*rough, nugget=0, **near).kernel_.nu == 0.5
    assert default_fit(*smooth, **near).kernel_.nu >= 2.5


def test_whitening_is_chosen_only_where_it_helps():
    data = load_photoz()
    X, y = data.X_train[:450], data.y_train[:450]
    assert default_fit(X, y, inference="map").whiten_
    assert not default_fit(X, np.sin(8 * X[:, 0]), inference="map").whiten_
    assert not default_fit(*problem(), inference="map").whiten_


@any_bound
def test_explicit_values_are_obeyed():
    data = load_photoz()
    chosen = {"C": 0.4, "degree": 3, "max_interaction": 1, "whiten": False, "nugget": 0.3}
    chosen |= {"basis": "legendre", "coef_prior": "flat", "solver": "dense"}
    model = default_fit(data.X_train[:200], data.y_train[:200], kernel=Wendland(3), **chosen)
    assert {name: getattr(model, f"{name}_") for name in chosen} == chosen
    assert model.kernel_.smoothness == 3
    assert model.pipeline_.transform(data.X_test[:2]).shape == (2, 13)
    assert model.posterior_["ranges"].sum(axis=2).max() <= 0.4
    assert np.all(model.posterior_["nugget"] == 0.3)


def test_small_problems_go_dense():
    model = default_fit(*problem(200), inference="map")
    assert (model.solver_, model.density_) == ("dense", 1)


def test_the_standard_model_is_a_constant_and_a_dense_kernel():
    X, y = problem(100)
    model = default_fit(X, y, kernel=PowerExponential(1.9), degree=0)
    assert model.pipeline_.transform(X).shape == (100, 1)
    assert model.diagnostics_.density == 1
    assert model.score(X + 0.01, wave(X + 0.01)) > 0.999


def test_an_inert_input_takes_none_of_the_budget():
    X = design(900, 3)
    y = np.sin(14 * X[:, 0]) * np.cos(11 * X[:, 1])
    with pytest.warns(UserWarning, match="raise density"):
        with_it, without = (paper_model(Wendland(), density=0.04).fit(A, y) for A in (X, X[:, :2]))
    assert with_it.ranges_[2] > 2
    assert with_it.ranges_[:2].prod() == pytest.approx(without.ranges_.prod(), rel=0.15)
    assert 0.03 < density(X, with_it.ranges_) <= with_it.diagnostics_.density <= 0.04
    assert (with_it.posterior_["ranges"] @ with_it.range_weights_).max() <= with_it.C_


def test_any_transformer_serves_as_the_basis():
    X, y = problem(noise=0.05)
    splines = SplineTransformer(sparse_output=True)
    alone, beside = (
        default_fit(X, y, basis=splines, degree=p, inference="map") for p in ("auto", 2)
    )
    assert [m.pipeline_.transform(X).shape[1] - 14 for m in (alone, beside)] == [
        1,
        len(beside.pipeline_[-1]["legendre"].powers_),
    ]
    assert not hasattr(splines, "bsplines_")
    assert alone.score(X, wave(X)) > 0.995


@any_bound
def test_high_degrees_are_safe_under_shrinkage():
    data = load_photoz()
    model = paper_model(
        degree=10, max_interaction=4, coef_prior="shrinkage", nugget="auto", inference="map", C=0.1
    )
    model.fit(data.X_train[:800], data.y_train[:800])  # 1,001 terms
    assert np.abs(model.predict(data.X_test[:20_000])).max() < 5
    assert model.score(data.X_test[:20_000], data.y_test[:20_000]) > 0.65


def test_the_automatic_choices_on_the_sparse_path(monkeypatch):
    monkeypatch.setattr(density_bound, "_LEAST_FLOPS", 0)  # or they would all fit in the budget
    data = load_photoz()
    model = default_fit(data.X_train[:2000], data.y_train[:2000], inference="map", solver="builtin")
    X, y = data.X_test[:4000], data.y_test[:4000]
    assert isinstance(model.basis_, KernelFeatures)
    assert model.density_ < 1
    assert model.score(X, y) > 0.88
    assert 0.91 < coverage_scorer(model, X, y) < 0.97


def test_sampling_with_kernel_features_under_the_automatic_budget(monkeypatch):
    """On so many rows the draws predict nearly as their mean does in the dense model."""
    monkeypatch.setattr(density_bound, "_LEAST_FLOPS", 0)  # or they would all fit in the budget
    X, y = problem(1600, noise=0.1)
    y += 0.3 * np.sin(40 * X[:, 0]) * np.sin(50 * X[:, 1])
    model, T = default_fit(X, y, solver="builtin", basis=KernelFeatures(40)), design(40, 2, seed=3)
    assert model.diagnostics_.density < model.density_ < 1
    assert model.n_draws_ >= 16
    assert np.all(model.posterior_["ranges"] @ model.range_weights_ <= model.C_)

    terms, prior = model.pipeline_[-1].transform, np.repeat(model.coef_variances_, 40)
    mean, cov = DenseGP(model.kernel_, X, y, model.ranges_, model.nugget_, terms, prior).predict(T)
    std = np.sqrt(np.diag(cov))
    found_mean, found_std = model.predict(T, return_std=True)
    assert np.abs((found_mean - mean) / std).max() < 0.1
    assert_allclose(found_std, std, rtol=0.02)
