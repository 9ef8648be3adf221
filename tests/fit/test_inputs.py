"""Data that breaks other Gaussian-process libraries."""

from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from sklearn_csgp.kernels import Wendland
from sklearn_csgp.metrics import crps

from ..oracle import NO_SEARCH, default_fit, design, paper_model, problem, wave

X, Y = problem(60, noise=0.05)
T = np.random.default_rng(3).uniform(0.05, 0.95, (30, 2))


@pytest.fixture(scope="module")
def baseline():
    return np.array(default_fit(X, Y).predict(T, return_std=True))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"coef_prior": "flat", "nugget": 0},
        {"inference": "map"},
        {"inference": "map", "n_neighbors": 8},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "function",
    [
        lambda A: 0 * A[:, 0],
        lambda A: 0 * A[:, 0] + 0.1,
        lambda A: 1 + A[:, 0] * A[:, 1] - A[:, 1] ** 2,
    ],
    ids=["zero", "constant", "polynomial"],
)
def test_an_exact_fit_has_almost_no_std(function, settings):
    mean, std = default_fit(X, function(X), **settings).predict(T, return_std=True)
    assert_allclose(mean, function(T), atol=1e-6)
    assert np.all((std >= 0) & (std < 1e-4))


def test_few_rows():
    with pytest.raises(ValueError, match=r"1 sample.*1 term needs 4 rows"):
        default_fit(X[:1], Y[:1])
    with pytest.raises(
        ValueError, match=r"15 terms needs at least 18 distinct rows, and there are 10"
    ):
        paper_model(degree=4).fit(X[:10], Y[:10])
    wide = design(5, 10)
    model = default_fit(wide, wide[:, 0])
    assert model.degree_ == 0
    assert np.isfinite(model.predict(wide + 0.1, return_std=True)).all()


@pytest.mark.parametrize(
    ("A", "y"),
    [
        (X[:10], Y[:10]),
        (X[:10, :1], Y[:10]),
        (X[:20], np.ones(20)),
        (design(20, 5), np.arange(20) % 2),
    ],
    ids=["ten rows", "one column", "constant", "two values"],
)
def test_the_search_with_neighbours_takes_tiny_tables(A, y):
    model = default_fit(A, y, solver="vecchia", inference="map")
    mean, std = model.predict(A, return_std=True)
    assert np.all(np.abs(mean - y) <= 4 * std + 1e-9)
    assert std.max() <= 2 * y.std() + 1e-9


@pytest.mark.parametrize("gap", [0, 1e-10, 3e-8])
def test_repeated_runs_are_interpolated(gap):
    doubled = np.vstack([X, X[:20] + gap])
    model = paper_model(Wendland(2)).fit(doubled, wave(doubled))
    assert_allclose(model.predict(doubled), wave(doubled), atol=1e-4)
    assert model.diagnostics_.jitter <= 1e-6
    assert (model.diagnostics_.jitter > 0) == (gap > 1e-8)
    assert model.loo_predict().shape == (80,)


def test_repeats_with_different_outputs():
    doubled, y = np.vstack([X, X[7]]), np.append(Y, Y[7] + 0.1)
    assert default_fit(doubled, y).score(T, wave(T)) > 0.98
    with pytest.raises(ValueError, match=r'Rows 7 and 60 .* nugget="auto"'):
        default_fit(doubled, y, nugget=0)


