"""No table ends in a raw error: it is fitted, or refused in the package's own words."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_csgp._linalg.regression import coefficient_root

from ..oracle import default_fit
from . import awkward


@settings(max_examples=12)
@given(st.integers(0, 2**31))
def test_the_defaults_fit_any_table_and_options_are_obeyed_or_refused(seed):
    case = awkward.draw(seed, most_rows=1000)
    message = awkward.refusal(case)
    assert message is None or len(case.options) > 1 or len(case.X.drop_duplicates()) < 5, message


def test_constant_columns_beside_nearly_collinear_ones():
    """It takes so many rows, and a warp, for rounding to spoil the Legendre terms' Gram matrix."""
    rng = np.random.default_rng(0)
    load, wear = rng.integers(1, 10, 6000), rng.random((6000, 2))
    sensors = [load ** (1 + k / 2) * (1 + 0.01 * wear @ [np.sin(k), np.cos(k)]) for k in range(6)]
    X = np.column_stack([*sensors, load, np.full(6000, 288), np.full(6000, 0.998)])
    model = default_fit(X, wear[:, 0], inference="map", basis="legendre", heteroscedastic=False)
    assert model.score(X[:500], wear[:500, 0]) > 0.9


def test_a_fold_may_lack_the_only_run_that_determines_a_flat_term():
    X = np.column_stack([np.linspace(0, 1, 60), np.arange(60) == 7])
    y = np.sin(5 * X[:, 0]) + X[:, 1] + 0.01 * np.cos(999 * X[:, 0])
    model = default_fit(X, y, coef_prior="flat", degree=1, robust=False, inference="map")
    mean, std = model.predict(X, return_std=True)
    assert np.all((np.abs(mean - y) < 3 * std) & (std < 0.1))


def test_the_floor_under_the_precisions_rises_only_if_rounding_demands_it():
    precision = np.full(2, 1e-20)
    sound, rounded = (np.array([[1, near], [0, 1]]) for near in (0.5, 1 + 1e-13))
    assert coefficient_root(sound, precision)[1].max() < 1e-14
    assert 1e-13 < coefficient_root(rounded, precision)[1].max() < 1e-12
