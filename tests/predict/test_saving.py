import io
import pickle
import pickletools
from functools import partial

import joblib
import numpy as np
import pytest
import skops.io
from numpy.testing import assert_allclose
from sklearn.base import clone

from sklearn_csgp import CompactGPRegressor, KernelFeatures
from sklearn_csgp._predict import saving
from sklearn_csgp.inspection import summary

from ..oracle import DATA, SOLVERS, default_fit, problem, run_python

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
        patch.setattr(saving, "FORMAT", saving.FORMAT + 1)
        saved = pickle.dumps(CompactGPRegressor())
    with pytest.raises(ValueError, match=r"newer than format .* Upgrade sklearn-csgp"):
        pickle.loads(saved)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, saving.FORMAT))
def test_older_formats_gain_what_later_fits_have(version):
    new = default_fit(X, Y, inference="map")
    for case in pickle.loads((DATA / f"format_{version}.pickle").read_bytes()):
        old = pickle.loads(pickle.dumps(case["model"]))
        assert set(vars(new)) <= set(vars(old))
        assert (set(old.diagnostics_), set(old.selection_)) == (
            set(new.diagnostics_),
            set(new.selection_),
        )
        if version < 3:
            assert (clone(old).heteroscedastic, old.heteroscedastic_) == ("auto", False)
        assert old.solver_ in summary(old)
        assert old.target_transform_ == old.target_transform
        # They go on as they were fitted: with every value, and at first exactly the nearest runs.
        assert not old._ledger.is_robust
        assert old._predictor.state.is_exhaustive == (version < 3)
        if version == 1:
            assert clone(old).warp == "auto"
            assert "exact" in summary(old)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, saving.FORMAT + 1))
def test_every_format_still_opens(version):
    for case in pickle.loads((DATA / f"format_{version}.pickle").read_bytes()):
        model, points = case["model"], case["X"]
        # A mean is a sum of correlations times weights, whose rounding depends on its order.
        state = model._predictor.state
        sizes = np.abs(state.residual_weights).sum(axis=1) * state.y_scale
        close = partial(assert_allclose, rtol=1e-6, atol=np.finfo(float).eps * sizes.max())
        close(model.predict(points, return_std=True), case["moments"])
        if version > 1:
            close(model.predict(points, True, include_noise=False)[1], case["latent_std"])
        close(model.predict_interval(points), case["interval"])
        assert_allclose(model.loo_predict(), case["loo"], rtol=1e-6)
        assert model.log_marginal_likelihood() == pytest.approx(case["log_likelihood"])
        assert set(case["attributes"]) <= set(dir(model))
        if version > 3:
            assert_allclose(model.output_correlation(), case["correlation"], atol=1e-6)
            assert_allclose(model.sample_y(points, 3, random_state=0), case["draws"], atol=1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_older_formats_keep_their_draws_and_can_be_updated():
    files = (DATA / f"format_{version}.pickle" for version in (1, 2, 3))
    cases = [case for file in files for case in pickle.loads(file.read_bytes())]
    with np.load(DATA / "draws_before_format_4.npz") as stored:
        expected = list(stored.values())
    for case, draws in zip(cases, expected, strict=True):
        model, points = pickle.loads(pickle.dumps(case["model"])), case["X"]
        assert_allclose(model.sample_y(points, 3, random_state=0), draws, atol=1e-6)
        # A far point's mean may be clipped, and is then not the model's own.
        sizes = np.abs(model.predict(points)).reshape(len(points), -1).max(axis=1)
        points = points[sizes < 2 * np.abs(model.fitted_values()).max()]
        mean, std = model.predict(points, return_std=True, include_noise=False)
        noise = None if model._predictor.state.noise is None else 0
        after = model.update(points, mean, noise).predict(points, True, include_noise=False)
        # Seeing its own mean moves a single draw nowhere, and a mixture only among its draws.
        is_mixture = any(len(one._predictor.state.nugget) > 1 for one in model.estimators_)
        assert (np.abs(after[0] - mean) < (2 if is_mixture else 0.05) * std).all()
        assert np.mean(after[1] / std) < 1
