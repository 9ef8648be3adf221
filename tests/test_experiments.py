"""`calibrate` with controls, replicates, a learned noise and a discrepancy."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax
from sklearn.gaussian_process.kernels import Matern

from sklearn_csgp import plots
from sklearn_csgp._calibration.controls import Controls
from sklearn_csgp._calibration.experiments import Experiments
from sklearn_csgp._calibration.posterior import Posterior
from sklearn_csgp._calibration.prior import InputPrior
from sklearn_csgp._calibration.quantities import Quantities
from sklearn_csgp._inspection.input_table import InputTable
from sklearn_csgp.calibration import calibrate

from .oracle import default_fit, design, paper_model

X = pd.DataFrame(2 * design(40, 2) - 0.5, columns=["load", "theta"])
LOADS, TIMES, BOUNDS = np.linspace(0, 1, 6), np.linspace(0, 1, 8), {"theta": (-0.5, 1.5)}
NOISE = np.random.default_rng(0).normal(size=(18, 40))


def line(load, theta):
    return 1 + load + theta * (1 + 2 * load)


def heating(load, theta, times=TIMES):
    return np.outer(1 + load, 1 - np.exp(-3 * times)) + np.outer(theta * (1 + load), times)


def exact(y):
    return paper_model(inference="fixed", ranges=0.8).fit(X, y)


@pytest.fixture(scope="module")
def linear():
    yield exact(line(X.load, X.theta))
    plt.close("all")


@pytest.fixture(scope="module")
def curves():
    return exact(pd.DataFrame(heating(X.load, X.theta), columns=TIMES))


def check_law(found, mean, sd):
    error = 4 * np.sqrt(1 / np.nanmin(found.ess) + 1 / len(found.draws))
    assert found.draws[:, 1].mean() == pytest.approx(mean, abs=error * sd)
    assert found.draws[:, 1].std() == pytest.approx(sd, rel=error)


def test_replicates_gaps_and_a_given_discrepancy_have_the_closed_form(linear):
    loads, variances = LOADS.repeat(3), np.linspace(0.01, 0.05, 18)
    observed = line(loads, 0.4) + np.sqrt(variances) * NOISE[:, 0]
    observed[[1, 15, 16, 17]] = np.nan
    found = calibrate(
        linear,
        observed,
        variances,
        BOUNDS,
        controls={"load": loads},
        discrepancy=0.02,
        random_state=0,
    )
    x, y, v = (one[~np.isnan(observed)] for one in (loads, observed, variances))
    inverse, slopes = np.linalg.inv(np.diag(v) + 0.02 * (x == x[:, None])), 1 + 2 * x
    precision = slopes @ inverse @ slopes
    check_law(found, slopes @ inverse @ (y - line(x, 0)) / precision, precision**-0.5)
    assert np.isnan(found.draws[:, 0]).all()
    assert found.free.tolist() == [False, True]


def test_a_gaussian_process_has_the_closed_form_averaged_over_its_parameters(linear):
    """Given the discrepancy's size and range, the input and reality are jointly normal."""
    observed, new = line(LOADS, 0.4) + 0.2 * np.sin(4 * LOADS) + 0.03 * NOISE[:6, 0], [0.3, 1.3]
    options = {"controls": {"load": LOADS}, "discrepancy": "gp", "random_state": 0}
    found = calibrate(linear, observed, 0.03**2, {"theta": stats.norm(0.5, 0.25)}, **options)
    spread, levels = found.predict.residuals.spreads[0], (np.arange(80) + 0.5) / 80
    x, logs, means, variances = np.append(LOADS, new), [], [], []
    loadings = np.append(1 + 2 * x, 1)  # on the input: of the data, of reality, and of itself
    for length in stats.lognorm.ppf(levels[1::2] - 1 / 160, 0.7, scale=0.8):
        correlation = np.pad(Matern(length, nu=2.5)(x[:, None]), (0, 1))
        for size in stats.halfcauchy.ppf(levels, scale=spread / 2):
            joint = size**2 * correlation + 0.25**2 * np.outer(loadings, loadings)
            of_data, gaps = joint[:6, :6] + 0.03**2 * np.eye(6), observed - line(LOADS, 0.5)
            gain = np.linalg.solve(of_data, joint[:6, 6:]).T
            logs.append(
                -(gaps @ np.linalg.solve(of_data, gaps) + np.linalg.slogdet(of_data)[1]) / 2
            )
            means.append(np.append(line(np.array(new), 0.5), 0.5) + gain @ gaps)
            variances.append(np.diagonal(joint[6:, 6:] - gain @ joint[:6, 6:]))
    mean = softmax(logs) @ means
    sd = np.sqrt(softmax(logs) @ (variances + (means - mean) ** 2))
    check_law(found, mean[2], sd[2])
    reality, std = pickle.loads(pickle.dumps(found)).predict({"load": new}, return_std=True)
    assert np.all(np.abs(reality - mean[:2]) < 0.15 * sd[:2])
    assert_allclose(std, sd[:2], rtol=0.15)
    parts = [found.predict(new, part=part) for part in ("simulator", "discrepancy")]
    assert_allclose(np.sum(parts, axis=0), reality)
    corner = plots.CalibrationDisplay.from_result(found, truth={"theta": 0.4}).axes_
    assert corner.item().lines[0].get_xdata()[0] == 0.4
    left, right = plots.DiscrepancyDisplay.from_result(found).axes_
    assert_allclose(left.lines[0].get_xydata(), np.column_stack([LOADS, observed]))
    assert_allclose(right.lines[0].get_ydata(), observed - found.predict(LOADS, part="simulator"))


