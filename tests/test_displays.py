import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_csgp import CompactGPRegressor, plots
from sklearn_csgp.inspection import range_names, summary, to_arviz

from .oracle import default_fit, problem

X, Y = problem(60, noise=0.1)
FRAME = pd.DataFrame(X, columns=["mass", "spin"])


@pytest.fixture(scope="module")
def model():
    yield default_fit(FRAME, Y, C=20, n_chains=2, n_draws=200)
    plt.close("all")


def test_traces(model):
    first, *_, last = plots.TraceDisplay.from_estimator(model).axes_
    assert (first.get_ylabel(), last.get_ylabel()) == ("range of mass", "sum of ranges")
    assert_allclose(last.lines[1].get_ydata(), model.posterior_["ranges"][1].sum(axis=1))
    assert last.lines[-1].get_ydata()[0] == 20


def test_predictions(model):
    axes = plt.subplots(1, 2)[1]
    display = plots.PredictionDisplay.from_estimator(model, FRAME, Y, axes=axes)
    mean, std = model.predict(FRAME, return_std=True)
    assert display.figure_ is axes[0].figure
    assert_allclose(axes[0].collections[0].get_offsets(), np.column_stack([Y, mean]))
    assert f"{np.mean(np.abs(Y - mean) < 1.96 * std):.1%}" in axes[1].get_title()


def test_coverage_is_shown_from_the_narrowest_intervals_to_the_widest():
    std = np.linspace(2, 1, 500)
    errors = np.where(std < 1.2, 5.0, 0.1)
    display = plots.PredictionDisplay.from_predictions(np.arange(500) + errors, np.arange(500), std)
    assert_allclose(display.coverage_by_width_, [0, 1, 1, 1, 1])
    narrowest, *_, widest = display.axes_[1].lines[2:]
    assert (narrowest.get_ydata().max(), widest.get_ydata()[-1]) == (0, 1)
    few = plots.PredictionDisplay.from_predictions(errors[:9], np.arange(9), std[:9])
    assert len(few.coverage_by_width_) == 1


def test_a_slice_shows_the_mean_both_bands_and_the_data(model):
    display = plots.SliceDisplay.from_estimator(model, FRAME, Y, feature="spin", at=[0.3, 0])
    (ax,), line = display.axes_, pd.DataFrame({"mass": 0.3, "spin": display.grid})
    assert (ax.get_xlabel(), *display.grid[[0, -1]]) == ("spin", 0, 1)
    assert_allclose(ax.lines[0].get_ydata(), model.predict(line))
    assert_allclose(display.observation_band, model.predict_interval(line))
    assert_allclose(display.function_band, model.predict_interval(line, include_noise=False))
    assert_allclose(ax.collections[-1].get_offsets(), np.column_stack([X[:, 1], Y]))
    assert np.argmax(ax.collections[-1].get_alpha()) == np.argmin(np.abs(X[:, 0] - 0.3))
    for bad in ({"feature": "charge"}, {"feature": 2}, {"at": [0.3]}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            plots.SliceDisplay.from_estimator(model, FRAME, **bad)


def test_a_slice_through_a_pipeline_with_one_input_and_two_outputs():
    x = 100 * X[:, :1]
    pipeline = make_pipeline(StandardScaler(), CompactGPRegressor(inference="map"))
    pipeline.fit(x, np.hstack([x, -2 * x]))
    display = plots.SliceDisplay.from_estimator(pipeline, x, output=1, limits=(10, 60))
    assert_allclose(display.mean[[0, -1]], [-20, -120], rtol=1e-5)
    assert not len(display.data)


def test_degree_study(model):
    marker = plots.DegreeStudyDisplay.from_estimator(model).axes_[0].lines[-1]
    assert marker.get_xdata().tolist() == [model.degree_]


def test_sensitivities():
    linear = default_fit(FRAME, X @ [1, 2], inference="map")
    display = plots.SensitivityDisplay.from_estimator(linear, bounds=[[0, 1]] * 2, random_state=0)
    assert_allclose(
        [bar.get_width() for bar in display.axes_[0].patches], [0.2, 0.8] * 2, atol=0.01
    )
    assert display.axes_[2].get_xlabel() == "spin"
    assert_allclose(display.axes_[2].lines[0].get_ydata()[[0, -1]], [0.5, 2.5], atol=0.01)


def test_a_point_estimate_with_a_given_degree():
    point = default_fit(X, Y, inference="map", degree=1, whiten=True, solver="dense")
    with pytest.raises(ValueError, match="no chain"):
        plots.TraceDisplay.from_estimator(point)
    with pytest.raises(ValueError, match="No study"):
        plots.DegreeStudyDisplay.from_estimator(point)
    assert range_names(point) == ["pc0", "pc1"]
    assert summary(point).splitlines()[-1].split() == ["nugget", f"{point.nugget_:.4g}"]


def test_summary(model):
    row = next(line for line in summary(model).splitlines() if line.startswith("range spin"))
    draws, found = model.posterior_["ranges"][..., 1], model.diagnostics_
    expected = [
        draws.mean(),
        draws.std(),
        *np.quantile(draws, [0.025, 0.975]),
        found.ess[1],
        found.r_hat[1],
    ]
    assert_allclose([float(cell) for cell in row.split()[2:]], expected, rtol=1e-3)


def test_arviz_agrees(model):
    import arviz

    exported = to_arviz(model)
    assert_array_equal(
        exported.posterior["ranges"].sel(input="spin"), model.posterior_["ranges"][..., 1]
    )
    assert_allclose(arviz.ess(exported)["ranges"], model.diagnostics_.ess[:2])
    # R-hat folds the draws about their median, so it must see the logarithms that we sample.
    logs = np.log(exported.posterior["ranges"]).to_dataset()
    assert_allclose(arviz.rhat(logs)["ranges"], model.diagnostics_.r_hat[:2], rtol=0.01)
