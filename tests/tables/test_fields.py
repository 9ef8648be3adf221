"""Fields: more outputs than a fit learns from. The others get what they would in a table."""

import copy
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import stdtr

from sklearn_csgp import CompactGPRegressor, load
from sklearn_csgp._data import fields
from sklearn_csgp._data.embedding import Embedding
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._emulator.mixture import StudentMixture
from sklearn_csgp._emulator.predictor import Predictor
from sklearn_csgp._emulator.variance_surface import LocalSmoother
from sklearn_csgp._fit.fields import _within_the_spread
from sklearn_csgp._fit.groups import _bands
from sklearn_csgp._fit.settings import Settings
from sklearn_csgp._fit.trend import compact_trend
from sklearn_csgp._fit.updating import conditioned
from sklearn_csgp._fit.wild_values import find_wild_values
from sklearn_csgp.inspection import summary
from sklearn_csgp.kernels import Matern

from ..oracle import default_fit, design, process_of

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X, NEW = design(30, 2), 0.1 + 0.8 * np.random.default_rng(1).random((40, 2))
CELLS = np.linspace(0, 1, 1100)
RANGES, NUGGET = np.array([0.6, 0.9]), 1e-4


def waves(X):
    return (1 + CELLS) * np.sin(3 * X[:, :1] + 5 * CELLS) * np.cos(2 * X[:, 1:] * CELLS) + CELLS


def ridge(X):
    """Its first and last cells are 0 in every run."""
    return np.maximum(0, 0.2 - np.abs(CELLS - 0.3 - 0.3 * X[:, :1])) * (1 + X[:, 1:])


def fixed(**changes):
    settings = {"ranges": RANGES, "nugget": NUGGET, "degree": 1, "coef_prior": "flat"}
    return CompactGPRegressor(Matern(2.5), inference="fixed", whiten=False, **settings | changes)


@pytest.fixture(autouse=True)
def two_blocks(monkeypatch):
    monkeypatch.setattr(fields, "_OUTPUTS_IN_A_BLOCK", 600)


@cache
def sampled():
    return default_fit(X, waves(X), n_draws=30, n_warmup=10, heteroscedastic=True)


def test_every_output_is_kriged_as_by_the_dense_formulas():
    y, low, span = waves(X), X.min(axis=0), np.ptp(X, axis=0)
    mean, std = fixed().fit(X, y).predict(NEW, return_std=True)

    def correlation(A, B):
        t = np.linalg.norm((A[:, None] - B) / span / RANGES, axis=2)
        return Matern(2.5)(t)

    F, f = (np.column_stack([np.ones(len(A)), A - low]) for A in (X, NEW))
    G = correlation(X, X) + NUGGET * np.eye(len(X))
    inverse = np.linalg.inv(np.block([[G, F], [F.T, np.zeros((3, 3))]]))
    right = np.hstack([correlation(NEW, X), f])
    squares = np.sum(y * (inverse[:30, :30] @ y), axis=0)
    left = 1 + NUGGET - np.sum(right @ inverse * right, axis=1)
    assert_allclose(mean, (right @ inverse)[:, :30] @ y, atol=1e-9)
    assert_allclose(std**2, np.outer(left, squares / (30 - 3 - 2)), rtol=1e-7)


@pytest.mark.parametrize("kind", ["replicates", "known noise", "slopes", "gaps", "neighbours"])
def test_an_output_beyond_the_sample_gets_what_it_would_in_a_table(kind, monkeypatch):
    inputs, few, settings = (
        np.vstack([X, X[:8]]) if kind == "replicates" else X,
        np.s_[..., ::97],
        {},
    )
    y = waves(inputs) + np.random.default_rng(0).normal(0, 0.01, (len(inputs), len(CELLS)))
    given = {}
    if kind == "known noise":
        y, given = y[:, :1] * (1 + CELLS), {"noise_variance": 1e-3 * (1 + CELLS[None]) ** 2}
    elif kind == "slopes":
        monkeypatch.setattr("sklearn_csgp._fit.table.overruled", lambda *_: [])  # a fit each
        given["gradient"] = (
            np.stack([waves(X + h) - waves(X - h) for h in 1e-5 * np.eye(2)], 1) / 2e-5
        )
    elif kind == "gaps":
        y[:2, :550] = np.nan
    elif kind == "neighbours":
        settings = {"solver": "vecchia", "n_neighbors": 10}
    field = fixed(**settings).fit(inputs, y, **given)
    table = fixed(**settings).fit(inputs, y[few], **{k: own[few] for k, own in given.items()})
    # Under known noise the variance is optimised, to a tolerance that depends on the outputs.
    rtol = 0.05 if kind == "known noise" else 1e-6
    for answer in (lambda one: one.predict(NEW, True), lambda one: one.loo_predict(True)):
        (mean, std), (expected, expected_std) = np.array(answer(field))[few], answer(table)
        assert np.all(np.abs(mean - expected) <= rtol * expected_std)
        assert_allclose(std, expected_std, rtol=rtol)