def likelihood_and_dense(times, observed, loads, noise):
    """At some draws of all the parameters, for a vague emulator and a Gaussian process."""
    runs = X[:14]
    y = np.sin(2 * heating(runs.load, runs.theta, times))
    model = paper_model(inference="fixed", ranges=0.8, degree=0).fit(runs, y)
    inputs, rng = InputTable.of(model), np.random.default_rng(0)
    controls = Controls.of({"load": loads}, inputs)
    experiments = Experiments.of(model, controls, observed, noise, "gp", None)
    prior = InputPrior(BOUNDS, None, inputs, controls.places)
    posterior = Posterior(inputs, prior, experiments, times, True, rng)
    values = posterior.prior.values(
        posterior.prior.coordinates(rng.uniform(0.3, 0.7, (6, len(posterior.prior))))
    )
    of_rows, is_there, out = controls.settings[1], ~np.isnan(observed).ravel(), []
    pattern, sites = posterior.residuals.errors, np.unique(loads)
    for theta, tau, *sd, size, along_loads, along_times in values:
        mean, std = model.predict(pd.DataFrame({"load": sites, "theta": theta})), pattern.std
        across = tau**2 * (0.8 * model.output_correlation() + 0.2 * np.eye(len(times)))
        covariance = np.kron(pattern.of_settings[np.ix_(of_rows, of_rows)], across)
        covariance *= np.outer(std[of_rows], std[of_rows])
        smooth = (
            Matern(along_loads, nu=2.5)(loads[:, None]),
            Matern(along_times, nu=2.5)(times[:, None]),
        )
        covariance += size**2 * np.kron(*smooth)
        own = sd[0] ** 2 * np.eye(len(times)) if sd else noise
        covariance = (covariance + np.kron(np.eye(len(loads)), own))[np.ix_(is_there, is_there)]
        out.append(
            stats.multivariate_normal.logpdf(
                (observed - mean[of_rows]).ravel()[is_there], cov=covariance
            )
        )
    return posterior.log_likelihood(values), np.array(out)


@pytest.mark.parametrize(
    "noise", ["auto", 0.01 * 0.6 ** np.abs(np.arange(8) - np.arange(8)[:, None])]
)
def test_the_likelihood_is_the_stated_formula(noise):
    """But for a constant, and for interpolating the correlation along the curve."""
    loads = LOADS[[0, 2, 2, 5, 5, 5]]
    observed = np.sin(2 * heating(loads, 0.4)) + 0.1 * NOISE[:6, :8]
    observed[NOISE[6:12, :8] > 0.8] = np.nan
    found, dense = likelihood_and_dense(TIMES, observed, loads, noise)
    assert np.ptp(dense) > 5
    assert np.ptp(found - dense) < 0.1


def test_a_long_curve_loses_little_by_its_rotation():
    times = np.linspace(0, 1, 40)
    observed = np.sin(2 * heating(LOADS, 0.4, times)) + 0.05 * NOISE[:6]
    found, dense = likelihood_and_dense(times, observed, LOADS, 0.05**2 * np.eye(40))
    assert np.ptp(found - dense) < 0.05 * np.ptp(dense)


def test_a_biased_simulator_warns_and_a_discrepancy_mends_it(curves):
    def reality(loads):
        return heating(loads, 0.5) + 0.15 * np.sin(3 * loads[:, None] + 3 * TIMES - 1.5)

    observed, options = reality(LOADS) + 0.01 * NOISE[:6, :8], {"random_state": 0}
    options["controls"] = pd.DataFrame({"load": LOADS})
    with pytest.warns(UserWarning, match="residuals show a pattern"):
        calibrate(curves, observed, "auto", BOUNDS, **options)
    found = calibrate(curves, observed, "auto", BOUNDS, discrepancy="gp", **options)
    assert np.quantile(found.draws[:, 1], 0.05) < 0.5 < np.quantile(found.draws[:, 1], 0.95)
    assert_allclose(found.noise_std, 0.01, rtol=0.3)
    mean, std = found.predict({"load": [0.1, 0.7]}, return_std=True)
    assert np.all(np.abs(mean - reality(np.array([0.1, 0.7]))) < 3.5 * std)
    assert std.max() < 0.015
    with pytest.warns(UserWarning, match="controls lie outside the region"):
        found.predict({"load": 5})
    left = plots.DiscrepancyDisplay.from_result(found).axes_[0]
    assert_allclose(left.lines[0].get_xydata(), np.column_stack([TIMES, observed[0]]))


