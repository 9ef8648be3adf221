import os
import pickle
import signal
import subprocess
import sys
import time

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import pdist
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_csgp import CompactGPRegressor, load
from sklearn_csgp.design import Study
from sklearn_csgp.plots import ParetoDisplay, ProgressDisplay

from .oracle import DATA, design, wave

SQUARE = [(0, 1), (0, 1)]
MIXED = {
    "rate": stats.loguniform(1e-6, 1),
    "ribs": range(1, 9),
    "metal": ["tin", "iron", "zinc"],
    "bore": [2.5, 4, 8],
    "hot": [False, True],
    "g": 9.81,
}


def bowl(x):
    return (x[0] - 0.3) ** 2 + 2 * (x[1] - 0.6) ** 2


def study_of(bounds=SQUARE, **options):
    """With a quick estimator, for tests that are not about the quality of the search."""
    estimator = CompactGPRegressor(inference="map", warp=False, whiten=False, robust=False)
    return Study(bounds, **{"random_state": 0, "estimator": estimator} | options)


def told(n=12, **options):
    return study_of(**options).tell(X := design(n, 2), [*map(bowl, X)])


def test_the_first_design_is_a_latin_hypercube_however_it_is_asked_for():
    one_by_one = study_of(n_initial=10)
    runs = np.vstack([one_by_one.ask() for _ in range(10)])
    assert_array_equal(runs, study_of(n_initial=10).ask(10))
    assert_array_equal(np.sort(10 * runs, axis=0).astype(int).T, [range(10)] * 2)
    assert pdist(np.vstack([runs, one_by_one.ask(30)])).min() > 0.08


def test_a_maximum_is_found_on_a_constraints_edge_from_an_infeasible_start():
    study = Study(SQUARE, maximize="sum", constraints={"gap": (None, 0.1)}, random_state=0)
    study.run(lambda x: {"gap": np.hypot(*x - 0.55), "sum": x.sum()}, 22, verbose=0)
    assert not study.progress_.feasible[:6].any()
    assert study.best_.y["gap"] <= 0.1
    assert_allclose(study.best_.estimate, 1.1 + 0.1 * np.sqrt(2), atol=5e-3)


def test_every_kind_of_input_is_searched_and_reaches_the_simulator_as_its_own_type():
    def cost(x):
        assert [type(one) for one in x.values()] == [float, int, str, float, bool, float]
        own = (np.log10(x["rate"]) + 4) ** 2 + (x["ribs"] - 6) ** 2 / 4 + abs(x["bore"] - 4) / 2
        return own + (x["metal"] != "iron") + x["hot"] - 5

    study = Study(MIXED, minimize="cost", random_state=0).run(cost, 34, batch_size=2, verbose=0)
    assert not study.messages_
    assert study.best_.x == {"ribs": 6, "metal": "iron", "bore": 4, "hot": False, "g": 9.81} | {
        "rate": pytest.approx(1e-4, rel=0.6)
    }
    assert study.model_.output_names_.tolist() == ["cost"]
    assert_allclose(study.model_.predict(study.X_), study.y_["cost"], atol=0.3)


@pytest.mark.parametrize(
    "bounds",
    [
        {"a": (0, 1), "b": (5, 6)},
        pd.Series({"a": (0, 1), "b": (5, 6)}),
        pd.DataFrame({"a": [0, 1], "b": [5, 6]}),
        pd.DataFrame({"a": [0, 1], "b": [5, 6]}, ["low", "high"]),
        pd.DataFrame({"low": [0, 5], "high": [1, 6]}, ["a", "b"]),
        pd.DataFrame({"name": ["a", "b"], "min": [0, 5], "max": [1, 6]}),
    ],
    ids=range(6),
)
def test_bounds_may_be_any_labelled_table(bounds):
    runs = study_of(bounds).ask(6)
    assert runs.columns.tolist() == ["a", "b"]
    assert_array_equal(np.floor(runs), [[0, 5]] * 6)


