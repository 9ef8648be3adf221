import tracemalloc
from contextlib import nullcontext

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_csgp import calibration, plots
from sklearn_csgp._calibration.history_matching import as_deviates
from sklearn_csgp._calibration.misfit import Misfit
from sklearn_csgp.calibration import calibrate, history_match
from sklearn_csgp.inspection import to_arviz

from .oracle import default_fit, design, paper_model

X, SLOPES = design(25, 3), np.random.default_rng(1).normal(size=(3, 5))
TRUTH, BOX = np.array([0.45, 0.55, 0.5]), [(0, 1)] * 3
NOISE = 0.03**2 * 0.7 ** np.abs(np.arange(5)[:, None] - np.arange(5))
OBSERVED = TRUTH @ SLOPES + np.random.default_rng(2).multivariate_normal(np.zeros(5), NOISE)


def emulator(**changes):
    return paper_model(**{"inference": "fixed", "ranges": 0.8, "degree": 1} | changes)


def curves(A):
    return np.sin(3 * A[:, :1] + np.linspace(0, 2, 5)) + np.cos(4 * A[:, 1:2]) * A[:, 2:]


@pytest.fixture(scope="module")
def linear():
    return emulator().fit(X, X @ SLOPES)


@pytest.fixture(scope="module")
def vague():
    """Its own errors are large, and nearly the same for all outputs."""
    return emulator().fit(X, curves(X))


@pytest.fixture(scope="module")
def posterior(linear):
    yield calibrate(linear, OBSERVED, NOISE, BOX, random_state=0)
    plt.close("all")


def check_normal(draws, ess, precision, pull):
    """Within four standard errors, in units that make the true covariance the identity."""
    white = (draws - np.linalg.solve(precision, pull)) @ np.linalg.cholesky(precision)
    error = 4 * np.sqrt(1 / np.nanmin(ess) + 1 / len(draws))
    assert error < 0.15
    assert_allclose(white.mean(axis=0), 0, atol=error)
    assert_allclose(np.cov(white.T), np.eye(len(pull)), atol=np.sqrt(2) * error)


def test_a_linear_simulator_has_the_analytic_posterior(posterior):
    gain = SLOPES @ np.linalg.inv(NOISE)
    assert posterior.draws.shape == (4000, 3)
    assert posterior.converged
    check_normal(posterior.draws, posterior.ess, gain @ SLOPES.T, gain @ OBSERVED)


def test_priors_fixed_inputs_some_outputs_and_a_discrepancy_in_a_search():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    pipeline = make_pipeline(StandardScaler(), emulator())
    search = GridSearchCV(pipeline, {"compactgpregressor__degree": [0, 1]}, cv=2)
    search.fit(frame, X @ SLOPES)
    seen, variances = [0, 3, 4], np.array([1e-3, 4e-3, 2e-3])
    bounds = {"c": stats.norm(0.4, 0.05), "a": stats.uniform(-1, 3), "b": 0.55}
    found = calibrate(
        search, OBSERVED[seen], variances, bounds, discrepancy=2e-3, outputs=seen, random_state=0
    )
    slopes = SLOPES[[0, 2]][:, seen]
    gain, rest = slopes / (variances + 2e-3), (OBSERVED - 0.55 * SLOPES[1])[seen]
    precision, pull = gain @ slopes.T + np.diag([0, 400]), gain @ rest + [0, 400 * 0.4]
    check_normal(found.draws[:, [0, 2]], found.ess, precision, pull)
    assert (found.draws[:, 1] == 0.55).all()
    assert found.feature_names[found.free].tolist() == ["a", "c"]
    exported = to_arviz(found).posterior
    assert list(exported.data_vars) == ["a", "c"]
    assert_array_equal(exported["c"], found.chains[..., 2])


def dense_covariances(model, points, noise):
    """For the implausibility of five outputs, as the manual gives them."""
    mean, std = model.predict(points, return_std=True)
    t_region, normal_region = 5 * stats.f.ppf(0.95, 5, 4), stats.chi2.ppf(0.95, 5)
    allowance = t_region / normal_region * (stats.norm.ppf(0.975) / stats.t.ppf(0.975, 4)) ** 2
    correlation = 0.8 * model.output_correlation() + 0.2 * np.eye(5)
    return mean, allowance * correlation * std[:, None] * std[:, :, None] + noise


