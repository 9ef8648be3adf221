import io
import pickle
import pickletools

import joblib
import numpy as np
import pytest
import skops.io
from numpy.testing import assert_allclose

from sklearn_csgp import CompactGPRegressor, KernelFeatures, regressor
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
        patch.setattr(regressor, "FORMAT", saving.FORMAT + 1)
        saved = pickle.dumps(CompactGPRegressor())
    with pytest.raises(ValueError, match=r"newer than format .* Upgrade sklearn-csgp"):
        pickle.loads(saved)
