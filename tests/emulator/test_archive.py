"""`save` and `load`: a file of arrays and JSON."""

import io
import json
import os
import pickle
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.preprocessing import FunctionTransformer

from sklearn_csgp import CompactGPRegressor, KernelFeatures, load
from sklearn_csgp._emulator.saving import FORMAT
from sklearn_csgp.kernels import Anova, Matern, RadialKernel

from ..oracle import default_fit, problem

X, Y = problem(40, noise=0.1)
OPENED = []


class Cauchy(RadialKernel):
    def correlation(self, t):
        return 1 / (1 + t**2)


class Subclass(CompactGPRegressor):
    pass


class Tripwire:
    """It leaves a mark if it is ever unpickled."""

    def __reduce__(self):
        return leave_mark, ()


def leave_mark():
    OPENED.append(True)


@pytest.fixture(scope="module")
def model():
    return default_fit(X, Y, inference="map")


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "emulator.csgp")
    return tmp_path / "emulator.csgp"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {one: archive.read(one) for one in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for one, content in members.items():
            archive.writestr(one, content)


def test_the_file_holds_only_json_and_numeric_arrays(path):
    with zipfile.ZipFile(path) as archive:
        document, *arrays = archive.namelist()
        assert json.loads(archive.read(document))["format"] == FORMAT
        kinds = {np.load(io.BytesIO(archive.read(name))).dtype.kind for name in arrays}
    assert "f" in kinds
    assert kinds <= set("biuf")


def test_a_frame_comes_back_with_its_names_labels_and_settings(tmp_path):
    frame = pd.DataFrame(
        {
            "größe": X[:, 0],
            "band": pd.cut(X[:, 1], 3),
            "metal": np.resize(["tin", "iron"], len(X)),
            "is_hot": np.resize([True, False, False], len(X)),
        }
    )
    outputs = pd.DataFrame({"lift": Y, "drag": X[:, 0] + Y[::-1]})
    settings = {"kernel": Anova(Matern(2.5)), "basis": KernelFeatures(5), "inference": "map"}
    model = default_fit(frame, outputs, **settings)
    model.save(str(tmp_path / "any name"))
    opened = load(tmp_path / "any name")
    assert set(vars(opened)) == set(vars(model))
    assert repr(opened) == repr(model)
    assert opened.categories_ == model.categories_
    assert list(opened.feature_names_in_) == list(frame)
    assert list(opened.output_names_) == ["lift", "drag"]
    assert_array_equal(opened.predict(frame, True), model.predict(frame, True))
    with pytest.raises(ValueError, match="feature names"):
        opened.predict(frame.iloc[:, ::-1])


def test_an_opened_emulator_can_be_updated(model, path):
    same = pickle.loads(pickle.dumps(model))
    found, expected = (
        one.update(X[:3] + 0.01, Y[:3]).predict(X, True) for one in (load(path), same)
    )
    assert_array_equal(found, expected)


@pytest.mark.parametrize("make", [np.random.RandomState, np.random.default_rng])
def test_a_random_state_goes_on_from_where_it_was(make, tmp_path):
    model = CompactGPRegressor(inference="map", random_state=make(3)).fit(X, Y)
    model.save(tmp_path / "file")
    assert load(tmp_path / "file").random_state.random() == model.random_state.random()


@pytest.mark.parametrize(
    "unfitted",
    [
        CompactGPRegressor(kernel=Cauchy()),
        CompactGPRegressor(basis=FunctionTransformer(np.sin)),
        Subclass(),
    ],
)
def test_code_of_the_users_own_is_refused_and_the_old_file_stays(unfitted, path):
    before, own = path.read_bytes(), clone(unfitted).set_params(inference="map").fit(X, Y)
    with pytest.raises(TypeError, match=r"save cannot store .*Use pickle"):
        own.save(path)
    assert path.read_bytes() == before


def test_only_a_fitted_emulator_is_saved(tmp_path):
    with pytest.raises(NotFittedError):
        CompactGPRegressor().save(tmp_path / "file")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_write_that_fails_leaves_the_old_file_whole(failure, model, path, monkeypatch):
    def fail(descriptor):
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        default_fit(X, -Y, inference="map").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_missing_folder_is_reported_with_the_users_path(model, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere.emulator"):
        model.save(tmp_path / "nowhere" / "emulator")


def test_a_path_that_names_a_folder_overwrites_no_file(model, path):
    with pytest.raises(IsADirectoryError, match="Add the name of a file"):
        model.save(f"{path}/")


def test_saving_again_keeps_a_link_and_the_permissions(model, path):
    path.chmod(0o600)
    (link := path.with_name("latest")).symlink_to(path)
    model.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("kept", [0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(kept, path):
    content = path.read_bytes()
    path.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match=r"truncated or damaged .* save the emulator anew"):
        load(path)


def test_a_changed_byte_never_changes_an_answer(model, path):
    content, expected, n_opened = path.read_bytes(), model.predict(X, True), 0
    for place in (places := np.linspace(0, len(content) - 1, 150).astype(int)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with suppress(ValueError):
            assert_array_equal(load(path).predict(X, True), expected)
            n_opened += 1
    assert n_opened < len(places) / 2  # such as those that changed a member's date


@pytest.mark.parametrize("write", [pickle.dump, lambda _, file: np.savez(file, X=X), lambda *_: 0])
def test_a_foreign_file_is_refused(write, model, path):
    with path.open("wb") as file:
        write(model, file)
    with pytest.raises(ValueError, match=r"not an emulator that an estimator's save wrote"):
        load(path)


def test_a_newer_file_is_refused(path):
    rewrite(path, "emulator.json", lambda text: json.dumps(json.loads(text) | {"format": 99}))
    with pytest.raises(ValueError, match=r"format 99, which is newer .* Upgrade sklearn-csgp"):
        load(path)


def test_opening_unpickles_nothing(path):
    np.save(array := io.BytesIO(), np.array([Tripwire()]), allow_pickle=True)
    rewrite(path, "0.npy", lambda _: array.getvalue())
    with pytest.raises(ValueError, match="damaged"):
        load(path)
    assert not OPENED


def test_opening_builds_no_class_that_the_file_names(path):
    name = f"{__name__}.leave_mark".encode()
    rewrite(path, "emulator.json", lambda text: text.replace(b'"Matern"', b'"%s"' % name))
    with pytest.raises(ValueError, match="damaged"):
        load(path)
    assert not OPENED