def test_pending_runs_are_avoided_and_may_be_told_in_any_order_and_rounded():
    study = study_of(minimize=0).tell(X := design(8, 2), wave(X))
    runs = np.vstack([study.ask(), study.ask(2), study.ask()])
    assert pdist(runs).min() > 0.02
    study.tell(runs[[3, 0]].round(3), wave(runs[[3, 0]]))
    assert_array_equal(study.pending_, runs[1:3])
    assert_array_equal(study.cancel(runs[2]).pending_, runs[1:2])
    assert (len(study.cancel().pending_), len(study.X_)) == (0, 10)


def test_columns_and_outputs_are_matched_by_name():
    study = study_of({"a": (0, 1), "b": (5, 6)}, minimize="u")
    study.tell({"b": 5.5, "a": 0.1}, np.nan)
    study.tell(pd.DataFrame({"b": [5.1], "a": [0.2]}), pd.DataFrame({"u": [1.0], "v": [2.0]}))
    study.tell([{"a": 0.3, "b": 5}, {"b": 6, "a": 0.4}], [None, {"v": 4, "u": 3}])
    assert_array_equal(study.X_, [[0.1, 5.5], [0.2, 5.1], [0.3, 5], [0.4, 6]])
    assert_array_equal(study.y_[["u", "v"]], [[np.nan] * 2, [1, 2], [np.nan] * 2, [3, 4]])
    assert study.failed_.tolist() == [True, False, True, False]
    assert study.best_.row == 1


def test_an_earlier_run_outside_the_bounds_is_not_the_best():
    study = told(minimize=0).tell([1.5, 0.5], -1.0)
    assert study.best_.row != 12
    assert np.all(abs(study.ask(3) - 0.5) <= 0.5)


def test_under_noise_the_best_is_not_the_luckiest_and_without_it_is_the_least():
    X = design(80, 2)
    y = np.array([*map(bowl, X)])
    assert study_of(minimize=0).tell(X, y).best_.estimate == y.min()
    noisy = y + np.random.default_rng(0).normal(0, 0.1, 80)
    noisy[lucky := np.argsort(y)[20]] = noisy.min() - 0.01
    best = study_of(minimize=0).tell(X, noisy).best_
    assert y[best.row] < np.sort(y)[6]
    assert abs(best.estimate - y[best.row]) < 3 * best.std < 0.15
    assert study_of(minimize=0, noisy=False).tell(X, noisy).best_.row == lucky


def test_two_objectives_spread_along_their_front():
    study = study_of(minimize=0, maximize=1)
    study.run(lambda x: [x[0] ** 2 + x[1], 1 - (1 - x[0]) ** 2 - x[1]], 18, batch_size=3, verbose=0)
    front = study.pareto_.X[study.pareto_.X[:, 1] < 0.02, 0]
    assert np.diff([0, *front, 1]).max() < 0.25
    assert np.all(np.diff(study.progress_.best) >= -1e-12)
    drawn = ParetoDisplay.from_study(study).axes_[0].containers[0][0].get_xydata()
    assert_allclose(drawn, study.pareto_.estimates)
    assert ProgressDisplay.from_study(study).axes_[0].get_ylabel() == "hypervolume"
    plt.close("all")
    with pytest.raises(AttributeError, match="See pareto_"):
        _ = study.best_


def test_a_contour_is_traced_where_the_inputs_are_likely():
    study = study_of([stats.norm(), stats.norm()], contour=(0, 3.0))
    study.run(lambda x: x[0] + 0.5 * np.sin(x[1]), 20, verbose=0)
    assert np.median(abs(study.y_[10:] - 3)) < 0.2
    points = stats.qmc.MultivariateNormalQMC(np.zeros(2), seed=0).random(2**15)
    truth = np.sum(points[:, 0] + 0.5 * np.sin(points[:, 1]) > 3)
    assert_allclose(np.sum(study.model_.predict(points) > 3), truth, rtol=0.05)