def test_the_mixture_is_that_of_weights_kept_for_each_output():
    field = sampled()._evaluator.predictors[0]
    assert field.process.draws.residual_weights.shape[1:] == (len(X), len(X))
    few = np.arange(0, len(field.process.outputs), 50)
    table = conditioned(field.process.of_outputs(few))[0]
    assert table.process.draws.eigenvectors is None
    points = np.vstack([NEW, [[3, -2]]])
    for noisy in (True, False):
        found, expected = field.moments(points, noisy)[..., few], table.moments(points, noisy)
        assert np.all(np.abs(found - expected) < 1e-3 * expected[:, 1:])
    assert_allclose(field.mean_gradient(NEW)[..., few], table.mean_gradient(NEW), atol=1e-5)


def test_rounding_does_not_spoil_a_very_smooth_fit():
    """The weights of unit vectors would have errors of about 1e-16 times 1e12."""
    model, y = fixed(ranges=60 * RANGES, nugget=1e-12), waves(X / 10)
    expected = copy.deepcopy(model).fit(X, y[:, ::97]).predict(NEW)
    assert_allclose(model.fit(X, y).predict(NEW)[:, ::97], expected, atol=1e-8, rtol=0)


def test_it_is_accurate_and_its_answers_agree():
    model, truth = sampled(), waves(NEW)
    mean, std = model.predict(NEW, return_std=True)
    assert np.sqrt(np.mean((mean - truth) ** 2)) < 0.01 * truth.std()
    assert np.mean(np.abs(mean - truth) < 2 * std) > 0.9
    assert_allclose(np.diagonal(model.predict(NEW[:2], return_cov=True)[1]).T, std[:2] ** 2, 1e-3)
    low, high = model.predict_interval(NEW[:2]).swapaxes(0, 1)
    assert_allclose(np.median((high - low) / std[:2]), 4, rtol=0.1)
    differences = [model.predict(NEW + h) - model.predict(NEW - h) for h in 1e-3 * np.eye(2)]
    assert_allclose(model.predict_gradient(NEW), np.stack(differences, 1) / 2e-3, atol=1e-3)
    assert model.predict_gradient(NEW[:2], of="std").shape == (2, 2, len(CELLS))
    assert len(summary(model)) < 2000 * len(model.estimators_)


def test_draws_have_no_seam_between_blocks():
    model = fixed().fit(X, waves(X))
    draws = model.sample_y(NEW[:1], 400, random_state=0)[0]
    assert_allclose(draws.std(axis=1), model.predict(NEW[:1], True)[1][0], rtol=0.2)
    assert np.corrcoef(draws[549], draws[550])[0, 1] > 0.99


@pytest.mark.parametrize("is_named", [False, True])
def test_it_is_saved_small_and_opens_the_same(is_named, tmp_path):
    y = waves(X)
    if is_named:
        y = pytest.importorskip("pandas").DataFrame(y).add_prefix("cell ")
    model = fixed().fit(X, y) if is_named else sampled()
    model.save(path := tmp_path / "field.csgp")
    assert path.stat().st_size < 8 * np.asarray(y).nbytes
    for opened in (load(path), pickle.loads(pickle.dumps(model))):
        assert_array_equal(opened.output_names_, model.output_names_)
        assert_allclose(opened.predict(NEW, True), model.predict(NEW, True), rtol=1e-6)


def test_an_update_is_a_fit_to_all_the_rows():
    more = np.vstack([X, NEW[:5]])
    model = fixed().fit(X, waves(X)).update(NEW[:5], waves(NEW[:5]))
    assert_allclose(
        model.predict(NEW, True), fixed().fit(more, waves(more)).predict(NEW, True), 1e-6
    )


