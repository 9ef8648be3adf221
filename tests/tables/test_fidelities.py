"""Cheap and costly versions of one simulator."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import helmert
from scipy.stats import multivariate_normal
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._emulator import cells
from sklearn_csgp.design import select_next_fidelities, select_next_runs
from sklearn_csgp.inspection import summary
from sklearn_csgp.kernels import Matern
from sklearn_csgp.metrics import coverage_scorer, crps

from ..oracle import DenseGP, check_predictions, correlation, design

T = design(200, 2, seed=9)


def cheap(X):
    return np.sin(7 * X[:, 0]) * np.cos(4 * X[:, 1])


def costly(X):
    return 3 - 2 * cheap(X) + X[:, 0] + 0.3 * X[:, 1] ** 2


def stacked(*levels):
    """From a function and a number of runs for each level. No design holds another."""
    designs = [design(n, 2, seed) for seed, (_, n) in enumerate(levels)]
    y = np.concatenate([f(X) for (f, _), X in zip(levels, designs, strict=True)])
    return np.vstack(designs), y, np.repeat(np.arange(len(levels)), [n for _, n in levels])


X, Y, LEVELS = stacked((cheap, 40), (costly, 10))


def fit(X=X, y=Y, levels=LEVELS, **settings):
    model = CompactGPRegressor(**{"inference": "map", "random_state": 0} | settings)
    return model.fit(X, y, fidelity=levels)


def fixed_fit(*data, **settings):
    given = {"kernel": Matern(), "ranges": 0.6, "nugget": 1e-4, "degree": 0}
    return fit(*data, inference="fixed", **given | settings)


@pytest.fixture(scope="module")
def model():
    return fit(inference="mcmc")


@pytest.mark.parametrize("level", [0, 1])
def test_every_method_tells_the_same_story(model, level):
    points, how = T[:7], {"fidelity": level}
    mean, std = model.predict(points, return_std=True, **how)
    covariance = model.predict(points, return_cov=True, **how)[1]
    assert_allclose(np.diag(covariance), std**2, rtol=1e-3)
    draws = model.sample_y(points, 20_000, random_state=0, **how)
    standard = (draws.T - mean) / std
    assert_allclose(standard.T @ standard / 20_000, covariance / np.outer(std, std), atol=0.04)
    ends = model.predict_interval(points, 0.9, **how)
    assert_allclose(np.mean((draws > ends[:, :1]) & (draws < ends[:, 1:]), axis=1), 0.9, atol=0.03)
    above, below = (model.predict(np.add(points, [h, 0]), True, **how) for h in (1e-3, -1e-3))
    for of, rise in zip(("mean", "std"), np.subtract(above, below), strict=True):
        found = model.predict_gradient(points, of=of, **how)[:, 0]
        assert_allclose(found, rise / 2e-3, atol=0.02 * np.abs(rise / 2e-3).max())


def test_the_likelihood_is_the_joint_one_at_its_best_variance():
    model, ones = fixed_fit(), lambda A: np.ones((len(A), 1))
    rho, sd = (
        getattr(model._fitted.emulator, k).item() for k in ("coefficients", "coefficient_sds")
    )
    low = DenseGP(Matern(), X[:40], Y[:40], 0.6, 1e-4, ones)
    mean, covariance = low.predict(X[40:], False)
    inherited = rho**2 * covariance + sd**2 * np.outer(mean, mean)
    own, rest = correlation(Matern(), X[40:], X[40:], 0.6) + 1e-4 * np.eye(10), Y[40:] - rho * mean
    contrasts = helmert(10)

    def density(log_variance):
        matrix = contrasts @ (np.exp(log_variance) * own + inherited) @ contrasts.T
        return multivariate_normal(cov=matrix).logpdf(contrasts @ rest)

    # The package drops the constants, which are those of the largest density of 9 contrasts.
    constant = 9 / 2 * (np.log(2 * np.pi) + 1 - np.log(9)) - np.log(10) / 2
    best = max(map(density, np.linspace(-8, 4, 600))) + constant
    assert model.log_marginal_likelihood() == pytest.approx(low.log_likelihood + best, abs=0.01)


@pytest.mark.parametrize("n_cheap", [16, 40])
def test_an_exact_costly_run_leaves_no_doubt(n_cheap):
    A, y, levels = stacked((cheap, n_cheap), (costly, 16))
    mean, std = fit(A, y, levels, nugget=0).predict(A[n_cheap:], True, include_noise=False)
    assert_allclose(mean, y[n_cheap:], atol=1e-4)
    assert std.max() < 1e-3


@pytest.mark.parametrize("n_costly", [2, 3])
def test_two_or_three_costly_runs_correct_a_similar_simulator(n_costly):
    def better(A):
        return 1.1 * cheap(A) + 0.3 + 0.05 * A[:, 0]

    A = np.vstack([X[:40], T[-n_costly:]])
    y, levels = np.append(cheap(A[:40]), better(A[40:])), np.arange(len(A)) >= 40
    model = fit(A, np.column_stack([y, y**3]), levels)
    mean, std = (one[:, 0] for one in model.predict(T, return_std=True))
    assert np.std(mean - better(T)) < 0.06
    assert np.mean(np.abs(mean - better(T)) < 1.96 * std) > 0.9
    assert np.median(std) < 0.3
    assert np.isfinite(model.loo_predict(return_std=True)).all()
    assert np.isfinite(model.sample_y(T[:3], 2)).all()
    assert "times 0, plus this" in summary(model)
    model.update(T[:3], np.column_stack([better(T[:3]), better(T[:3]) ** 3]), fidelity=1)
    assert np.median(model.predict(T, return_std=True)[1][:, 0]) < np.median(std)


def test_many_costly_runs_are_taken_in_cells(monkeypatch):
    A, y, levels = stacked((cheap, 30), (lambda A: costly(A) + np.sin(9 * A[:, 0] * A[:, 1]), 160))
    truth, scores = costly(T) + np.sin(9 * T[:, 0] * T[:, 1]), []
    monkeypatch.setattr(cells, "_GROWTH", 1)
    for most in (500, 50):
        monkeypatch.setattr(cells, "_MOST_RUNS", most)
        model = fit(A, y, levels)
        scores.append(crps(truth, *model.predict(T, return_std=True)))
    assert len(model._fitted.cokriging.cells) == 4
    assert scores[1] < 3 * scores[0]
    check_predictions(model, T, truth, rmse=0.03)
    assert model.predict(A[30:], return_std=True)[1].max() < 0.01
    assert_allclose(model.predict(T[::-1]), model.predict(T)[::-1], atol=1e-6)


def test_hundreds_of_costly_runs_share_a_cell_and_cells_that_fail_are_reported(monkeypatch):
    """The levels differ by a plane, so the costly process describes the cheap one's errors."""

    def chirp(A):
        x, z = A.T
        return np.sin(5 * x) + z**2 + x**4 * np.sin(40 * x**2) * np.cos(25 * z) / 2

    def refined(A):
        return 1.5 * chirp(A) + 0.3 * A[:, 1]

    A, levels = np.random.default_rng(0).random((460, 2)), np.repeat([0, 1], [300, 160])
    data = A, np.where(levels, refined(A), chirp(A)), levels
    given = {"inference": "fixed", "kernel": Matern(np.inf), "ranges": 0.1, "nugget": 1e-6}
    given |= {"degree": 0, "heteroscedastic": True, "robust": False}
    monkeypatch.setattr(cells, "_MOST_RUNS", 40)  # a quarter of the runs, as 500 is of 2,000
    whole = fit(*data, **given)
    assert len(whole._fitted.cokriging.cells) == 1
    monkeypatch.setattr(cells, "_MOST_RUNS", 30)
    with pytest.warns(UserWarning, match="highest fidelity's own runs"):
        divided = fit(*data, **given)
    assert coverage_scorer(divided, T, refined(T)) < 0.5 < coverage_scorer(whole, T, refined(T))