def test_with_no_aim_it_goes_where_the_runs_are_not():
    X = design(14, 2) * [0.5, 1]
    study = study_of().tell(X, np.column_stack([wave(X), X[:, 0]]))
    assert np.all(study.ask(3)[:, 0] > 0.6)


def test_crashes_are_kept_with_their_message_and_then_avoided():
    def simulator(x):
        if x[0] > 0.7:
            raise ArithmeticError("mesh tangled")
        return (x[0] - 0.9) ** 2 + (x[1] - 0.4) ** 2

    study = study_of(minimize=0).run(simulator, 30, verbose=0)
    assert study.messages_ == dict.fromkeys(
        np.flatnonzero(study.X_[:, 0] > 0.7), "ArithmeticError: mesh tangled"
    )
    assert study.failed_[15:].mean() <= 0.2
    assert study.best_.x[0] > 0.65
    assert study.model_.predict_failure([[0.95, 0.4]]) > 0.5
    lines = {one.get_label(): one for one in ProgressDisplay.from_study(study).axes_[0].lines}
    assert len(lines["failed"].get_xdata()) == study.failed_.sum()
    assert lines["best so far"].get_ydata()[-1] == np.nanmin(study.y_)
    plt.close("all")


def test_a_simulator_that_never_works_is_reported():
    study = study_of(minimize=0)
    with pytest.warns(UserWarning, match="Every run so far has failed.*returned inf"):
        study.run(lambda x: np.inf, 9, verbose=0)
    assert pdist(study.X_).min() > 0.1
    with pytest.raises(NotFittedError, match="No run has yet finished"):
        _ = study.best_


def test_a_flat_start_keeps_filling_the_space():
    assert pdist(study_of(minimize=0).run(lambda x: 1.0, 12, verbose=0).X_).min() > 0.1


def test_a_finite_space_is_used_up_before_any_run_is_repeated():
    study = study_of([range(3), ["a", "b", "c"]], minimize=0)
    study.run(lambda x: x[0] + "abc".index(x[1]) ** 2, 9, verbose=0)
    assert len({*map(tuple, study.X_)}) == 9
    with pytest.warns(UserWarning, match="Few points of the space are left"):
        study.ask()


def test_it_updates_between_fits_and_refits_when_surprised(monkeypatch):
    sizes, fit = [], CompactGPRegressor.fit
    monkeypatch.setattr(
        CompactGPRegressor, "fit", lambda self, X, y: sizes.append(len(X)) or fit(self, X, y)
    )
    X, rng = design(60, 2), np.random.default_rng(0)
    study = study_of(minimize=0).tell(X, rng.normal(wave(X), 0.1))
    for error in (0, 0, 5, 0):
        study.tell(run := study.ask(), wave(run) + error)
    assert sizes == [60, 63]


def test_a_pipeline_serves_and_is_pickled():
    study = told(minimize=0, estimator=make_pipeline(StandardScaler(), CompactGPRegressor()))
    assert_allclose(pickle.loads(pickle.dumps(study)).ask(), [[0.3, 0.6]], atol=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": [(1, 0)]}, "entry of bounds for 'x0'"),
        ({"bounds": {"a": (0, np.inf)}}, "entry of bounds for 'a'"),
        ({"bounds": (0, 1)}, "every input fixed"),
        ({"bounds": []}, "an entry for each input"),
        ({"minimize": "a", "maximize": "a"}, "more than once"),
        ({"minimize": 0, "contour": (0, 1)}, "not both"),
        ({"minimize": 0.5}, "name or position"),
        ({"contour": 3}, "output, threshold"),
        ({"constraints": {0: (2, 1)}}, "low below high"),
        ({"minimize": "drag", "outputs": ["lift"]}, "minimize must say which"),
        ({"n_initial": 1}, "n_initial"),
    ],
    ids=str,
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        study_of(**options)


