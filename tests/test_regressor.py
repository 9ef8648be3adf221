"""Life among scikit-learn's tools."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_csgp import CompactGPRegressor, KernelFeatures, LegendreFeatures
from sklearn_csgp._fit.budget import SamplingBudget
from sklearn_csgp.features import InputScaler, InputWarp, ObliqueMetric
from sklearn_csgp.kernels import Kernel, TruncatedPower

from .oracle import NO_SEARCH, any_bound, any_length, default_fit, paper_model, problem


@parametrize_with_checks(
    [
        CompactGPRegressor(),
        CompactGPRegressor(solver="vecchia", heteroscedastic=False, robust=False, **NO_SEARCH),
        InputWarp(slopes=(2, 1)),
        ObliqueMetric(),
        LegendreFeatures(),
        KernelFeatures(),
        InputScaler(whiten=True),
    ]
)
@any_length
def test_scikit_learn_checks(estimator, check, monkeypatch):
    # They make a hundred fits, so the defaults start with the shortest chain that they allow.
    monkeypatch.setattr(SamplingBudget, "_in_each_chain", lambda self, n_draws: 16)
    check(estimator)


class Askey(Kernel):
    def __init__(self, exponent=2):
        self.exponent = exponent

    def correlation(self, t):
        return (1 - t) ** self.exponent


@any_bound
def test_search_with_a_users_kernel_in_a_pipeline():
    X, y = problem(90)
    pipeline = make_pipeline(StandardScaler(), paper_model(Askey(), inference="map"))
    grid = {"C": [0.05, 2.0], "degree": [0, 3], "kernel__exponent": [1, 3]}
    grid = {f"compactgpregressor__{name}": values for name, values in grid.items()}
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(X, y)
    best = search.best_estimator_[-1]
    assert (best.C_, best.kernel_.exponent) == (2.0, best.kernel.exponent)
    assert len(set(search.cv_results_["mean_test_score"])) == 8


def test_clone_after_setting_a_kernel_parameter():
    model = clone(
        paper_model(TruncatedPower(), inference="fixed", ranges=0.3).set_params(kernel__power=1.9)
    )
    X, y = problem()
    before = model.fit(X, y).predict(X + 0.01)
    assert model.kernel_.power == 1.9
    assert_allclose(model.set_params(kernel__power=1).predict(X + 0.01), before)


@pytest.mark.parametrize("routing", [False, True])
def test_known_noise_survives_cross_validation(routing):
    X, y = problem(60, noise=0.1)
    noise, model = 0.001 + 0.05 * X[:, 0], paper_model(inference="map")
    with config_context(enable_metadata_routing=routing):
        if routing:
            model.set_fit_request(noise_variance=True)
        found = cross_validate(
            model, X, y, cv=2, params={"noise_variance": noise}, return_estimator=True
        )
    rows = next(KFold(2).split(X))[0]
    direct = model.fit(X[rows], y[rows], noise_variance=noise[rows])
    assert_allclose(found["estimator"][0].predict(X), direct.predict(X))


def test_a_global_preference_for_data_frames_changes_nothing():
    X, y = problem(50, noise=0.1)
    with config_context(transform_output="pandas"):
        found = default_fit(X, y).predict(X, return_std=True)
    assert_allclose(found, default_fit(X, y).predict(X, return_std=True))


@pytest.mark.parametrize(
    "bad",
    [
        {"C": 0},
        {"C": "large"},
        {"density": 2},
        {"degree": 1.5},
        {"max_interaction": 0},
        {"nugget": -1},
        {"nugget": np.nan},
        {"inference": "nuts"},
        {"inference": "fixed"},
        {"ranges": [1, 2, 3]},
        {"ranges": [1, 0]},
        {"kernel": "bohman"},
        {"basis": "fourier"},
        {"coef_prior": None},
        {"whiten": "yes"},
        {"n_draws": 0},
        {"n_chains": 0},
        {"solver": "lu"},
        {"n_neighbors": 0},
        {"warp": "yes"},
        {"heteroscedastic": "yes"},
        {"target_transform": "sqrt"},
        {"range_prior": "ball"},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        default_fit(*problem(), **bad)


def test_bad_calls_are_explained():
    X, y = problem(30)
    for method in ("predict_interval", "predict_gradient", "sample_y", "log_marginal_likelihood"):
        with pytest.raises(NotFittedError):
            getattr(CompactGPRegressor(), method)(X)
    model = paper_model(inference="map").fit(X, y)
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict_interval(X, 95)
    with pytest.raises(ValueError, match="At most one"):
        model.predict(X, return_std=True, return_cov=True)
    for noise, message in ((-(y**2), "non-negative"), (y[:3], "shape")):
        with pytest.raises(ValueError, match=message):
            model.fit(X, y, noise_variance=noise)
    with pytest.raises(ValueError, match=r"one for each output, \(1, 2\)"):
        model.fit(X, X, noise_variance=[0.1, 0.2])


@pytest.mark.parametrize(
    ("inference", "given", "reported"),
    [("map", "auto", 0), ("mcmc", 12, 12), ("adaptive_metropolis", 30, 30)],
)
@any_bound
@any_length
def test_the_warm_up_is_reported(inference, given, reported):
    X = np.random.default_rng(0).random((30, 2))
    model = CompactGPRegressor(C=2, inference=inference, n_warmup=given, n_draws=10, n_chains=2)
    assert model.set_params(random_state=0).fit(X, np.sin(5 * X[:, 0])).n_warmup_ == reported


def test_a_subclass_may_have_arguments_of_its_own():
    class Quick(CompactGPRegressor):
        def __init__(self, label="quick"):
            super().__init__(inference="map", random_state=0)
            self.label = label

    X, y = problem(30)
    assert_allclose(Quick().fit(X, y).predict(X), default_fit(X, y, inference="map").predict(X))
