"""`sample_functions`, against the moments and the covariance that `predict` gives."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_csgp._emulator.spectra import Spectrum
from sklearn_csgp._numerics.subsets import subset_stages
from sklearn_csgp.kernels import Anova, Matern, RadialKernel, TwoScaleMatern, Wendland

from ..oracle import (
    DATA,
    KERNELS,
    any_length,
    default_fit,
    design,
    paper_model,
    problem,
    use_few_waves,
)
from .fixtures import cases

N = 4000


class Cauchy(RadialKernel):
    def correlation(self, t):
        return 1 / (1 + t**2)


def clusters(d, spread):
    """Points in and beyond the box, each with others at several distances."""
    rng = np.random.default_rng(5)
    centres = np.vstack([rng.random((6, d)), np.full(d, 1.1)])
    return np.vstack([centres + size * spread * rng.normal(size=(7, d)) for size in (0, 0.3, 1, 3)])


def check_moments(values, mean, std):
    """Within five standard errors of a mean and, by their own kurtosis, of a variance."""
    z = (values - mean[..., None]) / std[..., None]
    assert np.abs(z.mean(axis=-1)).max() < 5 / np.sqrt(N)
    assert np.all(np.abs(np.mean(z**2, axis=-1) - 1) < 5 * np.std(z**2, axis=-1) / np.sqrt(N))


@pytest.mark.parametrize(
    "kernel",
    [
        *KERNELS,
        Matern(np.inf),
        Matern(1.2),
        TwoScaleMatern(),
        Cauchy(),
        Anova(Matern(1.5), [0.01, 0.9]),
        Anova(Wendland(), [1, 0.2]),
    ],
    ids=str,
)
def test_the_spectrum_gives_the_kernel(kernel):
    spectrum, steps = Spectrum.of(kernel, 2), np.array([[0.05, 0], [0.2, 0.3], [0.6, -0.1], [2, 1]])
    normals = np.random.default_rng(0).standard_normal((100_000, spectrum.n_normals))
    frequencies, ratios = spectrum(normals)
    if isinstance(kernel, RadialKernel):
        expected = kernel(np.linalg.norm(steps, axis=1))
    else:
        weights = np.array(getattr(kernel, "weights", 1))
        expected = np.prod(1 - weights + weights * kernel(steps), axis=1)
    assert_allclose(ratios @ np.cos(frequencies @ steps.T) / len(normals), expected, atol=0.015)


def test_subset_simulation_reaches_a_normal_tail():
    rng = np.random.default_rng(0)
    *_, last = subset_stages(lambda u: u.sum(axis=1) / 3, (20_000, 9), rng, goal=5.0)
    assert last.scores.min() > 5
    assert last.probability == pytest.approx(stats.norm.sf(5), rel=0.25)


def additive(X):
    return np.sin(5 * X).sum(axis=1)


FITS = {
    "very smooth": lambda: default_fit(*problem(120), kernel=Matern(np.inf), warp=False),
    "noisy": lambda: default_fit(*problem(60, 3, noise=0.1)),
    "additive": lambda: default_fit(design(70, 5), additive(design(70, 5))),
    "neighbours": lambda: default_fit(*problem(400, noise=0.05), solver="vecchia"),
    "smooth neighbours": lambda: default_fit(*problem(300), solver="vecchia", inference="map"),
    "paper": lambda: paper_model(C=0.9, inference="map", solver="builtin").fit(*problem(150)),
    "own kernel": lambda: default_fit(*problem(40, noise=0.02), kernel=Cauchy(), inference="map"),
}


@any_length
@pytest.mark.filterwarnings("ignore:The ranges are pressed")
@pytest.mark.parametrize("name", FITS)
def test_they_have_the_predicted_moments_and_correlations(name):
    """A thousand waves give a correlation to about 0.03, and the draws add 0.016."""
    model = FITS[name]()
    points = clusters(model.n_features_in_, 0.03)
    values = model.sample_functions(N, 0)(points)
    mean, covariance = model.predict(points, return_cov=True, include_noise=False)
    std = model.predict(points, return_std=True, include_noise=False)[1]
    check_moments(values, mean, std)
    errors = np.corrcoef(values) - covariance / np.outer(std, std)
    assert np.sqrt(np.mean(errors**2)) < 0.05
    assert np.abs(errors).max() < 0.16


@pytest.fixture(scope="module")
def emulators():
    return pickle.loads((DATA / "format_7_tables.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [name for name, *_ in cases() if name != "classes"])
def test_each_kind_of_table_has_its_moments(name, emulators, monkeypatch):
    """Through a curved link, `predict` takes the process for normal, so its intervals serve."""
    use_few_waves(monkeypatch)
    model, points, _ = emulators[name]
    size = 200 if name == "field" else N
    values = model.sample_functions(size, 0)(points[:7])
    assert values.shape == model.sample_y(points[:7], size).shape
    low, high = np.moveaxis(model.predict_interval(points[:7], 0.8, include_noise=False), 1, 0)
    varies = high - low > 1e-9 * np.abs(high)
    inside = np.mean((low[..., None] <= values) & (values <= high[..., None]), axis=-1)
    at_bound = model.target_transform_ in ("log1p", "logit")
    assert np.all(inside[varies] > 0.8 - 0.04 - 2 / np.sqrt(size))
    assert at_bound or np.all(inside[varies] < 0.8 + 0.06 + 2 / np.sqrt(size))


@pytest.fixture(scope="module")
def model():
    X, y = problem(50, noise=0.1)
    return default_fit(X, np.column_stack([y, 2 * y + 0.1 * X[:, 0]]), inference="map")


def test_they_are_the_same_functions_at_every_call(model):
    model, points = copy.deepcopy(model), design(700, 2, seed=3)
    functions = model.sample_functions(5, 0)
    values = functions(points)
    assert values.shape == (700, 2, 5)
    assert_array_equal(model.sample_functions(5, 0)(points), values)
    model.update(points[:9], model.predict(points[:9]))
    assert_allclose(functions(points[::-7]), values[::-7], atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(functions))(points[:1]), values[:1], atol=1e-9)


def test_noise_may_be_added_and_outputs_err_together(model):
    functions, points = model.sample_functions(N, 0), design(4, 2, seed=3)
    check_moments(functions(points, include_noise=True), *model.predict(points, return_std=True))
    found = np.corrcoef(functions(points)[0])[0, 1]
    assert found == pytest.approx(model.output_correlation()[0, 1], abs=0.02)


def test_memory_is_that_of_the_result(model):
    functions, points = model.sample_functions(500, 0), design(20_000, 2, seed=3)
    tracemalloc.start()
    values = functions(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * values.nbytes