@pytest.mark.parametrize(
    ("X", "y", "words"),
    [
        ([[0.1, "a", 3]], [{"u": 1}], "a column for each of the 2 inputs"),
        ([[np.nan, "a"]], [{"u": 1}], "column 'x0', row 0"),
        ([[0.1, "c"]], [{"u": 1}], "one of the labels"),
        ([[0.1, "a"], [0.2, "b"]], [1, 2, 3], "for each of the 2 run"),
        ([[0.1, "a"]], {"v": 1}, "minimize must say which"),
        ([[0.1, "a"]], [1, 2], "without names"),
        ([[0.1, "a"]], np.inf, "Use NaN"),
    ],
    ids=range(7),
)
def test_a_bad_result_changes_nothing(X, y, words, tmp_path):
    study = study_of([(0, 1), ["a", "b"]], minimize="u", path=(path := tmp_path / "s.csgp"))
    study.ask(2)
    before = pickle.dumps(study), path.read_bytes()
    with pytest.raises(ValueError, match=words):
        study.tell(X, y)
    assert (pickle.dumps(study), path.read_bytes()) == before


def test_outputs_that_do_not_fit_stop_at_once_and_can_still_be_told():
    study = study_of(minimize="drag")
    with pytest.raises(ValueError, match=r"returned \{'Drag': 1.25\}, which does not fit"):
        study.run(lambda x: {"Drag": 1.25}, 20, verbose=0)
    assert (len(study.X_), len(study.pending_)) == (0, 1)
    assert study.tell(study.pending_, {"drag": 1.25}).best_.estimate == 1.25


def test_a_dict_may_hold_more_than_the_outputs():
    def simulator(x):
        extra = {"steps": 3} if len(study.X_) % 2 else {"mass": 2}
        return {"drag": bowl(x), "log": "run.log", "field": np.ones(4), **extra}

    study = study_of(minimize="drag")
    assert not study.run(simulator, 4, verbose=0).failed_.any()
    assert study.y_.columns.tolist() == ["drag", "mass"]
    assert_array_equal(study.y_["mass"], [2, np.nan] * 2)


def test_a_worker_that_dies_leaves_its_run_pending():
    study = study_of(minimize=0)
    with pytest.raises(ValueError, match="A worker died"):
        study.run(lambda x: os._exit(1), 1, n_jobs=2, verbose=0)
    assert_array_equal(study.pending_, study_of().ask())


def test_a_rounded_bound_is_within_the_bounds_but_a_near_miss_is_not():
    study = study_of([(0, np.pi / 2), 9.80665, {1 / 3, 1 / 7}], maximize=0, noisy=False)
    study.tell([[1.571, 9.807, 0.333], [1.575, 9.807, 0.333], [1.0, 9.807, 0.143]], [2, 3, 1])
    assert study.progress_.feasible.tolist() == [True, False, True]
    assert study.best_.x[0] == 1.571


def test_text_is_a_label_even_if_it_reads_as_a_number():
    study = study_of({"grade": ["304", "316"], "x": (0, 1)}, minimize=0)
    study.run(lambda x: (x["x"] - 0.5) ** 2 + (x["grade"] == "304"), 9, verbose=0)
    assert (set(study.X_.grade), study.best_.x["grade"]) == ({"304", "316"}, "316")


def test_a_penalty_gets_a_warning_and_a_plateau_none():
    X = design(12, 2)
    y = np.array([*map(bowl, X)])
    study_of(minimize=0).tell(X, np.minimum(y, 0.2)).ask()
    with pytest.warns(UserWarning, match=r"Several runs gave 1e\+30"):
        study_of(minimize=0).tell(X, np.where(X[:, 0] > 0.6, 1e30, y)).ask()


