"""Whatever carries labels is matched by name, in every kind of table."""

import copy
import pickle
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.base import clone

from sklearn_csgp import CompactGPRegressor, metrics
from sklearn_csgp.calibration import calibrate, history_match
from sklearn_csgp.design import select_next_runs
from sklearn_csgp.plots import PredictionDisplay
from sklearn_csgp.sensitivity import main_effects, sobol_indices

from ..oracle import NO_SEARCH, default_fit, design

INPUTS, OUTPUTS, SWAPPED = ["a", "b"], ["lift", "drag"], ["drag", "lift"]
X, NEW = (pd.DataFrame(design(30, 2, seed), columns=INPUTS) for seed in (0, 1))
TRUTH = pd.DataFrame({"a": [0.25], "b": [0.65]})
LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "pyarrow": lambda frame: pa.table(frame.to_dict("list")),
}
any_library = pytest.mark.parametrize("table", LIBRARIES.values(), ids=LIBRARIES)


def wing(X):
    return pd.DataFrame({"lift": X.a + 0.3 * X.b**2, "drag": X.b + 0.2 * np.sin(3 * X.a)})


def quick_fit(X, y, **more):
    return CompactGPRegressor(**NO_SEARCH, random_state=0).fit(X, y, **more)


@pytest.fixture(scope="module")
def model():
    return default_fit(X, wing(X), **NO_SEARCH)


@any_library
def test_every_library_gives_the_same_fit(model, table):
    found = default_fit(table(X), table(wing(X)), **NO_SEARCH)
    assert [list(found.feature_names_in_), list(found.output_names_)] == [INPUTS, OUTPUTS]
    assert_array_equal(found.predict(table(NEW)), model.predict(NEW))


@any_library
def test_outputs_in_another_order_are_put_right(model, table):
    y, swapped = wing(NEW), table(wing(NEW)[SWAPPED])
    assert model.score(NEW, swapped) == model.score(NEW, y.to_numpy()) > 0.99
    for scorer in (metrics.neg_crps_scorer, metrics.coverage_scorer):
        assert scorer(model, NEW, swapped) == scorer(model, NEW, y.to_numpy())
    updated = [copy.deepcopy(model).update(NEW, one) for one in (swapped, y.to_numpy())]
    assert_array_equal(*(one.predict(TRUTH) for one in updated))


def test_names_that_match_only_in_part_are_refused_and_foreign_ones_get_a_warning(model):
    with pytest.raises(ValueError, match="lacks 'drag' and has the unknown 'drga'"):
        model.score(NEW, wing(NEW).set_axis(["lift", "drga"], axis=1))
    with pytest.warns(UserWarning, match="read by position"):
        assert model.score(NEW, wing(NEW).set_axis(["u", "v"], axis=1)) > 0.99
    assert model.score(NEW, pd.DataFrame(wing(NEW).to_numpy())) > 0.99


def test_outputs_that_are_labelled_by_numbers_are_matched_too():
    def spectrum(X):
        return wing(X).set_axis([400.0, 550.0], axis=1)

    assert quick_fit(X, spectrum(X)).score(NEW, spectrum(NEW)[[550.0, 400.0]]) > 0.99


@pytest.mark.parametrize("form", [dict, pd.Series, lambda one: pd.DataFrame([one])])
def test_known_noise_goes_by_name(form):
    found = quick_fit(X, wing(X), noise_variance=form({"drag": 1e-2, "lift": 1e-6}))
    assert_allclose(found.training_.noise_variance, np.tile([1e-6, 1e-2], (len(X), 1)))


def test_slopes_and_ranges_go_by_name():
    slopes = pd.DataFrame({"b": 0.6 * X.b, "a": 1.0})
    fits = [quick_fit(X, wing(X).lift, gradient=one) for one in (slopes, slopes[INPUTS].to_numpy())]
    assert_array_equal(*(one.predict(NEW) for one in fits))
    fixed = default_fit(X, wing(X), inference="fixed", ranges={"b": 0.7, "a": 0.4})
    assert_allclose(fixed.ranges_, [0.4, 0.7])


@pytest.mark.parametrize("form", [dict, lambda row: row, lambda row: row.to_frame().T])
def test_an_observation_goes_by_name(model, form):
    observed, how = form(wing(TRUTH).iloc[0][SWAPPED]), {"n_draws": 500, "random_state": 0}
    found = calibrate(model, observed, 0.01**2, [(0, 1)] * 2, **how)
    assert_allclose(found.draws.mean(axis=0), [0.25, 0.65], atol=0.01)