@pytest.mark.filterwarnings("ignore:The new rows lie far")
def test_an_update_may_reach_into_a_constant_region():
    model = CompactGPRegressor(inference="map", warp=False).fit(X, ridge(X))
    n_groups, inside, beyond = len(model.estimators_), NEW[:3], np.array([[1.05, 0.5]])
    assert not len(model.outliers_)
    assert len(model.update(inside, ridge(inside)).estimators_) == n_groups
    is_reached = ~ridge(X).any(axis=0) & ridge(beyond).any(axis=0)
    model.update(beyond, ridge(beyond))
    assert is_reached.any()
    assert not len(model.outliers_)
    assert np.all(model.predict([[1.1, 0.4]], True)[1][0, is_reached] > 1e-6)
    assert np.all(model.predict(beyond)[0, is_reached] > 0)
    assert not model.predict(beyond)[0, -100:].any()


def test_outputs_beyond_the_sample_join_the_group_that_suits_them():
    is_noisy = np.arange(len(CELLS)) % 3 == 0
    y = np.sin(3 * X[:, :1] + CELLS) + X[:, 1:]
    y += is_noisy * np.random.default_rng(0).normal(0, 0.2, y.shape)
    groups = CompactGPRegressor(inference="map", warp=False).fit(X, y).output_groups_
    assert not set(groups[is_noisy]) & set(groups[~is_noisy])


def test_only_an_absurd_width_is_cut():
    process = process_of(fixed().fit(X, waves(X)[:, ::97]))
    assert _within_the_spread(replace(process, std_factor=5.0)).std_factor == 5
    cut = _within_the_spread(replace(process, std_factor=1e6))
    assert 1 < np.median(Predictor(cut).moments(NEW, True)[:, 1] / cut.y_scale) * 10 < 20


def screened(y):
    rows = Observations.of_single_rows(design(len(y), 2), y, row_numbers=np.arange(len(y)))
    settings = Settings.automatic(Embedding.of([0, 0], np.full(2, np.nan), []))
    return find_wild_values(rows, None, settings, list(range(y.shape[1])))


def test_wild_runs_and_lone_glitches_are_found():
    y, expected = waves(design(60, 2)), np.zeros((60, len(CELLS)), bool)
    y[3], y[[7, 9]], y[11, 123] = 100 * y[3], -9999, 1e4
    expected[[3, 7, 9]] = expected[11, 123] = True
    assert_array_equal((found := screened(y)).is_wild, expected)
    assert np.flatnonzero(found.has_failed).tolist() == [7, 9]


@pytest.mark.parametrize("steepness", [10, 2000])
def test_a_front_has_no_wild_values(steepness):
    inputs = design(60, 2)
    assert not screened(np.tanh(steepness * (CELLS - 0.2 - 0.6 * inputs[:, :1]))).is_wild.any()


def test_only_many_scattered_gaps_part_a_field():
    is_there, is_value = np.ones((100, 600), bool), np.ones(100, bool)
    is_there[[0, 1], [0, 1]] = False
    assert [len(band) for band in _bands(is_there, is_value)] == [600]
    is_there[np.arange(20), np.arange(20)] = False
    assert [len(band) for band in _bands(is_there, is_value)] == [580, 20]


def test_a_line_is_kept_as_one_row():
    inputs, coef = design(20, 6), np.random.default_rng(0).normal(size=(7, 3))
    assert_allclose(compact_trend(inputs, coef[0] + inputs @ coef[1:]), coef.T[:, None])


@pytest.mark.parametrize("kinds", [1, 2])
def test_the_local_factors_of_a_field_are_those_of_a_table(kinds):
    rng = np.random.default_rng(0)
    sizes, weights = rng.random((kinds, 9, 501)), rng.random((kinds, 9)).repeat(3 - kinds, 0)
    field = LocalSmoother(sizes, weights, rng.random((kinds, 501)).repeat(3 - kinds, 0), 2.0, 0.3)
    table = replace(field, sizes=sizes[..., :5], overall=field.overall[:, :5])
    nearest = rng.permuted(np.tile(np.arange(9), (4, 1)), axis=1)[:, :6]
    assert_allclose(field(nearest)[..., :5], table(nearest), atol=1e-12)


@pytest.mark.parametrize("dof", [3.0, 90.0, np.inf])
def test_the_quantiles_of_a_field_hold_their_probability(dof):
    means, spreads = np.random.default_rng(0).random((2, 3, 1, 501))
    ends = StudentMixture(weights := np.array([0.5, 0.3, 0.2]), means, spreads, dof).quantile(0.975)
    assert_allclose(weights @ stdtr(dof, (ends - means) / np.sqrt(spreads))[:, 0], 0.975, atol=1e-6)
