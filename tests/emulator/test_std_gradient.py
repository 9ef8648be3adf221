"""`predict_gradient(X, of="std")`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_less

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.kernels import RadialKernel

from ..oracle import DATA, default_fit, problem
from .fixtures import cases, slopes_of_wave, wave

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning", "ignore::UserWarning"
)
X, Y = problem(50, noise=0.05)
# A long step can cross a change of neighbours, and a short one drowns in a small std's rounding.
STEPS = (1e-3, 1e-4, 1e-5)
OTHERS = ("classes", "missing inputs", "ordered")  # whose points or answers are of another form


class Cauchy(RadialKernel):
    def correlation(self, t):
        return 1 / (1 + t**2)


@pytest.fixture(scope="module")
def emulators():
    """Each as the first format that had it."""
    each = (pickle.loads((DATA / f"format_{k}_tables.pickle").read_bytes()) for k in (7, 6, 5))
    return {name: own for one in each for name, own in one.items()}


def check_against_differences(model, points, columns=None, **options):
    """As relative changes of the std, for a relative change of the input."""
    found = model.predict_gradient(points, of="std", **options)
    mean, std = model.predict(points, True, **options)
    std = np.maximum(std, 1e-10 * np.abs(mean))  # a constant output's std is rounding
    for k in range(points.shape[1]) if columns is None else columns:
        size, errors = np.abs(points[:, k]).astype(float) + 0.1, []
        slopes = (found[:, k].T * size).T / std
        for step in STEPS:
            up, down = points.copy(), points.copy()
            up[:, k] += step * size
            down[:, k] -= step * size
            rise = model.predict(up, True, **options)[1] - model.predict(down, True, **options)[1]
            errors.append(np.abs(rise / (2 * step) / std - slopes))
        assert_array_less(np.min(errors, axis=0), 1e-3 * (1 + np.abs(slopes)))


@pytest.mark.parametrize("include_noise", [True, False])
@pytest.mark.parametrize("name", [name for name, *_ in cases() if name not in OTHERS])
def test_it_is_the_slope_of_the_predicted_std(name, include_noise, emulators):
    model, points, _ = emulators[name]
    columns = [k for k, labels in enumerate(model.categories_) if labels is None]
    columns = np.setdiff1d(columns, model.training_.one_hot).astype(int)
    check_against_differences(model, points, columns, include_noise=include_noise)


def test_each_row_has_its_own_fidelity(emulators):
    model, points, _ = emulators["fidelities"]
    check_against_differences(model, points, fidelity=np.arange(len(points)) % 2)


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
def test_runs_with_noisy_slopes(solver):
    rng, model = np.random.default_rng(0), CompactGPRegressor(inference="map", solver=solver)
    y, slopes = wave(X[:20]), slopes_of_wave(X[:20])
    model.fit(X[:20], rng.normal(y, 0.03), gradient=rng.normal(slopes, 0.2))
    check_against_differences(model, X[20:28], include_noise=False)


def test_a_kernel_of_the_users_own():
    check_against_differences(default_fit(X, Y, kernel=Cauchy(), warp=True), X[:8] + 0.02)


def test_a_category_has_no_slope(emulators):
    model, points, _ = emulators["categories"]
    found = model.predict_gradient(points, of="std")
    assert (np.isnan(found) == [False, True, False]).all()


def test_it_is_finite_at_the_runs_of_an_exact_fit():
    exact = CompactGPRegressor(nugget=0, inference="map", random_state=0).fit(*problem(30))
    assert np.isfinite(exact.predict_gradient(exact.training_.X, of="std")).all()


def test_another_quantity_is_refused(emulators):
    model, points, _ = emulators["grid"]
    with pytest.raises(ValueError, match=r"of must be .*'mean'.*'std'"):
        model.predict_gradient(points, of="variance")