@pytest.mark.parametrize("argument", ["noise", "discrepancy"])
def test_variances_and_covariances_go_by_name(model, argument):
    def implausibility(value):
        given = {"noise": 1e-6, argument: value}
        return history_match(model, wing(TRUTH), candidates=NEW, **given).implausibility

    matrix = pd.DataFrame([[1e-4, 5e-4], [5e-4, 1e-2]], OUTPUTS, OUTPUTS)
    assert_allclose(implausibility({"drag": 1e-2, "lift": 1e-4}), implausibility([1e-4, 1e-2]))
    for other in (matrix.loc[SWAPPED, SWAPPED], matrix.loc[SWAPPED], matrix[SWAPPED]):
        assert_allclose(implausibility(other), implausibility(matrix.to_numpy()))


def test_an_outputs_name_serves_for_its_position(model):
    picks = [select_next_runs(model, NEW, 3, output=one) for one in ("drag", 1)]
    assert_array_equal(*picks)
    matches = [
        history_match(model, {"drag": 0.7}, 1e-4, NEW),
        history_match(model, 0.7, 1e-4, NEW, outputs="drag"),
        history_match(model, 0.7, 1e-4, NEW, outputs=[1]),
    ]
    assert len({one.implausibility.tobytes() for one in matches}) == 1
    shown = PredictionDisplay.from_estimator(model, NEW, wing(NEW)[SWAPPED], output="drag")
    assert_array_equal(shown.y_true, wing(NEW).drag)
    with pytest.raises(ValueError, match="a name such as 'lift', 'drag'; got 'thrust'"):
        select_next_runs(model, NEW, 3, output="thrust")


@pytest.mark.parametrize(
    "bounds",
    [
        {"b": (0, 1 / 3), "a": (0, 1)},
        {"b": stats.uniform(0, 1 / 3), "a": stats.norm(0.5, 12**-0.5)},
        pd.DataFrame({"b": (0, 1 / 3), "a": (0, 1)}),
        pl.DataFrame({"b": (0, 1 / 3), "a": (0.0, 1.0)}, strict=False),
        pd.DataFrame({"low": (0, 0), "high": (1 / 3, 1)}, index=["b", "a"]),
    ],
)
def test_every_tool_reads_the_same_bounds(bounds):
    plane = quick_fit(X, X.a + X.b)
    found = sobol_indices(plane, bounds=bounds, n_samples=512, random_state=0)
    assert_allclose(found.first_order, [0.9, 0.1], atol=0.02)
    assert main_effects(plane, bounds=bounds, random_state=0).grid[1].max() == pytest.approx(1 / 3)
    draws = calibrate(plane, 0.6, 0.05**2, bounds, n_draws=300, random_state=0).draws
    assert draws[:, 1].max() < 1 / 3 < draws[:, 0].mean()


def test_gaps_in_nullable_columns_are_missing_values():
    y = wing(X).convert_dtypes()
    y.iloc[3, 1] = pd.NA
    found, plain = quick_fit(X, y), y.to_numpy(float, na_value=np.nan)
    assert found.score(X, y) == found.score(X, plain) > 0.99
    assert metrics.neg_crps_scorer(found, X, y) == metrics.neg_crps_scorer(found, X, plain)
    assert_array_equal(quick_fit(X, y.to_numpy(object)).predict(NEW), found.predict(NEW))
    with pytest.raises(ValueError, match="noise_variance"):
        quick_fit(
            X, wing(X), noise_variance=0 * y + 1e-4 + 0 * y[SWAPPED].set_axis(OUTPUTS, axis=1)
        )


def with_labels(labels):
    codes = np.arange(len(X)) % len(labels)
    return X.assign(m=[labels[k] for k in codes]), X.a + codes % 2


def test_labels_with_underscores_are_no_numbers():
    found = quick_fit(*with_labels(["1_11", "11_1", "2_1"]))
    assert list(found.is_categorical_) == [False, False, True]
    assert not quick_fit(*with_labels(["1_000", "2_000", "3_000"])).is_categorical_.any()


def test_labels_that_become_one_number_get_a_warning():
    with pytest.warns(UserWarning, match="'1.1', '1.10' became the same"):
        quick_fit(*with_labels(["1.1", "1.10", "1.2"]))


def test_an_arrow_dictionary_of_integers_is_a_category():
    frame, y = with_labels([10, 20, 30])
    table = pa.table({**frame[INPUTS].to_dict("list"), "m": pa.array(frame.m).dictionary_encode()})
    for one in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert list(quick_fit(one, y).is_categorical_) == [False, False, True]