def test_a_small_top_level_does_not_enlarge_the_cells_of_a_large_middle_one(monkeypatch):
    monkeypatch.setattr(cells, "_MOST_RUNS", 30)
    data = stacked((cheap, 40), (costly, 130), (lambda A: costly(A) + A[:, 1], 10))
    divided = fixed_fit(*data)._fitted.cokriging.cells
    assert max(len(divided.cell(k).points) for k in range(len(divided))) <= 30


def test_a_few_costly_runs_suffice(model):
    assert model.fidelities_.coefficients.item() == pytest.approx(-2, abs=0.1)
    assert np.std(model.predict(T) - costly(T)) < 0.08
    check_predictions(model, T, cheap(T), 0.03, fidelity=0)
    assert "times 0, plus this" in summary(model)


def test_the_intervals_cover_over_several_designs(model):
    """Ten runs fix the size of the errors too roughly to judge one design alone."""
    coverages = [coverage_scorer(model, T, costly(T))]
    for n in range(11, 15):
        coverages.append(coverage_scorer(fit(*stacked((cheap, 3 * n), (costly, n))), T, costly(T)))
    assert np.mean(coverages) > 0.85


def test_each_row_may_have_its_own_level(model):
    levels = np.arange(len(T)) % 2
    expected = np.where(levels, model.predict(T), model.predict(T, fidelity=0))
    assert_allclose(model.predict(T, return_std=True, fidelity=levels)[0], expected)
    assert model.score(X, Y, fidelity=LEVELS) > 0.999 > 0 > model.score(X, Y)
    assert_allclose(model.fitted_values(), Y, atol=0.02)
    mean, std = model.loo_predict(return_std=True)
    assert 1e-3 < np.std(mean - Y) < 0.15
    assert np.mean(np.abs(mean - Y) < 3 * std) > 0.9


