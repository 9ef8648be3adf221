import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._design.criteria import log_improvement
from sklearn_csgp.design import select_next_runs

from .oracle import DenseGP, design, paper_model, problem


@pytest.mark.parametrize("nugget", [0, 0.3])
def test_picks_equal_refitting_after_each(nugget):
    (X, y), candidates, ranges = problem(25), design(200, 2, seed=9), np.array([0.4, 0.5])
    model = paper_model(inference="fixed", ranges=ranges, nugget=nugget).fit(X, y)
    expected = []
    for _ in range(8):
        runs = np.vstack([X, candidates[expected]])
        oracle = DenseGP(model.kernel_, runs, np.sin(99 * runs[:, 0]), ranges, nugget)
        variance = np.diag(oracle.predict(candidates, include_noise=False)[1]).copy()
        variance[expected] = 0
        expected.append(int(np.argmax(variance)))
    assert select_next_runs(model, candidates, 8).tolist() == expected


def test_frames_shortlists_and_too_many_runs():
    X, y = problem(25)
    frame, candidates = (pd.DataFrame(A, columns=["a", "b"]) for A in (X, design(50, 2, seed=9)))
    model = paper_model(inference="fixed", ranges=0.4).fit(frame, np.column_stack([y, 5 * y]))
    widest = np.argsort(-model.predict(candidates, return_std=True)[1][:, 0])
    assert set(select_next_runs(model, candidates, 5, shortlist=5)) == set(widest[:5])
    with pytest.raises(ValueError, match="51 is more than the 50"):
        select_next_runs(model, candidates, 51)


@pytest.mark.parametrize("nugget", [0, 0.3])
@pytest.mark.parametrize("criterion", ["integrated_variance", "expected_improvement"])
def test_the_other_criteria_equal_dense_conditioning(criterion, nugget):
    (X, y), candidates, ranges = problem(15), design(80, 2, seed=9), np.array([0.4, 0.5])
    model = paper_model(inference="fixed", ranges=ranges, nugget=nugget).fit(X, y)
    oracle = DenseGP(model.kernel_, X, y, ranges, nugget)
    mean, prior = oracle.predict(candidates, include_noise=False)

    def left_after(picks):
        among = prior[np.ix_(picks, picks)] + nugget * oracle.variance * np.eye(len(picks))
        return np.diag(prior - prior[:, picks] @ np.linalg.solve(among, prior[picks]))

    def worth(k, picks):
        if criterion == "integrated_variance":
            return -left_after([*picks, k]).sum()
        gain = min([*oracle.predict(X)[0], *mean[picks]]) - mean[k]
        std = np.sqrt(left_after(picks)[k])
        return gain * stats.norm.cdf(gain / std) + std * stats.norm.pdf(gain / std)

    expected = []
    for _ in range(5):
        expected.append(max(set(range(80)) - set(expected), key=lambda k: worth(k, expected)))
    assert select_next_runs(model, candidates, 5, criterion=criterion).tolist() == expected


def test_improvements_are_ranked_where_they_round_to_nothing():
    z = np.array([-1e9, -1e3, -60])
    assert_allclose(
        log_improvement(z, np.ones(3)), stats.norm.logpdf(z) - 2 * np.log(-z), rtol=1e-6
    )


@pytest.mark.parametrize("criterion", ["variance", "integrated_variance", "expected_improvement"])
def test_a_crowd_of_candidates_in_one_place_does_not_take_the_batch(criterion):
    X, y = problem(12)
    model = paper_model(inference="fixed", ranges=0.4).fit(X, y)
    spread = design(600, 2, seed=9)
    first = spread[select_next_runs(model, spread, 1, criterion=criterion)]
    crowd = first + np.random.default_rng(0).normal(0, 1e-3, (3000, 2))
    picks = select_next_runs(
        model, np.vstack([spread, crowd]), 6, criterion=criterion, shortlist=200
    )
    assert np.sum(picks < 600) >= 3


