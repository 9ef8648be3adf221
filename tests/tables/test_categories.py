"""Columns of labels."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._covariance import Anisotropy, AnovaWeights, Covariance, Warp
from sklearn_csgp._data.embedding import Embedding
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._inference.target import Target
from sklearn_csgp._linalg.interface import Neighbourhood
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.likelihood import FLAT, Model, Parameters
from sklearn_csgp.calibration import calibrate, history_match
from sklearn_csgp.design import select_next_runs
from sklearn_csgp.inspection import range_names, summary
from sklearn_csgp.kernels import Anova, Matern, Wendland
from sklearn_csgp.plots import SensitivityDisplay, SliceDisplay, StructureDisplay, WarpDisplay
from sklearn_csgp.sensitivity import sobol_indices

from ..oracle import DenseGP, any_bound, check_predictions, default_fit, design

METALS = np.array(["iron", "copper", "zinc", "tin", "lead", "gold"])
EFFECTS = dict(zip(METALS, [0.0, 1.0, -0.8, 0.4, -0.3, 0.7], strict=True))


def table(n, seed=0):
    X = design(n, 2, seed)
    return pd.DataFrame({"a": X[:, 0], "metal": np.resize(METALS, n), "b": X[:, 1]})


def response(frame):
    return (np.sin(5 * frame.a) + frame.b**2 + frame.metal.map(EFFECTS)).to_numpy()


X, NEW = table(60), table(90, seed=1)
Y = response(X) + np.random.default_rng(0).normal(0, 0.02, 60)


def fixed_fit(X, y=Y, **settings):
    given = {"kernel": Matern(), "ranges": [0.4, 2.0, 0.7], "nugget": 1e-3, "degree": 0}
    return default_fit(X, y, **given | {"inference": "fixed"} | settings)


@pytest.fixture(scope="module")
def model():
    return default_fit(X, Y, warp=True)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize("kernel", [Matern(), Wendland(), Anova(Matern(), 0.6)], ids=str)
def test_all_levels_lie_equally_far_apart_and_so_does_a_new_one(kernel, solver):
    def indicators(frame):
        levels = frame.metal.to_numpy()[:, None] == np.append(METALS, "silver")
        return np.column_stack([frame.a, frame.b, levels])

    new = NEW[:8].assign(metal=[*METALS, "silver", "silver"])
    ranges = np.append([0.4, 0.7], np.full(7, 2.0))
    dense = DenseGP(kernel, indicators(X), Y, ranges, 1e-3, lambda A: np.ones((len(A), 1)))
    fitted = fixed_fit(X, kernel=kernel, solver=solver)
    with pytest.warns(UserWarning, match="never seen in training: 'silver' in column 'metal'"):
        found = fitted.predict(new, return_cov=True)
    for ours, theirs in zip(found, dense.predict(indicators(new)), strict=True):
        assert_allclose(ours, theirs, atol=1e-8)
    assert fitted.log_marginal_likelihood() == pytest.approx(dense.log_likelihood)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_the_gradient_in_a_categorys_parameters_matches_differences(solver):
    rng, numeric = np.random.default_rng(0), np.array([0, 4])
    inputs = np.column_stack([X.a, np.eye(3)[np.arange(60) % 3], X.b])
    parts = (
        Warp.identity(inputs, numeric),
        Anisotropy.identity(np.ones(5), numeric),
        AnovaWeights.halfway(5),
    )
    covariance = Covariance(
        Anova(), np.ones(5), parts, Embedding.of([0, 2, 0], np.full(3, np.nan), [])
    )
    near = Neighbourhood(replace(covariance, parts=()), 8, 8)
    runs = Observations.of_single_rows(inputs, Y[:, None])
    model = Model(make_solver(solver, inputs, 1, near), runs, np.ones((60, 1)), np.array([FLAT]))
    target = Target(model, Parameters(covariance, 0.01), (*covariance.names, "nugget"))
    x = target.start() + rng.normal(0, 0.2, 3 + 12 + 1 + 3 + 1)
    steps = 1e-5 * np.eye(len(x))
    differences = [(target(x + step).value - target(x - step).value) / 2e-5 for step in steps]
    assert_allclose(target(x, gradient=True).gradient, differences, rtol=1e-4, atol=1e-5)


def test_the_defaults_give_a_category_one_range(model):
    check_predictions(model, NEW, response(NEW), 0.05)
    assert model.is_categorical_.tolist() == [False, True, False]
    assert model.ranges_.shape == model.range_weights_.shape == (3,)
    assert model.posterior_["ranges"].shape[2] == len(model.diagnostics_.ess) - 1 == 3
    assert range_names(model)[1] == "metal"
    assert "metal (6 levels)" in summary(model)
    slopes = model.predict_gradient(NEW)
    assert np.isnan(slopes[:, 1]).all()
    assert np.median(np.abs(slopes[:, 0] - 5 * np.cos(5 * NEW.a))) < 0.2


def test_a_new_level_gets_the_shared_curve_and_the_spread_of_the_levels(model):
    with pytest.warns(UserWarning, match="never seen") as heard:
        mean, std = model.predict(NEW.assign(metal="silver"), return_std=True)
    assert len(heard) == 1
    shared = response(NEW.assign(metal="iron"))
    assert np.std(mean - shared) < 0.1
    assert all(np.all(np.abs(shared + effect - mean) < 2.5 * std) for effect in EFFECTS.values())


@pytest.mark.parametrize("scaled", [False, True])
def test_a_users_own_indicators_are_wide_at_a_new_level_too(scaled):
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    steps = [make_column_transformer((encoder, ["metal"]), remainder="passthrough")]
    steps += [StandardScaler()] * scaled
    fitted = make_pipeline(*steps, CompactGPRegressor(inference="map")).fit(X, Y)
    check_predictions(fitted, NEW, response(NEW), 0.05)
    assert fitted[-1].pipeline_.transform(fitted[:-1].transform(X)).shape[0] == len(X)
    with pytest.warns(UserWarning, match="none of the known levels"):
        mean, std = fitted.predict(NEW.assign(metal="silver"), return_std=True)
    assert np.mean(np.abs(response(NEW) - mean) < 1.96 * std) > 0.9


CODES = X.assign(metal=np.searchsorted(np.sort(METALS), X.metal))
FORMS = {
    "pandas categorical": (X.astype({"metal": "category"}), "auto"),
    "categorical codes": (CODES.astype({"metal": "category"}), "from_dtype"),
    "polars text": (pl.DataFrame(X.to_dict("list")), "auto"),
    "polars enum": (pl.DataFrame(X.to_dict("list")).cast({"metal": pl.Enum(METALS)}), "auto"),
    "objects": (X.to_numpy(), "auto"),
    "lists": (X.to_numpy().tolist(), "auto"),
    "by name": (CODES, ["metal"]),
    "by position": (CODES.to_numpy(), [1]),
    "by mask": (CODES.to_numpy(), [False, True, False]),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_table_gives_the_same(name):
    form, wanted = FORMS[name]
    found = fixed_fit(form, categorical_features=wanted).predict(form, return_std=True)
    assert_allclose(found, fixed_fit(X).predict(X, return_std=True))


def test_the_papers_model_keeps_as_numbers_what_reads_as_numbers():
    frame = CODES.astype({"metal": "category"}).assign(b=X.b > 0.5)
    assert not fixed_fit(frame).is_categorical_.any()
    assert default_fit(frame, Y, inference="map").is_categorical_.tolist() == [False, True, True]


@any_bound
@pytest.mark.parametrize("bound", [{"C": 2.5}, {"density": 0.3}], ids=str)
def test_a_bound_counts_a_category_once(bound):
    fitted = default_fit(X, Y, inference="map", **bound)
    assert fitted.ranges_ @ fitted.range_weights_ <= fitted.C_ * (1 + 1e-9)
    assert fitted.diagnostics_.density <= bound.get("density", 1)
    assert fitted.score(NEW, response(NEW)) > 0.95


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["1,5", "2,25", "3"], "numbers as text"),
        (["3 kg", "4.5 kg", "500 g"], "numbers as text"),
        (["12%", "15 %"], "numbers as text"),
        (["$1,200.50", "$900"], "numbers as text"),
        (["1.5", "n/a", "2", "<0.1"], "numbers as text"),
        (["2024-01-31", "2024-02-01"], "a date"),
        (["31/01/2024", "1.2.2024"], "a date"),
        (["Jan 5, 2024", "6 March 2024"], "a date"),
        ([f"run-{k}" for k in range(60)], "an identifier"),
        (["iron", " ", "tin"], "blank text"),
    ],
)
def test_text_that_is_no_category_is_refused(values, cause):
    frame = X.assign(metal=np.resize(np.array(values, dtype=object), 60))
    with pytest.raises(ValueError, match=cause) as raised:
        fixed_fit(frame)
    assert "'metal'" in str(raised.value)


@pytest.mark.parametrize("values", [["1-butanol", "2-propanol"], ["V6", "V8"], ["none", "oil"]])
def test_labels_may_hold_digits(values):
    assert fixed_fit(X.assign(metal=np.resize(values, 60))).is_categorical_[1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"categorical_features": ["steel"]}, "names 'steel'"),
        ({"categorical_features": [3]}, "positions from 0 to 2"),
        ({"categorical_features": None}, "name it in categorical_features"),
        ({"whiten": True}, "whiten=True cannot be combined with categorical"),
    ],
)
def test_arguments_that_cannot_be_obeyed(settings, message):
    with pytest.raises(ValueError, match=message):
        fixed_fit(X, **settings)


def test_labels_that_differ_in_case_or_spaces_are_named():
    with pytest.warns(UserWarning, match="'Tin ' and 'tin'"):
        fixed_fit(X.replace({"zinc": "Tin "}))


def test_updating_and_saving():
    updated = fixed_fit(X[:40], Y[:40], ranges=[1e3, 2, 1e3]).update(X[40:], Y[40:])
    whole = fixed_fit(X, ranges=[1e3, 2, 1e3])
    opened = pickle.loads(pickle.dumps(updated))
    assert_allclose(opened.predict(NEW), whole.predict(NEW), atol=1e-3)
    assert_allclose(opened.loo_predict(), whole.loo_predict(), atol=1e-3)
    with pytest.raises(ValueError, match="a level of 'metal' that the fit has not"):
        opened.update(X[:1].assign(metal="silver"), Y[:1])


def test_sobol_indices_take_each_level_whole(model):
    grid = np.linspace(0, 1, 1001)
    variances = np.array([np.sin(5 * grid).var(), np.var(list(EFFECTS.values())), np.var(grid**2)])
    found = sobol_indices(model, bounds=[(0, 1), METALS, (0, 1)], n_samples=1024, random_state=0)
    assert_allclose(found.first_order, variances / variances.sum(), atol=0.02)


def test_design_and_calibration(model):
    candidates = pd.concat([X[:5], X[:1].assign(metal="silver")])
    with pytest.warns(UserWarning, match="never seen"):
        assert_array_equal(select_next_runs(model, candidates, 1), [5])
    observed = 0.25 + EFFECTS["zinc"] + 1
    bounds = {"a": np.pi / 10, "metal": "zinc", "b": (0, 1)}
    found = calibrate(model, observed, 1e-4, bounds, n_draws=200, random_state=0)
    assert found.draws[:, 2].mean() == pytest.approx(0.5, abs=0.05)
    assert found.levels["metal"][int(found.draws[0, 1])] == "zinc"
    with pytest.raises(ValueError, match="cannot sample the category 'metal'"):
        calibrate(model, observed, 1e-4, bounds | {"metal": METALS})
    kept = history_match(model, observed, 1e-4, X[:6].assign(a=np.pi / 10, b=0.5)).plausible
    assert METALS[kept].tolist() == ["zinc"]


def test_the_displays_name_the_levels(model):
    shown = SliceDisplay.from_estimator(model, X, Y, feature="metal", at=[0, "tin", 0])
    assert_allclose(shown.mean, [EFFECTS[name] for name in shown.labels], atol=0.15)
    axes = SensitivityDisplay.from_estimator(fixed_fit(X), X, random_state=0).axes_
    assert [text.get_text() for text in axes[2].get_xticklabels()] == sorted(METALS)
    assert list(WarpDisplay.from_estimator(model).curves) == ["a", "b"]
    assert StructureDisplay.from_estimator(model).shares[0, 1] > 0.2