def test_the_interval_holds_the_error_of_a_poor_cheap_emulator():
    A = design(14, 2)
    data = np.vstack([A, A[:9]]), np.append(cheap(A), 2 * cheap(A[:9])), np.repeat([0, 1], [14, 9])
    model = fit(*data)
    low, high = (model.predict(T, True, include_noise=False, fidelity=k)[1] for k in (0, 1))
    assert_allclose(high, 2 * low, rtol=0.01, atol=1e-4)


def test_three_levels_and_a_logarithm():
    def middle(X):
        return 0.5 * cheap(X) + X[:, 1]

    A, y, levels = stacked((cheap, 50), (middle, 14), (lambda X: middle(X) - X[:, 0], 7))
    model = fit(A, np.exp(y), np.array([0.1, 0.5, 2])[levels], target_transform="log")
    check_predictions(model, T, np.exp(middle(T) - T[:, 0]), 0.03)
    check_predictions(model, T, np.exp(middle(T)), 0.04, fidelity=0.5)
    step = [1e-5, 0]
    expected = (model.predict(T[:5] + step) - model.predict(T[:5] - step)) / 2e-5
    assert_allclose(model.predict_gradient(T[:5])[:, 0], expected, rtol=0.01, atol=0.01)
    plain = fixed_fit(A, y, levels).log_marginal_likelihood()
    logged = fixed_fit(A, np.exp(y), levels, target_transform="log").log_marginal_likelihood()
    assert logged == pytest.approx(plain - y.sum())


@pytest.mark.parametrize(
    "useless", [lambda X: np.sin(1e4 * X.sum(axis=1)), lambda X: np.cos(9 * X[:, 1] - 5 * X[:, 0])]
)
def test_a_useless_level_does_no_harm(useless):
    A, y, levels = stacked((useless, 40), (costly, 25))
    both, alone = fit(A, y, levels), fit(A[40:], y[40:], None)
    scores = [crps(costly(T), *one.predict(T, return_std=True)) for one in (both, alone)]
    assert scores[0] < 1.1 * scores[1]