@pytest.mark.parametrize("t", [2, 5])
def test_the_emulators_correlated_error_counts(vague, t):
    """Against quadrature: with its own stds, or with a multiple of the usual ones."""
    grid, observed = np.linspace(0, 1, 1001), curves(TRUTH[None])[0, :t]
    found = calibrate(vague, observed, 1e-4, [0.45, (0, 1), 0.5], outputs=range(t), random_state=0)
    mean, std = vague.predict(np.column_stack([0.45 + 0 * grid, grid, 0.5 + 0 * grid]), True)
    std, multiples = std[:, :t], [1.0]
    if t > 2:
        std = found.predict.residuals.errors.std + 0 * std
        multiples = stats.pareto.ppf((np.arange(400) + 0.5) / 400, 2, scale=2.5)
    across = 0.8 * vague.output_correlation()[:t, :t] + 0.2 * np.eye(t)
    gaps, density = (observed - mean[:, :t])[..., None], 0
    for tau in multiples:
        covariance = tau**2 * across * std[:, None] * std[:, :, None] + 1e-4 * np.eye(t)
        squares = np.sum(gaps * np.linalg.solve(covariance, gaps), axis=(1, 2))
        density += np.exp(-(squares + np.linalg.slogdet(covariance)[1]) / 2)
    uniform = np.interp(found.draws[:, 1], grid, (np.cumsum(density) - density / 2) / density.sum())
    assert stats.kstest(uniform, "uniform").statistic < 2 * np.sqrt(1 / found.ess[1] + 1 / 4000)
    squares = vague.predict(found.draws, return_std=True)[1][:, :t] ** 2
    error = squares.std(axis=0) / np.sqrt(256)  # it is a mean over so many draws
    assert (np.abs(found.emulator_std**2 - squares.mean(axis=0)) < 4 * error).all()


def test_narrow_modes_get_their_shares():
    x = np.linspace(-1, 1, 9)[:, None]
    model = emulator(degree=2).fit(x, x[:, 0] ** 2)
    found = calibrate(model, 0.25, 1e-8, [stats.triang(1, -1, 2)], random_state=0)
    assert_allclose(np.abs(found.draws), 0.5, atol=1e-3)
    assert np.mean(found.draws > 0) == pytest.approx(0.75, abs=0.04)


def test_it_repeats_and_warns(linear):
    sphere = emulator(degree=2).fit(X, np.sum((X - 0.5) ** 2, axis=1))

    def short():
        return calibrate(sphere, 0.2, 1e-4, BOX, n_draws=7, max_steps=10, random_state=0)

    with pytest.warns(ConvergenceWarning, match="Raise max_steps") as caught:
        first, second = short(), short()
    assert caught[0].filename == __file__
    assert not first.converged
    assert first.draws.shape == (7, 3)
    assert_array_equal(first.draws, second.draws)
    with pytest.warns(UserWarning, match="No input explains"):
        calibrate(linear, OBSERVED + np.eye(5)[0], NOISE, [(0, 1), 0.5, 0.5], random_state=0)
    with pytest.warns(UserWarning, match="All 25 candidates are ruled out"):
        wave = history_match(linear, OBSERVED + 9, NOISE, X)
    with pytest.warns(UserWarning, match="All 25 candidates are ruled out"):
        history_match(linear, OBSERVED, 1.0, X, previous=wave)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"observed": OBSERVED[:4]}, "list them in outputs"),
        ({"observed": OBSERVED * [1, np.nan, 1, 1, 1]}, "position 1"),
        ({"noise": -1}, "non-negative"),
        ({"noise": np.ones(4)}, "5 variances"),
        ({"discrepancy": 2 - np.eye(5)}, "discrepancy is not a covariance"),
        ({"noise": np.triu(NOISE)}, "symmetric"),
        ({"outputs": [5]}, "from 0 to 4"),
        ({"bounds": BOX[:2]}, "an entry for each"),
        ({"bounds": {"x0": 1}}, "the keys"),
        ({"bounds": [(0, 1), (1, 0), (0, 1)]}, "'x1'"),
        ({"bounds": [(0, np.inf), 1, 1]}, "'x0'"),
        ({"bounds": [stats.norm(0, -1), 1, 1]}, "'x0'"),
        ({"bounds": [1, 1, (2, 2)]}, "every input fixed"),
        ({"n_draws": 0}, "n_draws"),
    ],
)
def test_bad_arguments_are_explained(linear, bad, message):
    with pytest.raises(ValueError, match=message):
        calibrate(linear, **{"observed": OBSERVED, "noise": NOISE, "bounds": BOX} | bad)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_the_low_rank_misfit_is_the_dense_one(noise):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(80, 6))
    loadings *= np.sqrt(0.99) / np.linalg.norm(loadings, axis=1, keepdims=True)
    correlation = loadings @ loadings.T + 0.01 * np.eye(80)
    variances, gaps, std = noise * rng.random(80), rng.normal(size=(7, 80)), rng.random((7, 80))
    misfit = Misfit(correlation, variances)
    assert misfit._loadings.shape == (80, 6)
    full = correlation * std[:, None] * std[:, :, None] + np.diag(variances)
    squares = np.sum(gaps * np.linalg.solve(full, gaps[:, :, None])[:, :, 0], axis=1)
    assert_allclose(misfit(gaps, std), squares, rtol=1e-6)


