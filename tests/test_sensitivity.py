import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, qmc
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_csgp.sensitivity import main_effects, sobol_indices

from .oracle import default_fit, design, paper_model

BOUNDS = [[-np.pi, np.pi]] * 3
FIRST, TOTAL = [0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]


def ishigami(n):
    X = np.pi * (2 * qmc.LatinHypercube(3, seed=0).random(n) - 1)
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    return default_fit(pd.DataFrame(X, columns=["a", "b", "c"]), y, inference="map")


@pytest.fixture(scope="module")
def model():
    return ishigami(300)


def test_ishigami(model):
    found = sobol_indices(model, bounds=BOUNDS, random_state=0)
    assert list(found.feature_names) == ["a", "b", "c"]
    assert_allclose([found.first_order, found.total_order], [FIRST, TOTAL], atol=0.02)
    assert np.all(np.abs(found.total_order - TOTAL) < 4 * found.total_order_std)
    assert found.total_order_std.max() < 0.02


def test_few_runs_give_wide_error_bars():
    found = sobol_indices(ishigami(30), bounds=BOUNDS, random_state=0)
    assert found.total_order_std.min() > 0.04
    assert np.all(np.abs(found.total_order - TOTAL) < 3 * found.total_order_std)
    assert np.all(np.abs(found.first_order - FIRST) < 3 * found.first_order_std)


def test_a_single_input_has_all_the_variance():
    X = design(30, 1)
    found = sobol_indices(default_fit(X, np.cos(4 * X[:, 0])), X, random_state=0)
    assert_allclose([found.first_order, found.total_order], [[1], [1]], atol=0.01)


def test_main_effects_of_ishigami(model):
    found = main_effects(model, bounds=BOUNDS, grid_resolution=9, random_state=0)
    a, b, c = found.grid
    expected = [np.sin(a) * (1 + np.pi**4 / 50) + 3.5, 7 * np.sin(b) ** 2, 3.5 + 0 * c]
    assert_allclose(found.mean, expected, atol=0.3)
    assert np.all((found.std > 0) & (found.std < 0.5))


def test_several_outputs_in_a_pipeline_follow_the_columns_of_X():
    X = design(400, 2) ** [1, 4]
    Y = np.column_stack([X.sum(axis=1), X[:, 1]])
    pipeline = make_pipeline(StandardScaler(), paper_model(inference="fixed", ranges=0.1)).fit(X, Y)
    found = sobol_indices(pipeline, X, random_state=0)
    assert_allclose(found.first_order.T, [X.var(axis=0) / X.var(axis=0).sum(), [0, 1]], atol=0.01)
    assert main_effects(pipeline, X, grid_resolution=4).std.shape == (2, 4, 2)


def test_the_inputs_must_be_described(model):
    with pytest.raises(ValueError, match="either X or bounds"):
        sobol_indices(model)
    with pytest.raises(ValueError, match="an entry for each of the inputs"):
        sobol_indices(model, bounds=[[0, 1]])


@pytest.mark.parametrize("tool", [sobol_indices, main_effects])
@pytest.mark.parametrize("bounds", [BOUNDS, dict.fromkeys("abc", (0, 1)), [norm()] * 3])
def test_bounds_in_the_place_of_the_table_are_refused(model, tool, bounds):
    with pytest.raises(ValueError, match="pass them as bounds="):
        tool(model, bounds)


def test_two_pairs_for_two_inputs_could_be_either():
    X = design(20, 2)
    plane = default_fit(X, X.sum(axis=1), inference="map")
    with pytest.warns(UserWarning, match="X was read as two rows"):
        found = sobol_indices(plane, [(0, 0), (1, 0.5)], random_state=0)
    assert_allclose(found.first_order, [0.8, 0.2], atol=0.01)
    sobol_indices(plane, X[:3], random_state=0)


def test_bounds_beyond_the_runs_get_a_warning(model):
    with pytest.warns(UserWarning, match="past their span in 'a'"):
        sobol_indices(model, bounds=[(0, 10), *BOUNDS[1:]], random_state=0)