GRID = np.array(list(product(np.linspace(0, 1, 8), repeat=2)))
DEGENERATE = {
    "constant column": np.insert(X, 1, 3.3, axis=1),
    "equal columns": X[:, [0, 0, 1]],
    "two levels": np.insert(X, 1, np.arange(60) % 2, axis=1),
    "three levels": np.column_stack([X[:, 0], np.arange(60) % 3 / 2]),
    "grid": GRID,
}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"whiten": True},
        {"coef_prior": "flat", "degree": 4, "max_interaction": 2},
        {"inference": "map", "n_neighbors": 8, "warp": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_designs(name, settings):
    A = DEGENERATE[name]
    B = A.copy()
    B[:, : 2 if name == "equal columns" else 1] *= 0.97
    model = default_fit(A, wave(A), **settings)
    assert np.isfinite(model.predict(B, return_std=True)).all()
    assert model.score(B, wave(B)) > 0.98


def test_thirty_inputs():
    A, B = design(200, 30), design(100, 30, seed=1)
    assert default_fit(A, wave(A), inference="map").score(B, wave(B)) > 0.99


@pytest.mark.parametrize(("n", "settings"), [(100, {}), (3200, {"inference": "map"})])
def test_a_wild_outlier(n, settings):
    A, y = problem(n, noise=0.05)
    A[0] = 1e6
    model = default_fit(A, y, **settings)
    assert model.score(T, wave(T)) > 0.98
    assert model.diagnostics_.flops < 3e10


@pytest.mark.parametrize(
    ("x_scale", "x_shift", "y_scale", "y_shift"),
    [(1e9, 1e9, 1, 0), (1, 1e9, 1, 0), (1e-20, 0, 1e-12, 0), (1, 0, 1e12, 0), (1, 0, 1, 1e9)],
)
def test_units(baseline, x_scale, x_shift, y_scale, y_shift):
    # Losing digits of the data can change a chain, and so predictions by Monte Carlo error.
    rounded = x_shift > x_scale or y_shift > y_scale
    model = default_fit(X * x_scale + x_shift, Y * y_scale + y_shift)
    mean, std = model.predict(T * x_scale + x_shift, return_std=True)
    assert_allclose(
        [(mean - y_shift) / y_scale, std / y_scale], baseline, atol=2e-3 if rounded else 1e-6
    )


@pytest.mark.parametrize("order", [np.argsort(Y), np.lexsort(X.T)], ids=["by y", "by X"])
def test_row_order(baseline, order):
    assert_allclose(default_fit(X[order], Y[order]).predict(T, return_std=True), baseline)


def read_only(values):
    values = values.copy()
    values.setflags(write=False)
    return values


CONTAINERS = {
    "float32": lambda a: a.astype(np.float32),
    "integers": lambda a: a.astype(int),
    "lists": np.ndarray.tolist,
    "read-only": read_only,
    "Fortran": np.asfortranarray,
    "pandas": lambda a: pd.DataFrame(a).squeeze(),
    "nullable": lambda a: pd.DataFrame(a).astype("Int64").squeeze(),
    "polars": lambda a: pl.DataFrame(a) if a.ndim == 2 else pl.Series(a),
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_containers(convert):
    A, y = np.round(1000 * X), np.round(1000 * Y)
    expected = default_fit(A, y, **NO_SEARCH).predict(A + 1, return_std=True)
    given = convert(A), convert(y)
    found = default_fit(*given, **NO_SEARCH).predict(convert(A + 1), return_std=True)
    assert_allclose(found, expected, rtol=1e-9)
    assert np.array_equal(given[0], np.round(1000 * X))
    assert np.array_equal(given[1], np.round(1000 * Y))


def test_columns_must_match():
    frame = pd.DataFrame(X, columns=["a", "b"])
    model = default_fit(frame, Y, **NO_SEARCH)
    for wrong in (frame[["b", "a"]], frame.rename(columns={"a": "c"})):
        with pytest.raises(ValueError, match="feature names should match"):
            model.predict(wrong)


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ([1.0, -np.inf] * 30, "infinity"),
        (["2", "1,5"] * 30, "text.*'1,5'"),
        (pd.date_range("2020", periods=60), "date"),
        (pd.date_range("2020", periods=60, tz="UTC"), "date"),
        (pd.to_timedelta(np.arange(60), "D"), "date or time"),
    ],
)
def test_the_bad_column_is_named(column, cause):
    good, bad = (pd.DataFrame({"a": X[:, 0], "depth": values}) for values in (X[:, 1], column))
    with pytest.raises(ValueError, match=f"{cause}.* column 'depth'"):
        default_fit(bad, Y)
    with pytest.raises(ValueError, match=f"{cause}.* column 'depth'"):
        default_fit(good, Y, **NO_SEARCH).predict(bad)
    with pytest.raises(ValueError, match=f"y .*{cause}"):
        default_fit(good, bad.depth)


def test_masked_values_are_refused_and_an_empty_mask_is_not():
    model, hidden = default_fit(np.ma.array(X), np.ma.array(Y, mask=False), inference="map"), Y > 2
    message = f"masked array whose mask hides values in {hidden.sum()} row.*row {hidden.argmax()}"
    y, A = np.ma.array(Y, mask=hidden), np.ma.array(X, mask=np.outer(hidden, [0, 1]))
    for call in (
        lambda: model.fit(X, y),
        lambda: model.fit(A, Y),
        lambda: model.fit(list(A), Y),
        lambda: model.fit(X, Y, noise_variance=y**2),
        lambda: model.predict(A),
        lambda: model.score(X, y),
        lambda: crps(y, Y, Y**2),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("y", [np.append(np.inf, Y[1:]), np.ma.masked_equal(Y, Y[0])])
def test_a_missing_output_is_not_to_be_imputed(y):
    with pytest.raises(ValueError, match=r"row 0.*Put a plain NaN there, and do not impute"):
        default_fit(X, y)


def test_none_marks_a_failed_run_as_nan_does():
    with pytest.warns(UserWarning, match="left out as failed runs: row 0"):
        default_fit(X, [None, *Y[1:]], inference="map")


def test_other_bad_tables():
    with pytest.raises(TypeError, match=r"sparse.*drop the encoder"):
        default_fit(csr_array(X), Y)
    with pytest.raises(ValueError, match="'1,5' in column 1, row 0"):
        default_fit([[1, "1,5"]] * 60, Y)
    with pytest.raises(ValueError, match="'x' in column 'b'"):
        default_fit(pl.DataFrame({"a": Y, "b": ["x"] * 60}), Y, categorical_features=None)


def test_nearly_linear_data_with_long_ranges():
    y = X @ [1, 2] + 1e-7 * wave(X)
    model = paper_model(Wendland(3), degree=0, inference="fixed", ranges=300).fit(X, y)
    std, cov = model.predict(T, return_std=True)[1], model.predict(T, return_cov=True)[1]
    assert np.diag(cov).min() >= 0
    assert_allclose(std**2, np.diag(cov), atol=1e-10)
    assert_allclose(model.predict(T), T @ [1, 2], atol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [{}, {"degree": 8}, {"n_neighbors": 8, "warp": True}, {"degree": 4, "coef_prior": "flat"}],
    ids=str,
)
def test_far_points_and_empty_corners(settings):
    band = np.column_stack([X[:, 0], X[:, 0] + 0.05 * X[:, 1]])
    model = default_fit(band, Y, **settings)
    mean, std = model.predict([[0, 1], [1, 0], [30, -50], [1e200, 1e200]], return_std=True)
    assert np.abs(mean).max() < (7 if "coef_prior" in settings else 2.5) * np.ptp(Y)
    assert np.isfinite(std).all()
    assert std.min() > 3 * np.median(model.predict(band, return_std=True)[1])
