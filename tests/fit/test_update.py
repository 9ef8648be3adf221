import pickle
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._fit import updating
from sklearn_csgp.kernels import Matern

from ..oracle import (
    SOLVERS,
    DenseGP,
    any_length,
    default_fit,
    design,
    paper_model,
    problem,
    process_of,
    wave,
    with_process,
)

X, Y = problem(60, noise=0.05)
NEW = 1.3 * design(12, 2, seed=5) - 0.15  # partly outside the box
NEW_Y = wave(NEW) + np.random.default_rng(2).normal(0, 0.05, 12)
POINTS, RANGES = 1.2 * design(15, 2, seed=7) - 0.1, np.array([0.5, 0.7])
ALL, ALL_Y = np.vstack([X, NEW]), np.append(Y, NEW_Y)


def fixed(solver="builtin", nugget=0.02):
    exact = {"n_neighbors": 200} if solver == "vecchia" else {}
    return paper_model(inference="fixed", ranges=RANGES, nugget=nugget, solver=solver, **exact)


def check(model, oracle):
    mean, covariance = oracle.predict(POINTS)
    assert_allclose(model.predict(POINTS), mean, atol=1e-8)
    assert_allclose(model.predict(POINTS, return_cov=True)[1], covariance, atol=1e-9)
    assert_allclose(model.predict(POINTS, return_std=True)[1] ** 2, np.diag(covariance), rtol=1e-7)
    assert model.log_marginal_likelihood() == pytest.approx(oracle.log_likelihood)


@pytest.mark.parametrize("solver", [*SOLVERS, "vecchia"])
@pytest.mark.parametrize("nugget", [0, 0.02])
def test_updates_equal_a_dense_fit_to_all_rows(solver, nugget):
    model = fixed(solver, nugget).fit(X, Y)
    model.predict(POINTS, return_std=True)  # whatever this keeps must not outlive the update
    assert model.update(NEW[:5], NEW_Y[:5]).update(NEW[5:], NEW_Y[5:]) is model
    oracle = DenseGP(model.kernel_, ALL, ALL_Y, RANGES, nugget)
    check(model, oracle)
    check(pickle.loads(pickle.dumps(model)), oracle)
    assert_allclose(model.fitted_values(), oracle.predict(ALL)[0], atol=1e-8)
    last = DenseGP(model.kernel_, ALL[:-1], ALL_Y[:-1], RANGES, nugget).predict(ALL[-1:])[0]
    assert model.loo_predict()[-1] == pytest.approx(last[0])
    assert model.diagnostics_.n_sites == len(ALL)


@pytest.mark.parametrize("solver", ["builtin", "vecchia"])
def test_replicates_are_pooled_with_old_and_new_runs(solver):
    old, new = np.r_[:60, 0, 0, 1], np.r_[0, 2, 2, 60:72, 60]
    values = ALL_Y[np.append(old, new)] + np.random.default_rng(0).normal(0, 0.05, 79)
    model = fixed(solver).fit(ALL[old], values[:63]).update(ALL[new], values[63:])
    rows = ALL[np.append(old, new)]
    check(model, DenseGP(model.kernel_, rows, values, RANGES, 0.02))
    for row in (0, 2, 61, 64, 78):
        others = np.delete(np.arange(79), row)
        oracle = DenseGP(model.kernel_, rows[others], values[others], RANGES, 0.02)
        assert model.loo_predict()[row] == pytest.approx(oracle.predict(rows[[row]])[0][0])


def test_known_noise():
    noise = 0.002 + 0.01 * ALL[:, 0] ** 2
    model = fixed().fit(X, Y, noise_variance=noise[:60]).update(NEW, NEW_Y, noise[60:])
    variance = model.posterior_["variance"].item()
    check(model, DenseGP(model.kernel_, ALL, ALL_Y, RANGES, 0.02, noise=noise, variance=variance))


