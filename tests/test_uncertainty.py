"""`propagate`, `failure_probability` and `shapley_effects`, against closed forms."""

from itertools import permutations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_csgp import CompactGPClassifier, CompactGPRegressor, plots
from sklearn_csgp.sensitivity import shapley_effects, sobol_indices
from sklearn_csgp.uncertainty import failure_probability, propagate

from .oracle import default_fit, design, paper_model, use_few_waves

SLOPES, NORMALS = np.array([1.0, 2.0, -0.5]), [stats.norm()] * 3
CORRELATION = np.array([[1, 0.6, 0], [0.6, 1, -0.4], [0, -0.4, 1]])
SD, X = np.sqrt(SLOPES @ CORRELATION @ SLOPES), 16 * design(60, 3) - 8
QUICK = {"n_functions": 20, "random_state": 0}


def exact(X, y, degree=1):
    return paper_model(inference="fixed", ranges=0.8, degree=degree).fit(X, y)


def correlated_sample(size):
    return np.random.default_rng(0).multivariate_normal(np.zeros(3), CORRELATION, size)


@pytest.fixture(autouse=True)
def waves(request, monkeypatch):
    """Only the vague emulator has errors whose correlations bear on the answers."""
    if "vague" not in request.fixturenames:
        use_few_waves(monkeypatch)


@pytest.fixture(scope="module")
def linear():
    yield exact(X, X @ SLOPES)
    plt.close("all")


@pytest.fixture(scope="module")
def vague():
    return default_fit(X[:25] / 2, np.sin(X[:25] @ SLOPES / 6), inference="map", warp=False)


def test_a_linear_function_of_correlated_normals(linear):
    found = propagate(linear, NORMALS, correlation=CORRELATION, **QUICK)
    truth = [0, SD, *stats.norm.ppf([0.05, 0.5, 0.95], scale=SD)]
    assert_allclose([found.mean, found.std, *found.quantiles], truth, atol=0.005 * SD)
    ends = np.array([found.mean_interval, found.std_interval, *found.quantiles_interval])
    assert np.all(np.abs(ends.mean(axis=1) - truth) < 2 * np.ptp(ends, axis=1))
    assert np.ptp(ends, axis=1).max() < 0.02 * SD
    curve = plots.PropagationDisplay.from_result(found).axes_[1].lines[0]
    assert_allclose(stats.norm.cdf(curve.get_xdata(), scale=SD), curve.get_ydata(), atol=0.02)


def test_the_interval_of_the_mean_is_the_emulators_own(vague):
    points = design(300, 3, seed=2) * 4 - 2
    mean, covariance = vague.predict(points, return_cov=True, include_noise=False)
    found = propagate(vague, points, n_functions=2000, random_state=0)
    sd = np.sqrt(covariance.mean() + mean.var() / len(points))
    assert found.mean == pytest.approx(mean.mean(), abs=0.1 * sd)
    assert np.ptp(found.mean_interval) == pytest.approx(2 * 1.645 * sd, rel=0.2)


def test_a_stochastic_simulators_noise_may_count():
    x = design(300, 1)
    model = default_fit(x, np.random.default_rng(0).normal(x[:, 0], 0.5), inference="map")
    alone, noisy = (propagate(model, [0.5], include_noise=one, **QUICK) for one in (False, True))
    assert alone.std == pytest.approx(0, abs=1e-9)
    assert noisy.std == pytest.approx(0.5, abs=0.06)
    found = failure_probability(model, [(0.4, 0.6)], 0, include_noise=True, **QUICK)
    assert found.probability == pytest.approx(stats.norm.cdf(-1), abs=0.04)


@pytest.mark.parametrize(("p", "side"), [(0.7, "below"), (1e-2, "below"), (1e-6, "above")])
def test_probabilities_under_a_plane(linear, p, side):
    threshold = SD * stats.norm.ppf(p) * (1 if side == "below" else -1)
    found = failure_probability(
        linear, NORMALS, threshold, side=side, correlation=CORRELATION, **QUICK
    )
    assert found.probability == pytest.approx(p, rel=0.04)
    assert abs(found.probability - p) < 4 * found.monte_carlo_error
    assert found.interval[0] < found.probability < found.interval[1]
    height = stats.norm.pdf(threshold / SD) / p * (-1 if side == "below" else 1)
    assert_allclose(found.shifts, height * CORRELATION @ SLOPES / SD, atol=0.15)
    bars = plots.FailureDisplay.from_result(found).axes_[1].patches
    assert sorted(bar.get_width() for bar in bars) == sorted(found.shifts)


@pytest.mark.parametrize("side", ["below", "above"])
def test_probabilities_of_a_small_ball_and_of_all_directions(side):
    model = exact(X, np.sum(X**2, axis=1), degree=2)
    threshold = stats.chi2(3).ppf(1e-5 if side == "below" else 1 - 1e-5)
    found = failure_probability(model, NORMALS, threshold, side=side, **QUICK)
    assert found.probability == pytest.approx(1e-5, rel=0.1)