def test_a_study_with_the_default_estimator_goes_on_from_its_file(tmp_path):
    study = Study(SQUARE, minimize=0, random_state=0).tell(X := design(12, 2), [*map(bowl, X)])
    study.save(tmp_path / "s.csgp")
    opened = load(tmp_path / "s.csgp")
    assert_allclose(opened.ask(), study.ask())
    assert_allclose(opened.model_.predict(X / 2), [*map(bowl, X / 2)], atol=0.02)


def test_a_huge_offset_does_no_harm():
    study = Study(SQUARE, maximize=0, random_state=0).run(lambda x: 1e12 - bowl(x), 16, verbose=0)
    assert bowl(study.best_.x) < 0.01


def test_ctrl_c_loses_no_run_and_leaves_none_pending(tmp_path):
    def simulator(x):
        if len(study.X_) == 4:
            raise KeyboardInterrupt
        return bowl(x)

    study = study_of(minimize=0, path=tmp_path / "s.csgp")
    with pytest.raises(KeyboardInterrupt):
        study.run(simulator, 10, verbose=0)
    resumed = load(tmp_path / "s.csgp")
    assert (len(resumed.X_), len(resumed.pending_)) == (4, 0)
    resumed.run(bowl, 2, verbose=0)
    assert_array_equal(load(tmp_path / "s.csgp").X_, study_of().ask(6))


def test_a_killed_study_resumes_with_every_finished_run(tmp_path):
    script = """
import sys
from sklearn_csgp.design import Study
def simulator(x):
    print(x[0], flush=True)
    return 2 * x[0]
Study([(0, 1)], minimize=0, n_initial=2000, path=sys.argv[1]).run(simulator, 2000, verbose=0)
"""
    command = [sys.executable, "-c", script, tmp_path / "s.csgp"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        started = [process.stdout.readline() for _ in range(20)]
        time.sleep(0.013)
        process.send_signal(signal.SIGKILL)
        started = np.array(started + process.stdout.readlines(), float)
    study = load(tmp_path / "s.csgp")
    assert len(started) - 1 <= len(study.y_) < 2000  # the last may not have returned
    assert_array_equal(study.y_, 2 * started[: len(study.y_)])


def test_a_file_is_not_overwritten_by_a_new_study_or_a_stale_one(tmp_path):
    first = told(minimize=0, path=(path := tmp_path / "s.csgp"))
    with pytest.raises(FileExistsError, match="Resume it"):
        study_of(path=path)
    load(path).tell([0.5, 0.5], 1.0)
    with pytest.raises(OSError, match="Another study has written"):
        first.tell([0.2, 0.2], 2.0)
    assert (load(path).y_[-1], first.y_[-1], os.listdir(tmp_path)) == (1, 2, ["s.csgp"])


def test_the_released_format_opens_whole(tmp_path):
    (path := tmp_path / "s.csgp").write_bytes((DATA / "study_format_1.csgp").read_bytes())
    study = load(path)
    assert (len(study.X_), len(study.pending_), study.messages_) == (
        14,
        2,
        {3: "ValueError: melted"},
    )
    assert study.X_.columns.tolist() == list(MIXED)
    assert study.best_.y["cost"] == study.y_["cost"][study.y_["mass"] <= 30].min()
    assert set(study.ask(2).metal) <= set(MIXED["metal"])


@pytest.mark.parametrize("backend", ["threading", "dask"])
def test_a_batch_runs_side_by_side(backend):
    from threading import Barrier

    from distributed import Client

    builtins = sys.modules["builtins"]  # Dask copies the simulator, and so could not share a local
    builtins.csgp_barrier = Barrier(2, timeout=30)

    def simulator(x):
        sys.modules["builtins"].csgp_barrier.wait()
        return bowl(x)

    client = Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None)
    with client, joblib.parallel_config(backend):
        study = study_of(minimize=0).run(simulator, 8, batch_size=2, n_jobs=2, verbose=0)
    del builtins.csgp_barrier
    assert_allclose(study.y_, [*map(bowl, study.X_)])