@any_length
@pytest.mark.parametrize("from_old_file", [False, True])
def test_the_draws_and_the_maps_are_kept_and_the_draws_are_reweighted(from_old_file):
    model = default_fit(
        X[:12], Y[:12], kernel=Matern(), degree=0, whiten=True, n_draws=30, coef_prior="flat"
    )
    before, state = deepcopy(model), process_of(model).draws
    if from_old_file:
        model = with_process(model, draws=replace(state, log_likelihoods=None))
    model.update(ALL[12:15], ALL_Y[12:15]).update(ALL[15:30], ALL_Y[15:30])
    assert_array_equal(model.posterior_["ranges"], before.posterior_["ranges"])

    def oracles(n):
        runs, constant = before.pipeline_[:-1].transform(ALL[:n]), lambda A: np.ones((len(A), 1))
        pairs = zip(state.ranges, state.nugget, strict=True)
        return [DenseGP(Matern(), runs, ALL_Y[:n], *pair, constant) for pair in pairs]

    pairs = zip(oracles(30), oracles(12), strict=True)
    weights = np.exp([new.log_likelihood - old.log_likelihood for new, old in pairs])
    weights *= state.mean_weights + state.variance_weights + state.latent_weights
    weights *= weights >= np.sort(weights)[-before.diagnostics_.n_variance_draws]
    weights *= weights > 0.01 * weights.max()
    assert 1 < np.count_nonzero(weights) == model.diagnostics_.n_mean_draws < len(weights)
    means = [one.predict(before.pipeline_[:-1].transform(POINTS))[0] for one in oracles(30)]
    assert_allclose(model.predict(POINTS), weights @ means / weights.sum(), atol=1e-7)


def test_groups_of_outputs_logarithms_and_frames():
    def outputs(A):
        rough = np.random.default_rng(len(A)).normal(0, 0.3, len(A))
        return np.exp(np.column_stack([wave(A), A[:, 1] + rough, 2 - wave(A), 0 * rough]))

    frames = [pd.DataFrame(A, columns=["a", "b"]) for A in (X, NEW)]
    model = default_fit(frames[0], outputs(X), inference="map", target_transform="log")
    alone = default_fit(frames[0], outputs(X)[:, 1], inference="map", target_transform="log")
    model.update(frames[1], outputs(NEW))
    alone.update(frames[1], outputs(NEW)[:, 1])
    mean = model.predict(frames[1])
    assert model.output_groups_.tolist() == [0, 1, 0, 2]
    assert_allclose(mean[:, [0, 2, 3]], outputs(NEW)[:, [0, 2, 3]], rtol=1e-3)
    assert_allclose(mean[:, 1], alone.predict(frames[1]))
    assert_allclose(model.estimators_[1].predict(frames[1])[:, 0], mean[:, 1])
    with pytest.raises(ValueError, match="output was constant"):
        model.update(frames[1], 2 * outputs(NEW))


def test_the_order_of_the_new_rows_and_copies_change_nothing():
    model = default_fit(X, Y, n_neighbors=4, inference="map")
    other, turned = deepcopy(model), np.arange(12)[::-1]
    expected = model.update(NEW, NEW_Y).predict(POINTS, return_std=True)
    assert_allclose(other.update(NEW[turned], NEW_Y[turned]).predict(POINTS, True), expected)
    assert_allclose(other.update(ALL, ALL_Y).predict(POINTS, True), expected)


def test_the_mean_may_follow_new_rows_beyond_the_old_values():
    x = np.linspace(0, 6, 61)[:, None]
    y = x[:, 0] * np.sin(3 * x[:, 0])
    model = default_fit(x[:16], y[:16], kernel=Matern(), degree=0, ranges=0.5, inference="fixed")
    model.update(x[16:], y[16:])
    assert np.ptp(y) > 4 * np.ptp(y[:16])
    assert_allclose(model.predict(x), y, atol=1e-2)


def test_varying_noise_reaches_the_new_runs():
    x = np.linspace(0, 1, 500)[:, None]
    y = np.sin(6 * x[:, 0]) + np.random.default_rng(0).normal(0, 0.02 + 0.3 * x[:, 0])
    is_new = np.arange(500) % 5 == 2
    model = default_fit(x[~is_new], y[~is_new], inference="map")
    assert model.diagnostics_.noise_weighted
    before = model.predict(x, return_std=True)[1]
    model.update(x[is_new], y[is_new])
    assert_allclose(model.predict(x, return_std=True)[1], before, rtol=0.15)
    assert_allclose(model.loo_predict(return_std=True)[1][400:], before[is_new], rtol=0.15)
    shape = process_of(model).runs.noise_shape[process_of(model).rows.runs]
    assert np.median(shape[400:] / shape[:400:4]) == pytest.approx(1, abs=0.1)


