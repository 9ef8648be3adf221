"""Emulators that earlier releases saved give the answers that they gave then."""

import copy
import pickle
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from sklearn_csgp import load
from sklearn_csgp._emulator.saving import FORMAT
from sklearn_csgp.inspection import summary

from ..oracle import DATA, default_fit, problem, process_of
from .fixtures import ARCHIVED, answers, cases, cases_from_format_6, cases_from_format_7

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
LATER = {6: cases_from_format_6, 7: cases_from_format_7}
FIRST = {name: version for version, own in LATER.items() for name, *_ in own()}
CASES = [
    (version, name)
    for version in range(5, FORMAT + 1)
    for name, *_ in cases()
    if version >= FIRST.get(name, 5)
]


@cache
def tables(version):
    return pickle.loads((DATA / f"format_{version}_tables.pickle").read_bytes())


def stds_in(expected):
    std = expected["moments"][1]
    return {
        "moments": std,
        "latent": std,
        "covariance": std * std[:, None],
        "interval": std[:, None],
        "gradient": std[:, None],
        "draws": std[..., None],
        "fitted": expected["rows left out"][1],
        "rows left out": expected["rows left out"][1],
        "sites left out": expected["sites left out"][1],
    }


def is_nearly_singular(model):
    """Whether it co-kriges exact values and slopes.

    Rounding then moves the left-out stds of the costly runs by up to 5%, and the log likelihood by
    0.6%. One saved emulator gives that scatter under the kernels that OPENBLAS_CORETYPE selects.
    """
    return model.training_.n_slopes > 0 and len(model.fidelities_.levels) > 1


def check_answers(model, X, expected):
    """Each to within a ten-thousandth of the std, or of its own size, at that point."""
    found, units = answers(model, X), stds_in(expected) if "moments" in expected else {}
    for name, values in expected.items():
        assert np.shape(found[name]) == np.shape(values), name
        assert_array_equal(np.isnan(found[name]), np.isnan(values), name)
        allowed = 1e-4 * units.get(name, 1e-3) + 1e-6 * np.abs(values)
        if name in ("rows left out", "sites left out") and is_nearly_singular(model):
            allowed[1] = np.where(model.training_.fidelity > 0, 0.1 * values[1], allowed[1])
        elif name == "log likelihood" and is_nearly_singular(model):
            allowed = 0.01 * np.abs(values)
        excess = np.abs(found[name] - values) / allowed
        assert not np.any(excess > 1), (name, np.nanmax(excess))


@pytest.mark.parametrize(("version", "name"), CASES)
def test_each_kind_of_table_gives_its_answers(version, name, tmp_path):
    model, X, expected = tables(version)[name]
    check_answers(model, X, expected)
    model.save(tmp_path / "again.csgp")
    check_answers(load(tmp_path / "again.csgp"), X, expected)


@pytest.mark.parametrize("version", range(6, FORMAT + 1))
def test_what_save_wrote_gives_its_answers(version):
    check_answers(load(DATA / f"format_{version}_tables.csgp"), *tables(version)[ARCHIVED][1:])


@pytest.mark.parametrize("name", ["slopes", "slopes, neighbours", "fidelities, slopes"])
def test_the_slopes_of_format_5_take_more(name):
    model, X, expected = copy.deepcopy(tables(5)[name])
    mean, std = expected["moments"]
    given = {"fidelity": 1} if "fidelities" in name else {}
    model.update(X[:1], mean[:1], gradient=model.predict_gradient(X[:1]), **given)
    # The neighbours now come in whole runs, which moves a prediction within its interval.
    assert np.abs((model.predict(X) - mean) / std).max() < 2


def test_format_5_keeps_the_runs_that_were_added_to_its_groups():
    model, X, expected = pickle.loads((DATA / "format_5_groups.pickle").read_bytes())
    assert_allclose(model.predict(X, return_std=True), expected, rtol=1e-5)
    assert list(np.isfinite(model.training_.y).sum(axis=0)) == [34, 36]


@pytest.mark.parametrize("version", range(1, 5))
def test_older_formats_gain_what_later_fits_have(version):
    new = default_fit(*problem(70, noise=0.1), inference="map")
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
        assert not old._evaluator.emulator.is_robust
        near = process_of(old).neighbourhood
        assert near is None or near.is_exhaustive == (version < 3)
        if version == 1:
            assert clone(old).warp == "auto"
            assert "exact" in summary(old)


@pytest.mark.parametrize("version", range(1, 6))
def test_the_first_formats_still_open(version):
    for case in pickle.loads((DATA / f"format_{version}.pickle").read_bytes()):
        model, points = case["model"], case["X"]
        # A mean is a sum of correlations times weights, whose rounding depends on its order.
        state = process_of(model)
        sizes = np.abs(state.draws.residual_weights).sum(axis=1) * state.y_scale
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
        noise = None if model.training_.noise_variance is None else 0
        after = model.update(points, mean, noise).predict(points, True, include_noise=False)
        # Seeing its own mean moves a single draw nowhere, and a mixture only among its draws.
        is_mixture = any(len(process_of(one).draws) > 1 for one in model.estimators_)
        assert (np.abs(after[0] - mean) < (2 if is_mixture else 0.05) * std).all()
        assert np.mean(after[1] / std) < 1