def test_any_of_several_outputs_may_fail():
    model = exact(X, pd.DataFrame(X[:, :2], columns=["stress", "sag"]))
    limits, sides = {"sag": -3.5, "stress": 4}, {"stress": "above", "sag": "below"}
    found = failure_probability(model, NORMALS, limits, side=sides, **QUICK)
    assert found.probability == pytest.approx(stats.norm.sf([3.5, 4]).sum(), rel=0.06)
    with pytest.raises(ValueError, match="Say which one fails"):
        failure_probability(model, NORMALS, 0)
    both = propagate(model, [(0, 1), (2, 4), 0], **QUICK)
    assert_allclose(both.mean, [0.5, 3], atol=1e-3)
    assert both.quantiles_interval.shape == (3, 2, 2)


def test_a_threshold_that_is_never_or_always_passed(linear):
    never = failure_probability(linear, [(0, 1)] * 3, -1, **QUICK)
    assert never.probability == never.interval[0] == 0 < never.interval[1] < 1e-9
    assert never.failures.shape == (0, 3)
    plots.FailureDisplay.from_result(never)
    always = failure_probability(linear, [(0, 1)] * 3, 9, **QUICK)
    assert always.probability == pytest.approx(1, abs=0.01)


def test_a_table_of_samples_has_a_binomial_interval(linear):
    table = correlated_sample(50_000)
    found = failure_probability(linear, table, -2.5 * SD, n_samples=2048, **QUICK)
    count = np.sum(table @ SLOPES < -2.5 * SD)
    assert found.probability == pytest.approx(count / len(table))
    jeffreys = stats.beta(count + 0.5, len(table) - count + 0.5).interval(0.9)
    assert_allclose(found.interval, jeffreys, rtol=0.01)


def test_a_poor_emulators_interval_is_that_of_its_joint_draws(vague):
    table = design(600, 3, seed=2) * 6 - 3
    shares = np.mean(vague.sample_y(table, 2000, 0, include_noise=False) < 0, axis=0)
    found = failure_probability(vague, table, 0, n_functions=2000, random_state=0)
    assert_allclose(
        np.quantile(found.draws, [0.05, 0.95]), np.quantile(shares, [0.05, 0.95]), atol=0.01
    )


def test_answers_beyond_the_runs_are_reported():
    model = exact(X / 4, X @ SLOPES / 4)
    with pytest.warns(UserWarning, match="outside the region of the runs.*of the failures"):
        failure_probability(model, [stats.norm(0, 0.5)] * 3, -6.5, **QUICK)
    with pytest.warns(UserWarning, match="outside the region of the runs.*'x0'"):
        propagate(model, [stats.norm(2, 1), 0, 0], **QUICK)


def shapley_of_a_plane():
    def left(known):
        known, rest = list(known), [k for k in range(3) if k not in known]
        across = CORRELATION[np.ix_(rest, known)]
        inverse = np.linalg.inv(CORRELATION[np.ix_(known, known)])
        return (
            SLOPES[rest]
            @ (CORRELATION[np.ix_(rest, rest)] - across @ inverse @ across.T)
            @ SLOPES[rest]
        )

    out = np.zeros(3)
    for order in permutations(range(3)):
        out[list(order)] -= np.diff([left(order[:k]) for k in range(4)])
    return out / out.sum()


def test_shapley_effects_under_a_copula_and_from_a_table(linear):
    found, truth = (
        shapley_effects(linear, NORMALS, correlation=CORRELATION, **QUICK),
        shapley_of_a_plane(),
    )
    assert np.all(np.abs(found.effects - truth) < 4 * found.effects_std)
    assert found.effects_std.max() < 0.005
    assert_allclose(
        shapley_effects(linear, correlated_sample(3000), **QUICK).effects, truth, atol=0.03
    )
    bars = plots.ShapleyDisplay.from_result(found).axes_[0].patches
    assert_array_equal([bar.get_width() for bar in bars], np.sort(found.effects))


def test_shapley_effects_share_an_interaction_among_many_inputs():
    runs = 2 * design(120, 6) - 1
    model = exact(runs, runs[:, 0] / np.sqrt(3) + runs[:, 1] * runs[:, 2], degree=2)
    found = shapley_effects(model, [(-1, 1)] * 6, **QUICK)
    assert_allclose(found.effects, [0.5, 0.25, 0.25, 0, 0, 0], atol=0.01)


def test_sobol_indices_warn_of_dependent_columns(linear):
    rng = np.random.default_rng(0)
    for table in (correlated_sample(200), rng.dirichlet(np.ones(3), 8)):
        with pytest.warns(UserWarning, match="Use shapley_effects"):
            sobol_indices(linear, table, n_samples=16)
    small, skewed = rng.random((10, 3)), rng.lognormal(size=(300, 3))
    for table in (small, skewed / skewed.max(), rng.random((50_000, 3))):
        sobol_indices(linear, table, n_samples=16)


