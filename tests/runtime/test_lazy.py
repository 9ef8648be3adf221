import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_csgp import CompactGPClassifier, CompactGPRegressor

from ..oracle import design, problem, wave

POINTS = design(50, 2, seed=9)


def quick():
    return CompactGPRegressor(inference="map", random_state=0)


def never(block):
    raise AssertionError("it was computed")


@pytest.mark.parametrize("n_outputs", [None, 1, 2])
def test_an_array_gives_lazy_arrays_from_the_fit_as_it_was(n_outputs):
    X, y = problem(40, noise=0.1)
    y = y if n_outputs is None else np.column_stack([y, X[:, 0] + y])[:, :n_outputs]
    model = quick().fit(da.from_array(X, (7, 1)), da.from_array(y, 9))
    expected = quick().fit(X, y).predict(POINTS, return_std=True)
    points = da.from_array(POINTS, ((20, 0, 30), (1, 1)))
    model.predict(points.map_blocks(never, meta=POINTS[:0]))
    found, alone = model.predict(points, return_std=True), model.predict(points)
    model.fit(X, -y)
    assert [one.shape for one in found] == [one.shape for one in expected]
    assert_allclose(da.compute(*found, alone), [*expected, expected[0]])


def test_a_frame_gives_frames_with_its_index_and_is_checked_at_once():
    X = pd.DataFrame(design(40, 2), columns=["a", "b"]).assign(kind=["u", "v"] * 20)
    y = pd.DataFrame({"p": X.a + (X.kind == "u"), "q": wave(X.iloc[:, :2].to_numpy())})
    y += np.random.default_rng(0).normal(0, 0.05, y.shape)
    model, points = quick().fit(dd.from_pandas(X, 3), dd.from_pandas(y, 3)), dd.from_pandas(X, 4)
    mean, std = model.predict(
        points.map_partitions(lambda own: own[own.index >= 10]), return_std=True
    )
    for found, expected in zip((mean, std), model.predict(X[10:], return_std=True), strict=True):
        pd.testing.assert_frame_equal(
            found.compute(), pd.DataFrame(expected, X.index[10:], y.columns)
        )
    assert model.score(points, dd.from_pandas(y, 4)) == pytest.approx(model.score(X, y))
    with pytest.raises(ValueError, match="feature names"):
        model.predict(points[["b", "a", "kind"]])
    lone = model.fit(X, y.q).predict(points)
    assert_allclose(points.assign(q=lone).compute()[lone.name], model.predict(X))


def test_the_classifier_is_lazy_too():
    X, y = problem(40)
    model = CompactGPClassifier(inference="map").fit(da.from_array(X), np.where(y > 1, "hi", "lo"))
    assert_array_equal(model.training_.y, np.where(y > 1, "hi", "lo"))
    points = da.from_array(POINTS, 20)
    assert_array_equal(model.predict(points).compute(), model.predict(POINTS))
    assert_allclose(model.predict_proba(points).compute(), model.predict_proba(POINTS))


def test_rows_that_cannot_fit_are_refused_before_any_is_computed():
    X = da.zeros((10**11, 5), chunks=(10**9, 5)).map_blocks(never, meta=POINTS[:0])
    with pytest.raises(MemoryError, match=r"100,000,000,000 needs .* Fit a sample"):
        quick().fit(X, X[:, 0])


def test_a_worker_gets_the_emulator_once(monkeypatch):
    model, opened, restore = (
        quick().fit(*problem(30, noise=0.1)),
        [],
        CompactGPRegressor.__setstate__,
    )
    monkeypatch.setattr(
        CompactGPRegressor, "__setstate__", lambda *both: opened.append(restore(*both))
    )
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None):
        assert_allclose(model.predict(da.from_array(POINTS, 2)).compute(), model.predict(POINTS))
    assert len(opened) <= 3  # the scheduler's, the worker's, and one for a token; not 25