@pytest.mark.parametrize("noise", ["auto", stats.lognorm(1, scale=0.01), 0.02**2])
def test_a_right_simulator_draws_no_warning(curves, noise):
    observed = heating(LOADS.repeat(3), 0.5) + 0.02 * NOISE[:, :8]
    controls = np.column_stack([LOADS.repeat(3), np.full(18, np.nan)])
    found = calibrate(curves, observed, noise, [None, (0, 1)], controls=controls, random_state=0)
    slopes = (heating(LOADS.repeat(3), 1) - heating(LOADS.repeat(3), 0)).ravel()
    estimate = 0.5 + 0.02 * slopes @ NOISE[:, :8].ravel() / (slopes @ slopes)
    check_law(found, estimate, found.noise_std[0] / np.linalg.norm(slopes))
    assert found.noise_std[0] == pytest.approx(0.02, rel=0.15)


def test_replicates_that_belie_the_noise_are_reported(linear):
    observed = line(0.5, 0.4) + 0.1 * NOISE[:, 0]
    with pytest.warns(UserWarning, match="replicates scatter"):
        calibrate(linear, observed, 0.01**2, [0.5, (0, 1)], n_draws=100, random_state=0)


@pytest.mark.parametrize("is_joint", [False, True])
def test_a_joint_prior(is_joint):
    model, covariance = exact(X.load), 0.04 * np.array([[1, 0.8], [0.8, 1]])
    prior = {"bounds": [stats.norm(0.5, 0.2)] * 2, "correlation": 0.8}
    if is_joint:
        prior = {"bounds": stats.multivariate_normal([0.5, 0.5], covariance)}
    found = calibrate(model, 0.7, 0.01, random_state=0, **prior)
    check_law(found, 0.5 + 0.032 / 0.05 * 0.2, np.sqrt(0.04 - 0.032**2 / 0.05))


def test_a_category_may_be_a_control():
    runs = X.assign(load=np.resize(["tin", "zinc"], 40))
    model = default_fit(runs, X.theta + (runs.load == "zinc"), inference="map")
    options = {"controls": {"load": ["zinc", "tin"]}, "discrepancy": "gp", "random_state": 0}
    found = calibrate(model, [1.5, 0.4], 0.01**2, BOUNDS, **options)
    assert_allclose(found.predict({"load": ["tin", "zinc"]}), [0.4, 1.5], atol=0.01)
    ticks = plots.DiscrepancyDisplay.from_result(found).axes_[0].get_xticklabels()
    assert [one.get_text() for one in ticks] == ["zinc", "tin"]


def test_curves_are_told_from_separate_quantities():
    y = heating(X.load, X.theta)
    model = exact(np.column_stack([y, 1000 * y[:, 1:5], X.load, X.theta]))
    assert Quantities.of(model, np.arange(14), None).labels.tolist() == [0] * 8 + [1] * 4 + [2, 3]
    named = exact(pd.DataFrame(y[:, 1:5], columns=["pressure", "heat", "flow", "strain"]))
    assert not Quantities.of(named, np.arange(4), None).has_curves
    alike = exact(y[:, 1:4])
    assert not Quantities.of(alike, np.arange(3), None).has_curves
    assert Quantities.of(alike, np.arange(3), [1, 2, 4]).has_curves


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"controls": {"heat": LOADS}}, "which of the 2 inputs"),
        ({"controls": {"load": LOADS[:4]}}, "each of the 4 rows of controls"),
        ({"controls": {"load": LOADS * [1, np.nan, 1, 1, 1, 1]}}, "'load' in row 1"),
        ({"controls": {"load": LOADS, "theta": 0.5}}, "leave at least one"),
        ({"controls": LOADS[:, None]}, "NaN in those"),
        ({"observed": np.full(6, np.nan)}, "nothing but NaN"),
        ({"observed": pd.Series(LOADS), "noise": pd.Series(LOADS)[::-1]}, "different orders"),
        ({"noise": {"y0": "auto"}}, "needs a variance for each output"),
        ({"noise": "learn"}, 'noise must be "auto"'),
        ({"noise": stats.norm(0, 1)}, "cannot be negative"),
        ({"discrepancy": "GP"}, 'discrepancy must be "gp"'),
        ({"positions": [1, 2]}, "positions must be"),
        ({"controls": {"load": np.arange(2000.0)}, "observed": np.ones(2000)}, "distinct settings"),
    ],
)
def test_bad_experiments_are_explained(linear, bad, message):
    usual = {"observed": LOADS, "noise": 0.01, "bounds": BOUNDS, "controls": {"load": LOADS}}
    with pytest.raises(ValueError, match=message):
        calibrate(linear, **usual | bad)