def test_deviates_are_distances_for_one_output_and_rise_for_many():
    distances = np.array([0, 0.1, 3, 30, 50, 1e4, 1e100])
    assert_allclose(as_deviates(distances**2, 1), distances, rtol=1e-6, atol=1e-12)
    squares = np.array([3000.0, 5000, 1e6])
    k = np.arange(500)[:, None]  # an even chi-square's tail is a Poisson sum
    tails = special.logsumexp(stats.poisson.logpmf(k, squares / 2), axis=0)
    assert_allclose(stats.norm.logsf(as_deviates(squares, 1000)) + np.log(2), tails, rtol=1e-6)


def test_implausibilities_are_the_dense_ones(vague):
    points, observed = design(40, 3, seed=4), curves(TRUTH[None])[0]
    mean, covariances = dense_covariances(vague, points, 30 * NOISE + 0.01 * np.eye(5))
    gaps = observed - mean
    squares = np.sum(gaps * np.linalg.solve(covariances, gaps[:, :, None])[:, :, 0], axis=1)
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    dof = 25 / np.sum((covariances / sds[:, None] / sds[:, :, None]) ** 2, axis=(1, 2))
    tails = stats.chi2.sf([squares, dof * np.mean((gaps / sds) ** 2, axis=1)], [0 * dof + 5, dof])
    assert 0 < np.mean(tails[0] < tails[1]) < 1
    std = vague.predict(points, return_std=True)[1]
    distances = np.sort(np.abs(gaps) / np.sqrt(std**2 + 30 * NOISE[0, 0] + 0.01))
    expected = {None: stats.norm.isf(tails.min(axis=0) / 2), 1: distances[:, -1]}
    for rank, scores in (expected | {2: distances[:, -2]}).items():
        found = history_match(
            vague, observed, 30 * NOISE, points, discrepancy=0.01, rank=rank, threshold=2
        )
        assert_allclose(found.implausibility, scores, rtol=1e-6)
        assert_array_equal(found.plausible, scores <= 2)
        assert 0 < found.share == np.mean(scores <= 2) < 1


def test_waves_combine_on_candidates_with_gaps(linear):
    points = design(20, 3, seed=4)
    points[0, 1] = np.nan
    first = history_match(linear, OBSERVED, 10.0, points)
    assert history_match(linear, OBSERVED, 10.0, points, previous=first).share == first.share > 0


def test_waves_combine(linear):
    points = design(2000, 3, seed=4)

    def wave(k, previous=None, candidates=points, **options):
        return history_match(
            linear, OBSERVED[k], 0.003, candidates, outputs=[k], previous=previous, **options
        )

    first, alone = wave(0), wave(1)
    both, kept = wave(1, first), first.plausible
    assert_array_equal(both.plausible, kept & alone.plausible)
    assert both.shares.tolist() == [first.share, both.plausible.mean()]
    assert 0 < both.share < min(first.share, alone.share)
    worst = np.maximum(first.implausibility, alone.implausibility)
    assert_allclose(both.implausibility, np.where(kept, worst, first.implausibility))
    with pytest.raises(ValueError, match="very same candidates"):
        wave(1, first, points[::-1])
    with pytest.raises(ValueError, match="rank=2 is more"):
        wave(1, rank=2)


