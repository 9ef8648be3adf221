"""Screening of inert inputs, and the metric of low rank."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFromModel

from sklearn_csgp import CompactGPRegressor, load
from sklearn_csgp._covariance import Anisotropy
from sklearn_csgp._fit.selection.omitted import OmittedEffects
from sklearn_csgp.inspection import summary
from sklearn_csgp.metrics import interval_coverage

pytestmark = pytest.mark.filterwarnings("ignore:The chain is too short")
ACTIVE = [3, 17, 18, 30, 39]


def friedman(X):
    a, b, c, d, e = X[:, ACTIVE].T
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def design(n, d=40, seed=0):
    return np.random.default_rng(seed).random((n, d))


def fit(X, y, **settings):
    return CompactGPRegressor(random_state=0, **{"inference": "map"} | settings).fit(X, y)


@pytest.fixture(scope="module")
def screened():
    X = 5 + 2 * design(120)
    return fit(X, friedman((X - 5) / 2), inference="mcmc", warp=True), 5 + 2 * design(50, seed=1)


def test_the_active_inputs_are_found_and_fitted_as_if_they_were_alone():
    X, new = design(120), design(50, seed=1)
    model, alone = fit(X, friedman(X)), fit(X[:, ACTIVE], friedman(X))
    assert np.flatnonzero(model.active_inputs_).tolist() == ACTIVE
    assert_allclose(model.predict(new, True), alone.predict(new[:, ACTIVE], True), rtol=1e-6)
    assert_allclose(model.ranges_[ACTIVE], alone.ranges_)
    assert alone.active_inputs_.all()


def test_every_attribute_keeps_an_entry_for_each_input(screened):
    model, new = screened
    found = model.diagnostics_
    assert model.ranges_.shape == model.range_weights_.shape == (40,)
    assert model.posterior_["ranges"].shape == (1, model.n_draws_, 40)
    assert found.ess.shape == found.r_hat.shape == (41,)
    mapped = model.pipeline_[:-1].transform(new)
    assert mapped.shape == new.shape
    assert np.isfinite(model.log_marginal_likelihood(model.ranges_))
    assert_allclose(mapped[:, 0], (new[:, 0] - 5) / 2, atol=0.05)
    terms = model.pipeline_.transform(new)
    assert terms.shape[1] == len(model.pipeline_.get_feature_names_out())
    text = summary(model)
    kept = ", ".join(f"x{k}" for k in np.flatnonzero(model.active_inputs_))
    count = np.sum(~model.active_inputs_)
    assert f"{count} inputs showed no effect, and are ignored; those kept are {kept}\n" in text
    assert "range x17" in text
    assert "range x16" not in text


@pytest.mark.parametrize("of", ["mean", "std"])
def test_gradients_are_those_of_the_predictions(screened, of):
    model, new = screened
    step, found = 1e-3 * np.eye(40)[17], model.predict_gradient(new[:5], of=of)
    above, below = (model.predict(new[:5] + side * step, True)[of == "std"] for side in (1, -1))
    assert_allclose(found[:, 17], (above - below) / 2e-3, rtol=0.02, atol=1e-5)
    assert not found[:, ~model.active_inputs_].any()


def test_it_is_saved_and_updated(screened, tmp_path):
    model, new = screened
    model.save(tmp_path / "model.csgp")
    copy = load(tmp_path / "model.csgp")
    assert_array_equal(copy.active_inputs_, model.active_inputs_)
    assert_array_equal(copy.predict(new, True), model.predict(new, True))
    truth = friedman((new - 5) / 2)
    errors = [np.abs(one.predict(new) - truth).max() for one in (model, copy.update(new, truth))]
    assert errors[1] < errors[0]


def test_an_input_that_later_runs_show_to_act_draws_a_warning(screened):
    model, new = screened
    with pytest.warns(UserWarning, match="far from what any draw expected"):
        pickle.loads(pickle.dumps(model)).update(new, friedman((new - 5) / 2) + 3 * new[:, 0])


def test_importances_are_total_effects():
    """For a + 2 b c, with all uniform, those are 3, 4 and 4 of 36."""
    X = design(60, 4)
    model = fit(X, X[:, 0] + 2 * X[:, 1] * X[:, 3])
    assert_allclose(model.feature_importances_, np.array([3, 4, 0, 4]) / 11, atol=0.06)
    assert SelectFromModel(model, prefit=True, threshold=0.01).get_support().tolist() == [
        True,
        True,
        False,
        True,
    ]
    with pytest.raises(NotFittedError):
        _ = CompactGPRegressor().feature_importances_


def test_categories_gaps_and_names_pass_through():
    X, rng = design(150, 25), np.random.default_rng(1)
    table = pd.DataFrame(X).add_prefix("p").assign(metal=rng.choice(["tin", "zinc", "iron"], 150))
    y = np.sin(4 * X[:, 20]) + (table.metal == "tin") + np.round(2 * X[:, 22]) / 2
    table["p22"], table.loc[:19, "p2"] = np.round(2 * X[:, 22]), np.nan
    model = fit(table, y + 0.01 * rng.normal(size=150))
    assert {"p2", "p20", "p22", "metal"} <= set(table.columns[model.active_inputs_])
    assert model.active_inputs_.sum() <= 5
    assert model.feature_importances_[[20, 22, 25]].sum() > 0.99
    # The doubt between an input's few values still belongs to that input.
    between = table.assign(p22=0.5)[20:]
    assert model.predict(between, True)[1].mean() > model.predict(table[20:], True)[1].mean()


def test_what_screening_missed_stays_in_the_interval_of_the_function():
    """Beside two strong inputs, a hundred have effects that so few runs cannot show singly."""
    X, new, weak = design(80, 102), design(400, 102, 1), np.random.default_rng(2).normal(size=100)
    y, truth = (np.sin(4 * Z[:, 0]) + 2 * Z[:, 1] + 0.02 * Z[:, 2:] @ weak for Z in (X, new))
    model = fit(X, y)
    assert model.active_inputs_.sum() < 6
    mean, std = model.predict(new, True, include_noise=False)
    assert interval_coverage(truth, mean, std) > 0.8
    assert interval_coverage(truth, *model.predict(new, True)) > 0.88
    assert_allclose(
        np.diag(model.predict(new[:5], return_cov=True, include_noise=False)[1]), std[:5] ** 2
    )


@pytest.mark.parametrize("kind", ["all act", "collinear", "few", "paper", "given nugget"])
def test_it_does_not_fire(kind):
    X, settings = design(100, 10 if kind == "few" else 16), {}
    y = np.sin(3 * X[:, 0])
    if kind == "all act":
        y += X @ np.geomspace(1, 0.05, 16)
    if kind == "collinear":  # the runs cannot say which of them acts
        X = X[:, :1] + 0.1 * X
    settings = {"paper": {"solver": "dense", "degree": 1}, "given nugget": {"nugget": 1e-8}}.get(
        kind, {}
    )
    assert fit(X, y, **settings).active_inputs_.all()


def test_an_input_that_sets_only_the_noise_is_kept():
    X, rng = design(250, 20), np.random.default_rng(1)
    model = fit(X, np.sin(4 * X[:, 0]) + rng.normal(0, 0.02 + 0.3 * X[:, 9] ** 2))
    assert model.active_inputs_[9]
    assert model.active_inputs_.sum() < 5


def test_a_constant_input_still_draws_its_warning():
    X, new = design(80, 20), design(3, 20, 1)
    X[:, 5] = 0.5
    model = fit(X, np.sin(4 * X[:, 0]) + X[:, 1])
    with pytest.warns(UserWarning, match="'x5' took one value in training"):
        model.predict(new)


@pytest.mark.parametrize("shape", ["line", "bowl", "wave", "with a partner", "pair", "end"])
def test_the_score_test_finds_each_kind_of_effect(shape):
    X, rng = design(200, 31) - 0.5, np.random.default_rng(1)
    a, b, partner = X[:, 7], X[:, 8], X[:, -1]
    kinds = {"line": a, "bowl": a * a, "wave": np.sin(15 * a), "pair": a * b, "end": a > 0.46}
    effect = kinds.get(shape, a * partner)
    weights = effect / effect.std() + rng.standard_t(4, 200)
    odds = OmittedEffects.of(X[:, :-1], X[:, -1:], weights[:, None]).log_bayes_factors
    assert odds[7] > 8
    assert np.delete(odds, [7, 8]).max() < 4


def test_the_bayes_factors_of_inert_inputs_obey_markovs_bound():
    """Their mean is 1, even under heavy tails in the weights and with inputs of two values."""
    X, rng = np.round(design(150, 2000)), np.random.default_rng(1)
    found = OmittedEffects.of(X, design(150, 3, 2), rng.standard_t(2, (150, 1)))
    assert np.mean(found.log_bayes_factors > np.log(10)) < 0.1
    assert found.log_odds_together < 2


def test_many_inputs_get_a_metric_of_low_rank():
    assert len(Anisotropy.identity(np.ones(20)).values) == 190
    part = Anisotropy.identity(np.linspace(1, 2, 50))
    matrix = part.at(np.ones(len(part.values))).fixed.matrix
    assert np.linalg.matrix_rank(matrix - np.eye(50)) == part.rank == 2

    X, new, direction = design(160, 30), design(300, 30, 1), np.linspace(0.4, 0.8, 30)
    y, truth = (np.sin((Z - 0.5) @ direction) for Z in (X, new))
    models = fit(X, y), fit(X, y, whiten=False)
    with_metric, without = (np.std(one.predict(new) - truth) for one in models)
    assert with_metric < without / 3


def test_runs_at_one_inputs_end_are_not_taken_for_wild():
    X = np.random.default_rng(0).random((100, 40))
    y = np.sin(4 * X[:, 0]) + X[:, 1] + 40 * np.maximum(X[:, 5] - 0.95, 0)
    model = CompactGPRegressor(inference="map", random_state=0).fit(X, y)
    assert not len(model.outliers_)
    assert model.active_inputs_[5]


def test_wild_values_among_many_inputs_are_still_found():
    X = np.random.default_rng(1).random((100, 40))
    y = np.sin(4 * X[:, 0]) + X[:, 1] + 8 * (np.arange(100) < 3)
    with pytest.warns(UserWarning, match="wild values"):
        model = CompactGPRegressor(inference="map", random_state=0).fit(X, y)
    assert model.outliers_.tolist() == [0, 1, 2]


def test_going_far_along_an_ignored_input_is_reported():
    X, new = np.split(np.random.default_rng(0).normal(size=(1100, 30)), [100])
    model = CompactGPRegressor(inference="map", random_state=0).fit(X, np.sin(X[:, 0]))
    model.predict(new)  # the tails of the same distribution draw no remark
    far = new[:10] + 9 * np.eye(30)[7]
    with pytest.warns(UserWarning, match="in 'x7', which screening left out"):
        model.predict(far)
    with pytest.warns(UserWarning, match="in 'x7', which screening left out"):
        model.update(far[:1], model.predict(new[:1]))
