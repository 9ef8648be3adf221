import io
import pickle
import pickletools

import joblib
import numpy as np
import pytest
import skops.io
from numpy.testing import assert_allclose

from sklearn_csgp import CompactGPRegressor, KernelFeatures, _estimator, load
from sklearn_csgp._emulator import saving

from ..oracle import SOLVERS, default_fit, problem, run_python

X, Y = problem(70, noise=0.1)
LOADER = """
import pickle, sys, joblib, numpy as np, skops.io
from functools import partial
from pathlib import Path
sys.modules["sksparse"] = None
folder = Path(sys.argv[1])
models = [
    pickle.loads((folder / "pickle").read_bytes()),
    joblib.load(folder / "joblib", mmap_mode="r"),
    skops.io.load(folder / "skops", trusted=skops.io.get_untrusted_types(file=folder / "skops")),
]
X = np.load(folder / "X.npy")
found = [
    [*m.predict(X, return_std=True), m.loo_predict(), [m.log_marginal_likelihood()] * len(X)]
    for m in models
]
np.save(folder / "found.npy", found)
"""


@pytest.mark.parametrize("solver", ["vecchia", SOLVERS[2]])
def test_round_trips_in_a_new_process_without_cholmod(solver, tmp_path):
    model = default_fit(
        X, Y, basis=KernelFeatures(15), degree=2, solver=solver, warp=True, heteroscedastic=True
    )
    expected = [
        *model.predict(X + 0.01, return_std=True),
        model.loo_predict(),
        [model.log_marginal_likelihood()] * len(X),
    ]
    (tmp_path / "pickle").write_bytes(pickle.dumps(model))
    joblib.dump(model, tmp_path / "joblib")
    skops.io.dump(model, tmp_path / "skops")
    np.save(tmp_path / "X.npy", X + 0.01)
    run_python(LOADER, tmp_path)
    assert_allclose(np.load(tmp_path / "found.npy"), [expected] * 3, rtol=1e-7)


def test_the_saved_state_has_only_public_classes_and_no_factor():
    model = default_fit(X, Y, basis=KernelFeatures(15), heteroscedastic=True)
    size = len(pickle.dumps(model))
    model.predict(X, return_std=True)
    saved = pickle.dumps(model, protocol=2)
    assert len(pickle.dumps(model)) == size
    names = [
        name for code, name, _ in pickletools.genops(io.BytesIO(saved)) if code.name == "GLOBAL"
    ]
    ours = {name for name in names if name.startswith("sklearn_csgp")}
    assert "sklearn_csgp.regressor CompactGPRegressor" in ours
    assert not [name for name in ours if "._" in name or " _" in name]
    assert not [name for name in names if name.startswith("sklearn.")]


def test_scikit_learns_containers_are_rebuilt():
    model = default_fit(X, Y, basis=KernelFeatures(15), max_interaction="auto", degree=2)
    opened = pickle.loads(pickle.dumps(model))
    assert_allclose(opened.pipeline_.transform(X), model.pipeline_.transform(X))
    assert opened.pipeline_[-1]["basis"] is opened.basis_
    assert_allclose(opened.selection_.degree_study.nse, model.selection_.degree_study.nse)
    assert opened.diagnostics_.n_factorizations == model.diagnostics_.n_factorizations


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_estimator, "FORMAT", saving.FORMAT + 1)
        saved = pickle.dumps(CompactGPRegressor())
    with pytest.raises(ValueError, match=r"newer than format .* Upgrade sklearn-csgp"):
        pickle.loads(saved)


def two_groups(X):
    return np.column_stack([np.sin(5 * X[:, 0]) + X[:, 1], np.abs(X[:, 1] - 0.5)])


@pytest.mark.parametrize("options", [{}, {"noise_variance": 1e-6}, {"fidelity": 1}])
def test_runs_that_were_added_to_each_group_are_saved_with_the_whole(options, tmp_path):
    given = {"fidelity": np.arange(len(X)) % 2} if "fidelity" in options else options
    y = np.where(np.reshape(given.get("fidelity", 1), (-1, 1)), two_groups(X), X)
    model = CompactGPRegressor(inference="map", random_state=0).fit(X, y, **given)
    assert list(model.output_groups_) == [0, 1]
    for k, more in enumerate([X[:4] + 0.02, X[4:10] + 0.02]):
        model.estimators_[k].update(more, two_groups(more)[:, [k]], **options)
    model.save(tmp_path / "file")
    for opened in (pickle.loads(pickle.dumps(model)), load(tmp_path / "file")):
        expected = [one.predict(X + 0.02, True) for one in model.estimators_]
        assert_allclose(opened.predict(X + 0.02, True), np.dstack(expected), rtol=1e-5)
        assert list(np.isfinite(opened.training_.y).sum(axis=0) - len(X)) == [4, 6]
        assert_allclose(opened.fitted_values()[-6:, 1], two_groups(more)[:, 1], atol=0.02)
    model.update(X[:1] + 0.01, two_groups(X[:1] + 0.01), **options)
    assert len(model.training_.X) == len(X) + 11


def test_a_pickle_keeps_what_the_user_has_set():
    model = default_fit(X, Y, inference="map")
    model.note, model.nugget_ = "first try", 7.0
    opened = pickle.loads(pickle.dumps(model))
    assert (opened.note, opened.nugget_) == ("first try", 7.0)