def test_memory_does_not_grow_with_candidates_times_outputs(monkeypatch):
    monkeypatch.setattr(calibration, "_NUMBERS_PER_CHUNK", 2**15)
    slopes, points = np.tile(SLOPES, 20), design(20_000, 3, seed=4)
    model = emulator().fit(X, X @ slopes)
    history_match(model, TRUTH @ slopes, 1.0, points[:9], rank=1)
    tracemalloc.start()
    found = history_match(model, TRUTH @ slopes, 0.01, points, rank=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 100 / 2
    assert_allclose(found.implausibility, np.abs((points - TRUTH) @ SLOPES).max(axis=1) / 0.1)


def test_the_corner_plot(posterior):
    grid = plots.CalibrationDisplay.from_result(posterior, truth=[0.45, 0.55, 0.9]).axes_
    assert (grid[2, 1].get_xlabel(), grid[1, 0].get_ylabel()) == ("x1", "x1")
    assert not grid[0, 1].get_visible()
    assert grid[2, 0].get_ylim()[1] > 0.9
    for region, mass in zip(grid[2, 0].collections, (0.95, 0.68), strict=True):
        inside = region.get_paths()[0].contains_points(posterior.draws[:, [0, 2]])
        assert inside.mean() == pytest.approx(mass, abs=0.05)
    with pytest.raises(ValueError, match="truth must hold 3"):
        plots.CalibrationDisplay.from_result(posterior, truth=[1])


def test_the_history_display(linear):
    points = np.column_stack([design(4000, 2, seed=4), np.full(4000, 0.5)])
    display = plots.HistoryMatchDisplay.from_estimator(linear, OBSERVED, 0.01, points)
    found, grid = display.result, display.axes_
    assert grid.shape == (2, 2)
    in_cell = (np.floor(points[:, :2] * 10) == [3, 5]).all(axis=1)
    assert grid[1, 0].collections[0].get_array()[5, 3] == found.implausibility[in_cell].min()
    assert grid[0, 1].collections[0].get_array()[3, 5] == found.plausible[in_cell].mean()
    plt.close("all")


def spectra(A):
    return np.sin(4 * A[:, :1] + 3 * np.linspace(0, 1, 80) * A[:, 1:2]) * (1 + A[:, 2:] ** 2)


def test_many_outputs_do_not_draw_the_posterior_to_the_runs():
    """The second input does nothing, but the emulator's std varies along it."""
    runs = np.array([(a, b) for a in np.linspace(0, 1, 9) for b in (0, 0.1, 1)])
    outputs = spectra(np.column_stack([runs[:, 0], np.ones((27, 2))]))
    model = emulator(ranges=[0.8, 2]).fit(runs, outputs)
    observed = spectra(np.array([[0.51, 1, 1]]))
    found = calibrate(model, observed, 1e-8, [0.51, (0, 1)], random_state=0)
    assert np.mean((found.draws[:, 1] > 0.2) & (found.draws[:, 1] < 0.9)) == pytest.approx(
        0.7, abs=0.1
    )


def test_the_truth_survives_where_the_emulators_error_is_all_there_is():
    runs, points = design(40, 3), design(60, 3, seed=8)
    model = default_fit(runs, spectra(runs), inference="map")
    waves = [history_match(model, y, 0, points, threshold=1e9) for y in spectra(points)]
    kept = np.array([wave.implausibility <= 3 for wave in waves])
    assert np.diagonal(kept).mean() >= 0.9
    assert kept.mean() < 0.1


@pytest.mark.parametrize(
    ("truth", "where"),
    [((0.5, 0.5), None), ((1.4, 1.4), "past their span"), ((0.8, 0.2), "combin")],
)
def test_draws_that_leave_the_runs_are_reported(truth, where):
    """The runs lie in a band along the diagonal."""
    along, across = design(60, 2).T
    X = np.column_stack([along, along + 0.2 * (across - 0.5)])
    model = default_fit(X, X @ [[1, 1], [1, -1]], inference="map")
    observed = np.array(truth) @ [[1, 1], [1, -1]]
    with pytest.warns(UserWarning, match=where) if where else nullcontext():
        calibrate(model, observed, 0.01**2, [(0, 2)] * 2, n_draws=300, random_state=0)