def test_two_unicode_forms_of_a_label_are_one_level():
    composed, apart = (unicodedata.normalize(form, "Z\u00fcrich") for form in ("NFC", "NFD"))
    found = quick_fit(*with_labels([composed, "Bern", apart, "Bern"]))
    assert len(found.categories_[2]) == 2
    assert_array_equal(*(found.predict(NEW.assign(m=one)) for one in (composed, apart)))


def test_a_label_may_be_an_interval():
    frame = X.assign(b=pd.cut(X.b, 2))
    found, label = quick_fit(frame, X.a + frame.b.cat.codes), frame.b.cat.categories[1]
    result = calibrate(found, 1.4, 0.01**2, {"a": (0, 1), "b": label}, n_draws=300, random_state=0)
    assert result.draws[:, 0].mean() == pytest.approx(0.4, abs=0.01)


def test_fixed_ranges_take_a_category():
    frame, y = with_labels(["A", "B"])
    assert default_fit(frame, y, inference="fixed", ranges=0.5).score(frame, y) > 0.99


def test_a_group_of_outputs_is_copied_with_its_metadata_requests():
    y = np.column_stack([X.a, np.random.default_rng(0).normal(size=len(X))])
    with config_context(enable_metadata_routing=True):
        whole = clone(quick_fit(X, y)).set_fit_request(noise_variance=True).fit(X, y)
    group = whole.estimators_[1]
    for other in (copy.deepcopy(group), pickle.loads(pickle.dumps(group))):
        assert_array_equal(other.predict(NEW), group.predict(NEW))
        assert other.get_metadata_routing().fit.requests["noise_variance"]


def test_plain_variances_are_refused_where_the_observation_leaves_their_order_in_doubt(model):
    observed = wing(TRUTH).iloc[0]
    with pytest.raises(ValueError, match="order of noise is in doubt"):
        history_match(model, observed[SWAPPED], [1e-2, 1e-4], NEW)
    plain = history_match(model, observed, [1e-4, 1e-2], NEW).implausibility
    given = history_match(model, observed[SWAPPED], [1e-2, 1e-4], NEW, outputs=SWAPPED)
    assert_allclose(given.implausibility, plain)


@pytest.mark.parametrize(
    ("fitted", "given"), [([1, 0], [0, 1]), ([0, 1], [1, 0]), ([1, 2], [2.0, 1.0])]
)
def test_whole_numbers_are_labels_too(fitted, given):
    found = quick_fit(X, wing(X).set_axis(fitted, axis=1))
    assert found.score(NEW, wing(NEW)[SWAPPED].set_axis(given, axis=1)) > 0.99


@pytest.mark.parametrize(
    "form",
    [
        pa.record_batch,
        lambda frame: [row for _, row in frame.iterrows()],
        lambda frame: frame.to_dict("records"),
        lambda frame: list(frame.itertuples()),
    ],
)
def test_labelled_rows_and_batches_go_by_name(model, form):
    assert model.score(NEW, form(wing(NEW)[SWAPPED])) > 0.99


def test_a_mask_of_categories_goes_by_name_and_a_stored_index_gets_a_warning():
    frame, y = with_labels([1, 2])
    mask = pd.Series({"m": True, "a": False, "b": False})
    found = default_fit(frame, y, categorical_features=mask, inference="map")
    assert list(found.is_categorical_) == [False, False, True]
    with pytest.warns(UserWarning, match="the index that pandas stored"):
        quick_fit(pa.table(X[X.a > 0.3]), X.a[X.a > 0.3])


def test_bounds_may_have_a_column_of_names_and_arrow_labels():
    table = pl.DataFrame({"name": ["b", "a"], "low": [0.0, 0.0], "high": [1 / 3, 1.0]})
    found = sobol_indices(quick_fit(X, X.a + X.b), bounds=table, n_samples=512, random_state=0)
    assert_allclose(found.first_order, [0.9, 0.1], atol=0.02)
    model, bounds = quick_fit(*with_labels(["u", "v"])), {"a": (0, 1), "b": 0.5}
    found = sobol_indices(model, bounds=bounds | {"m": pa.array(["u", "v"])}, random_state=0)
    assert_allclose(found.first_order, [0.25, 0, 0.75], atol=0.02)
    with pytest.raises(ValueError, match="must be a pair"):
        sobol_indices(model, bounds=[("a", (0, 1)), ("b", (0, 1)), "u"])