def test_pipelines_categories_and_names():
    frame = pd.DataFrame({"a": X[:, 0], "metal": np.resize(["tin", "zinc"], 60), "b": X[:, 1]})
    y, inputs = (
        frame.a + frame.b + 3 * (frame.metal == "zinc"),
        {"b": stats.norm(), "a": stats.norm()},
    )
    model = default_fit(frame, y, inference="map")
    options = {"correlation": {("a", "b"): -0.5}, **QUICK}
    both = inputs | {"metal": ["tin", "zinc"]}
    assert propagate(model, both, **options).std == pytest.approx(np.hypot(1, 1.5), rel=0.01)
    found = failure_probability(model, both, 6, side="above", **options)
    assert found.probability == pytest.approx(stats.norm.sf(3) / 2, rel=0.1)
    assert {found.levels["metal"][int(code)] for code in found.failures[:, 1]} == {"zinc"}
    assert shapley_effects(model, both, **options).effects[1] == pytest.approx(
        2.25 / 3.25, abs=0.02
    )
    assert propagate(model, frame[["b", "metal", "a"]], **QUICK).mean == pytest.approx(
        y.mean(), abs=0.01
    )
    with pytest.raises(ValueError, match="'metal' has no order"):
        propagate(model, both, correlation=0.3)

    pipeline = make_pipeline(StandardScaler(), CompactGPRegressor(inference="map"))
    pipeline.fit(frame[["a", "b"]], frame.a + frame.b)
    named = pd.DataFrame([[1, -0.5], [-0.5, 1]], ["b", "a"], ["b", "a"])
    assert propagate(pipeline, inputs, correlation=named, **QUICK).std == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        ({"correlation": 2 * CORRELATION}, ValueError, "ones on its diagonal"),
        ({"correlation": -0.9}, ValueError, "No inputs can have these"),
        ({"correlation": np.eye(2)}, ValueError, r"a \(3, 3\) matrix"),
        ({"correlation": {"x0": 0.5}}, ValueError, "each pair"),
        ({"inputs": X, "correlation": 0.1}, ValueError, "its own correlations"),
        ({"inputs": X[:5]}, ValueError, "only 5 rows"),
        ({"inputs": X[:, :2]}, ValueError, "a column for each"),
        ({"threshold": np.nan}, ValueError, "finite number"),
        ({"side": "left"}, ValueError, "side must be"),
        ({"coverage": 90}, ValueError, "coverage"),
        ({"n_samples": 10**12}, MemoryError, "Lower n_samples"),
        ({"model": CompactGPClassifier(inference="map")}, TypeError, "needs a CompactGPRegressor"),
    ],
)
def test_bad_arguments_are_explained(linear, bad, error, message):
    if "model" in bad:
        bad["model"].fit(X, X[:, 0] > 0)
    with pytest.raises(error, match=message):
        failure_probability(**{"model": linear, "inputs": NORMALS, "threshold": 0} | bad)


def test_a_region_that_the_output_reaches_late_is_found():
    """For most of the way, the normal input looks like the quicker road to failure."""
    model, inputs = (
        exact(X, X[:, 0] + X[:, 1]),
        [stats.norm(), stats.lognorm(4, scale=np.exp(-17)), 0],
    )
    with pytest.warns(UserWarning, match="outside the region"):
        found = failure_probability(model, inputs, 5, side="above", **QUICK)
    scores = np.linspace(-8, 8, 16_001)
    truth = stats.norm.pdf(scores) @ stats.norm.sf(5 - np.exp(4 * scores - 17)) / 1000
    assert found.probability == pytest.approx(truth, rel=0.08)


def test_a_rare_jump_is_found(linear):
    inputs = [stats.bernoulli(3e-6), stats.norm(0, 0.01), 0]
    found = failure_probability(linear, inputs, 0.5, side="above", **QUICK)
    assert found.probability == pytest.approx(3e-6, rel=0.08)


def test_what_could_be_misread_is_refused_or_reported(linear):
    with pytest.raises(ValueError, match="label 'std'"):
        propagate(linear, pd.DataFrame({"mean": 0, "std": 1}, ["x0", "x1", "x2"]))
    table = correlated_sample(100)
    table[:3, 1] = np.nan
    with pytest.warns(UserWarning, match="missing values in 'x1'"):
        propagate(linear, table, **QUICK)
    shares = np.random.default_rng(0).dirichlet(np.ones(3), 200)
    model = default_fit(shares[:30], shares[:30, 0], inference="map", whiten=False)
    with pytest.warns(UserWarning, match="in combinations that none has"):
        propagate(model, [(0.3, 0.4)] * 3, **QUICK)
    propagate(model, (shares[:30] + shares[:30][::-1]) / 2, **QUICK)