def test_a_group_answers_for_its_outputs():
    model = fit(y=np.column_stack([Y, np.where(LEVELS, 5, Y), -Y]))
    for label, part in enumerate(pickle.loads(pickle.dumps(model)).estimators_):
        assert_allclose(part.predict(T), model.predict(T)[:, model.output_groups_ == label])
    assert len(model.estimators_) > 1
    assert model.output_correlation()[0, 2] < -0.9


def test_cheap_runs_that_are_added_reach_the_costly_level():
    edges = np.concatenate([X[:40].argmin(axis=0), X[:40].argmax(axis=0)])
    is_first = np.isin(range(50), edges) | (np.arange(50) > 15)
    model = fixed_fit(X[is_first], Y[is_first], LEVELS[is_first])
    before = np.std(model.predict(T) - costly(T))
    model.update(X[~is_first], Y[~is_first], fidelity=0)
    assert np.std(model.predict(T) - costly(T)) < 0.7 * before
    alone = [one.fidelities_.estimators[0].predict(T) for one in (model, fixed_fit())]
    assert_allclose(*alone, atol=1e-7)
    assert_allclose(model.predict(X[40:]), Y[40:], atol=0.005)
    model.update(T[:1], costly(T[:1]), fidelity=[1])
    assert_allclose(model.predict(T[:1]), costly(T[:1]), atol=0.005)


def test_the_next_level_follows_the_costs():
    model = fixed_fit()
    for costs, expected in (({0: 1, 1: 1e4}, 0), ({0: 1e4, 1: 1}, 1), ({0: 1}, 0)):
        found = select_next_fidelities(model, T, 3, costs)
        assert found.fidelity.tolist() == [expected] * 3
        assert len(set(found.rows)) == 3
    costly_only = select_next_fidelities(model, T, 3, {1: 5}).rows
    assert_allclose(costly_only, select_next_runs(model, T, 3, criterion="integrated_variance"))


def test_a_search_routes_the_levels_to_fit_and_score():
    with config_context(enable_metadata_routing=True):
        last = clone(fixed_fit()).set_fit_request(fidelity=True)
        last.set_score_request(fidelity=True)
        grid = {"compactgpregressor__ranges": [0.01, 0.6]}
        folds = list(StratifiedKFold(2).split(X, LEVELS))
        search = GridSearchCV(make_pipeline(StandardScaler(), last), grid, cv=folds)
        search.fit(X, Y, fidelity=LEVELS)
    assert search.best_score_ > 0.5  # scored at the highest level alone, it is below 0
    assert search.best_estimator_[-1].ranges == 0.6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict(T, fidelity=2), r"none of the levels .* \[0.0, 1.0\]"),
        (lambda m: m.update(T[:1], [0]), "the new rows need theirs"),
        (lambda m: m.sample_y(T[:2], fidelity=[0, 1]), "one fidelity for all"),
        (lambda m: m.fit(X, Y, fidelity=LEVELS[1:]), "one for each of the 50 rows"),
        (lambda m: m.fit(X, Y, fidelity=np.arange(50) > 48), "only 1 value.* at fidelity 1"),
        (lambda m: m.fit(X, Y, fidelity=X[:, 0]), "continuous.* make it an input"),
        (lambda m: m.fit(X, Y).predict(T, fidelity=0), "fitted without fidelity"),
        (lambda m: select_next_fidelities(m, T, 1, {0: 0}), r"costs\[0\] must be a positive"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(fixed_fit())


def test_outputs_that_the_cheap_simulator_gets_right_vouch_for_each_other():
    rows, is_costly = design(43, 2), np.arange(43) >= 40
    y = np.sin(4 * rows[:, :1] + np.arange(6)) + rows[:, 1:]
    y += 0.003 * np.cos(5 * rows[:, 1:] + np.arange(6)) * is_costly[:, None]
    model, points = CompactGPRegressor(inference="map", warp=False), design(50, 2, seed=1)
    alone, together = (
        model.fit(rows, own, fidelity=is_costly).predict(points, True)[1][:, 0].mean()
        for own in (y[:, :1], y)
    )
    assert 0.001 < together < 0.6 * alone
