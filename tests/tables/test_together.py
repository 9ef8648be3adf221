"""One table with all of it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.model_selection import cross_val_score

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.calibration import history_match
from sklearn_csgp.design import select_next_fidelities, select_next_runs
from sklearn_csgp.inspection import summary
from sklearn_csgp.plots import PredictionDisplay
from sklearn_csgp.sensitivity import sobol_indices

from ..oracle import check_predictions


def simulate(n, level, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.random(n), "shape": np.resize(["disc", "rod"], n)})
    x, scale = X.x.to_numpy()[:, None], np.where(X["shape"] == "rod", 1.5, 1)[:, None] * [1, 2]
    gradient = np.full((n, 2, 2), np.nan)
    gradient[:, 0] = 9 * scale * np.cos(9 * x) + level
    return X, scale * np.sin(9 * x) + level * x, gradient


@pytest.mark.parametrize("solver", ["auto", "vecchia"])
def test_all_at_once(solver):
    parts, levels = zip(simulate(40, 0, 0), simulate(10, 1, 1), strict=True), [0] * 40 + [1] * 10
    X, y, gradient = (f(part) for f, part in zip((pd.concat, *[np.vstack] * 2), parts, strict=True))
    y[3], y[[5, 44], 1] = -999, np.nan
    model = CompactGPRegressor(solver=solver, inference="map", random_state=0)
    with pytest.warns(UserWarning, match="outliers: row 3,"):
        model.fit(X, y, gradient=gradient, fidelity=levels)
    more = simulate(3, 1, 2)
    model = pickle.loads(pickle.dumps(model.update(*more[:2], gradient=more[2], fidelity=1)))

    new, truth, _ = simulate(60, 1, 3)
    check_predictions(model, new, truth, 0.03)
    observed = np.vstack([np.where(y == -999, np.nan, y), more[1]])
    mean, std = model.loo_predict(return_std=True)
    assert np.isfinite(std).all()
    assert_allclose(mean[~np.isnan(observed)], observed[~np.isnan(observed)], atol=0.5)
    assert len(PredictionDisplay.from_predictions(observed, mean, std, output=1).mean) == 50
    assert all(word in summary(model) for word in ("Categories", "Slopes", "Outliers", "Fidelity"))
    assert sobol_indices(model, X, n_samples=256, random_state=0).first_order[0].min() > 0.8
    assert history_match(model, truth[0], 1e-3, new).plausible[0]
    best = select_next_runs(model, new, 1, criterion="expected_improvement", output=0)
    assert truth[best, 0] < np.quantile(truth[:, 0], 0.1)
    assert len(select_next_fidelities(model, new, 2, {0: 1, 1: 5}).rows) == 2


def test_cross_validation_splits_the_gradient_with_the_rows():
    X, y, gradient = simulate(14, 0, 0)
    with config_context(enable_metadata_routing=True):
        model = CompactGPRegressor(inference="map").set_fit_request(gradient=True)
        with_it = cross_val_score(model, X, y[:, 0], cv=2, params={"gradient": gradient[..., 0]})
        assert with_it.mean() > cross_val_score(model, X, y[:, 0], cv=2).mean() + 0.05