def test_one_output_of_several_and_logarithms():
    (X, y), candidates = problem(15), design(80, 2, seed=9)
    model = paper_model(inference="fixed", ranges=0.4)

    def picks(**options):
        return select_next_runs(model, candidates, 4, criterion="expected_improvement", **options)

    model.fit(X, y)
    expected = picks().tolist()
    model.set_params(target_transform="log").fit(X, np.exp(np.column_stack([-y, y])))
    assert picks(output=1).tolist() == expected != picks(output=0).tolist()
    with pytest.raises(ValueError, match="which of the 2 outputs"):
        picks()
    with pytest.raises(ValueError, match="criterion must be one of"):
        select_next_runs(model, candidates, 1, criterion="entropy")


@pytest.mark.parametrize("criterion", ["variance", "integrated_variance", "expected_improvement"])
def test_a_run_is_repeated_only_where_replicates_have_shown_noise(criterion):
    x = np.linspace(0, 1, 9)[:, None]
    y, candidates = -(x[:, 0] ** 2), np.array([[0.0], [1.0], [0.45]], np.float32)
    model = paper_model(inference="fixed", ranges=2, nugget=1.0, degree=1)
    assert select_next_runs(model.fit(x, y), candidates, 1, criterion=criterion) == [2]
    assert len(select_next_runs(model, candidates, 3, criterion=criterion)) == 3
    model.fit(np.vstack([x, x[4]]), np.append(y, y[4] + 0.1))
    assert select_next_runs(model, candidates, 1, criterion=criterion) != [2]


def test_an_aim_may_have_either_sign_constraints_or_a_contour():
    (X, y), candidates = problem(30), design(300, 2, seed=9)
    outputs = pd.DataFrame({"y": y, "minus": -y, "first": X[:, 0]})
    model = paper_model(inference="fixed", ranges=0.8).fit(X, outputs)

    def picks(**aim):
        return select_next_runs(model, candidates, 3, **aim).tolist()

    assert picks(maximize="minus") == picks(criterion="expected_improvement", output="y")
    assert candidates[picks(minimize="y"), 0].min() > 0.4
    assert candidates[picks(minimize="y", constraints={"first": (None, 0.4)}), 0].max() <= 0.4
    mean, std = (one[:, 0] for one in model.predict(candidates, return_std=True))
    is_in_doubt = abs(mean - 1) < 2 * std
    assert is_in_doubt[picks(contour=("y", 1.0))].all()
    assert is_in_doubt.mean() < 0.3
    with pytest.raises(ValueError, match="does not serve this aim"):
        picks(criterion="variance", minimize="y")


def branin(u):
    a, b = 15 * u[:, 0] - 5, 15 * u[:, 1]
    bowl = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    return bowl + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def test_updates_outgrow_a_provisional_fit():
    X = design(30, 2, seed=4)
    model = CompactGPRegressor(random_state=0).fit(X[:10], branin(X[:10]))
    early = model.ranges_.tolist()
    assert model.update(X[10:12], branin(X[10:12])).ranges_.tolist() == early
    model.update(X[12:], branin(X[12:]))
    fresh = CompactGPRegressor(random_state=0).fit(X, branin(X))
    assert_allclose(model.predict(X / 2, True), fresh.predict(X / 2, True))


@pytest.mark.parametrize(("n", "settings"), [(20, {}), (10, {"inference": "map"}), (10, {"C": 3})])
@pytest.mark.filterwarnings("ignore:The (ranges are pressed|new rows lie far)")
def test_any_other_fit_is_kept(n, settings):
    X = design(3 * n, 2, seed=4)
    model = CompactGPRegressor(random_state=0, **settings).fit(X[:n], branin(X[:n]))
    early = model.ranges_.tolist()
    assert model.update(X[n:], branin(X[n:])).ranges_.tolist() == early