def grid(levels):
    runs = np.array([(a, b) for a in levels for b in np.linspace(0, 1, 30)])
    return runs, np.sin(2 * runs[:, 0]) + np.sin(5 * runs[:, 1])


def test_runs_between_and_beyond_levels_remove_the_doubt_there():
    model = default_fit(*grid([0, 0.5, 1]), kernel=Matern(), degree=0, warp=False, inference="map")
    places = np.column_stack([[0.25, 1.3, 0.125, 0.75], np.full(4, 9 / 29)])
    before = model.predict(places, return_std=True)[1]
    after = model.update(*grid([0.25, 1.3])).predict(places, return_std=True)[1]
    assert (after[:2] < 0.01 * before[:2]).all()
    assert 0.1 < after[2] / before[2] < 0.7 < after[3] / before[3]


def test_the_doubt_stays_if_the_kernel_cannot_follow_the_new_level():
    model, (runs, y) = default_fit(*grid([0, 0.5, 1]), inference="map"), grid([0.25])
    with pytest.warns(UserWarning, match="call fit with all"):
        model.update(runs, y)
    mean, std = model.predict(runs, return_std=True)
    assert (np.abs(mean - y) < 2 * std).all()


def test_astonishing_rows_warn():
    for noise in (None, 0.001):
        model = fixed().fit(X, Y, noise)
        with pytest.warns(UserWarning, match="far from what any draw expected"):
            model.update(NEW, NEW_Y + 50, noise)


def test_a_failure_changes_nothing(monkeypatch):
    wide = np.column_stack([ALL, np.ones(72)])
    model = fixed(nugget=0).set_params(ranges=0.5).fit(wide[:60], Y)
    before = pickle.dumps(model)
    for arguments, message in (
        ((wide[60:, :2], NEW_Y), "3 features"),
        ((wide[60:], NEW), "2 outputs"),
        ((wide[60:], NEW_Y * np.inf), "infinity"),
        ((wide[60:], NEW_Y, 0.1), "without noise_variance"),
        ((wide[[70, 3]], ALL_Y[[70, 4]]), "Row 1 repeats"),
        ((2 * wide[60:], NEW_Y), "'x2' took one value"),
    ):
        with pytest.raises(ValueError, match=message):
            model.update(*arguments)
    assert pickle.dumps(model) == before

    both = np.column_stack([ALL_Y, ALL_Y])
    model = fixed().fit(X, both[:60], noise_variance=np.outer(np.arange(60), [1e-4, 0]) + 1e-3)
    before, calls, original = pickle.dumps(model), [], updating.conditioned

    def interrupt_the_second(process):
        calls.append(process)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return original(process)

    monkeypatch.setattr(updating, "conditioned", interrupt_the_second)
    with pytest.raises(KeyboardInterrupt):
        model.update(NEW, both[60:], 1e-3)
    with pytest.raises(ValueError, match="need theirs"):
        model.update(NEW, both[60:])
    assert pickle.dumps(model) == before
    with pytest.raises(ValueError, match="same factors"):
        fixed().fit(X, both[:60], 1e-3).update(NEW, both[60:], [[1e-3, 2e-3]])
    with pytest.raises(NotFittedError):
        CompactGPRegressor().update(X, Y)


def test_the_ranges_of_a_whitened_fit_point_to_update():
    whitened, plain = (
        default_fit(X, Y, whiten=w, solver="dense", inference="map") for w in (True, False)
    )
    with pytest.warns(UserWarning, match=r"call update\(X, y\)"):
        default_fit(ALL, ALL_Y, ranges=whitened.ranges_, inference="fixed")
    default_fit(ALL, ALL_Y, ranges=whitened.ranges_, whiten=True, inference="fixed")
    default_fit(ALL, ALL_Y, ranges=plain.ranges_, inference="fixed")
