"""Rows that come in runs, profiles and tracks."""

import numpy as np
import pytest
from scipy.stats import qmc
from sklearn.metrics import adjusted_rand_score

from sklearn_csgp._fit.selection import search
from sklearn_csgp._fit.selection.site_groups import find_site_groups, group_folds
from sklearn_csgp.metrics import interval_coverage

from ...oracle import any_length, default_fit, design


def runs_over_time(rng, n_runs=12, n_times=20):
    settings = np.repeat(rng.random((n_runs, 3)), n_times, axis=0)
    return np.column_stack([settings, np.tile(np.linspace(0, 1, n_times), n_runs)])


def drifting_profiles(rng, n_stations=25, n_depths=12):
    """Each cast drifts a little as it sinks, and has depths of its own."""
    depths = rng.random((n_stations, n_depths, 1))
    places = rng.random((n_stations, 1, 2)) + 0.01 * depths * rng.normal(size=(n_stations, 1, 2))
    return np.concatenate([places, depths], axis=2).reshape(-1, 3)


def tracks(rng, n_tracks=10, n_steps=60):
    """Straight lines that cross the unit square and each other."""
    ends = rng.random((2, n_tracks, 1, 2))
    ends[0, ::2, :, 0], ends[1, ::2, :, 0], ends[0, 1::2, :, 1], ends[1, 1::2, :, 1] = 0, 1, 0, 1
    return (ends[0] + np.linspace(0, 1, n_steps)[:, None] * (ends[1] - ends[0])).reshape(-1, 2)


def response(X):
    return np.sin(3 * X[:, 0] + X[:, 1]) + X[:, 2] * np.exp(X[:, 1]) + np.sin(7 * X[:, 3]) * X[:, 0]


def patchy(X):
    """Waves of every length in the first two inputs, on a smooth curve in any third."""
    rng = np.random.default_rng(5)
    waves = np.cos(X[:, :2] @ (6 * rng.standard_t(2, (2, 200))) + rng.uniform(0, 7, 200))
    return waves.sum(axis=1) / 10 + np.sin(3 * X[:, 2:]).sum(axis=1)


@pytest.mark.parametrize(("layout", "size"), [(runs_over_time, 20), (drifting_profiles, 12)])
def test_runs_and_profiles_are_found(layout, size):
    rng = np.random.default_rng(0)
    order = rng.permutation(len(X := layout(rng)))
    assert adjusted_rand_score(order // size, find_site_groups(X[order])) > 0.85


@pytest.mark.parametrize(
    "X",
    [
        design(40, 6),
        design(2000, 2),
        qmc.Halton(3, seed=0).random(300),
        np.mgrid[:8, :8, :8].reshape(3, -1).T / 7,
    ],
    ids=["few", "many", "halton", "grid"],
)
def test_ordinary_designs_have_no_groups(X):
    assert find_site_groups(np.random.default_rng(0).permutation(X)) is None


def test_a_dense_map_gets_groups_only_if_it_has_holes():
    X = design(9000, 2)
    assert find_site_groups(X) is None
    labels = find_site_groups(X[np.sin(9 * X).prod(axis=1) < 0.4])
    assert 5 <= len(np.unique(labels)) < 200


def test_a_fold_never_splits_a_group():
    labels = np.random.default_rng(0).integers(40, size=5000)
    folds = group_folds(labels)
    assert len(folds) > 1
    for held, kept in folds:
        assert not set(labels[held]) & set(labels[kept])


@any_length
@pytest.mark.parametrize(
    ("layout", "function", "most_error"),
    [(runs_over_time, response, 0.4), (drifting_profiles, patchy, 1), (tracks, patchy, 1)],
)
def test_intervals_cover_at_new_groups(layout, function, most_error, monkeypatch):
    """`most_error` is in sds of the function. One layout has few groups, so several are pooled."""
    monkeypatch.setattr(search, "MOST_FOR_EXACT", 500)  # so that the tracks get neighbours
    errors, coverages = [], []
    for rng in np.random.default_rng(0).spawn(3):
        X = layout(rng)
        model = default_fit(X, function(X) + rng.normal(0, 0.02, len(X)), n_draws=10, n_warmup=5)
        assert model.solver_ == ("vecchia" if layout is tracks else "dense")
        truth = function(new := rng.random((400, X.shape[1])))
        mean, std = model.predict(new, return_std=True)
        errors.append(np.sqrt(np.mean((mean - truth) ** 2)) / truth.std())
        coverages.append(interval_coverage(truth, mean, std))
    assert np.mean(errors) < most_error
    assert min(coverages) > 0.75
    assert np.mean(coverages) > 0.88
