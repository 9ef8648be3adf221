import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._numerics.correlation import OutputCorrelation

from ..oracle import DenseGP, default_fit, design, paper_model, wave

X, POINTS = design(30, 2), design(5, 2, seed=3)


def spectra(A, t=60):
    bins = np.linspace(0, 1, t)
    return np.sin(4 * A[:, :1] + 3 * bins) * np.cos(5 * A[:, 1:] * bins) + A[:, 1:]


def test_many_runs_give_the_sample_correlation_in_any_units():
    truth = np.array([[1, 0.9, -0.5, 0], [0.9, 1, -0.4, 0], [-0.5, -0.4, 1, 0], [0, 0, 0, 1]])
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(4), truth, 2000)
    found = OutputCorrelation.of(np.column_stack([errors * [1, 1e6, 1e-6, 1], np.zeros(2000)]))
    assert_allclose(found.matrix()[:4, :4], np.corrcoef(errors.T), atol=0.005)
    assert_allclose(found.matrix()[4], np.eye(5)[4])
    root = found.mix(np.eye(5))
    assert_allclose(root.T @ root, found.matrix(), atol=1e-12)


@pytest.mark.parametrize("length", [1e-9, 0.3])
def test_new_errors_are_no_surprise_with_more_outputs_than_runs(length):
    bins = np.linspace(0, 1, 100)
    truth = np.exp(-np.abs(bins[:, None] - bins) / length)
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(100), truth, 30)
    found = OutputCorrelation.of(errors).matrix()
    # The expected squared Mahalanobis distance for each output.
    ratios = np.linalg.eigvals(np.linalg.solve(found, truth)).real
    assert 0.8 < ratios.mean() < 1.3
    # What no run has shown is taken for independent, which can only weaken the correlation.
    beside = np.diagonal(found, 1).mean()
    assert 0.85 * truth[0, 1] - 0.01 < beside < truth[0, 1] + 0.01


def test_the_correlation_is_that_of_dense_leave_one_out_errors():
    runs, ranges = design(80, 2), np.array([0.6, 0.8])
    Y = spectra(runs)[:, [20, 30, 40]] * [1, 5, -1]
    model = paper_model(inference="fixed", ranges=ranges).fit(runs, Y)
    oracle = DenseGP(model.kernel_, runs, Y[:, 0], ranges)
    pulled = oracle.inverse @ oracle.F
    precision = oracle.inverse - pulled @ np.linalg.solve(oracle.A, pulled.T)
    z = precision @ Y / np.sqrt(np.diagonal(precision))[:, None]
    z /= np.linalg.norm(z, axis=0)
    assert_allclose(model.output_correlation(), z.T @ z, atol=0.06)
    turned = paper_model(inference="fixed", ranges=ranges).fit(runs[::-1], Y[::-1])
    assert_allclose(turned.output_correlation(), model.output_correlation(), atol=1e-9)
    assert model.fit(runs, Y[:, 0]).output_correlation().tolist() == [[1]]


@pytest.mark.parametrize("settings", [{}, {"solver": "vecchia", "heteroscedastic": True}], ids=str)
def test_drawn_spectra_are_smooth_and_keep_their_stds(settings):
    model = default_fit(X, spectra(X), inference="map", **settings)
    draws = model.sample_y(POINTS, 3000, random_state=0)
    mean, std = model.predict(POINTS, return_std=True)
    assert draws.shape == (5, 60, 3000)
    z = (draws - mean[..., None]) / std[..., None]
    assert_allclose(z.std(axis=2), 1, atol=0.06)
    assert_allclose(
        np.mean([np.corrcoef(own) for own in z], 0), model.output_correlation(), atol=0.1
    )
    assert np.median(np.abs(np.diff(z, axis=1))) < 0.15  # 0.95 if independent
    covariance = model.predict(POINTS, return_cov=True)[1][..., 7] / std[:, 7] / std[:, 7, None]
    assert_allclose(np.cov(z[:, 7]), covariance, atol=0.1)


def test_outputs_in_different_groups_are_drawn_together():
    runs = design(150, 2)
    noise = np.random.default_rng(0).normal(0, 0.1, (2, 150))
    Y = np.column_stack([wave(runs) + noise[0], 30 * np.sin(14 * runs[:, 1]) - noise[0], noise[1]])
    model = default_fit(runs, Y, inference="map")
    assert len(model.estimators_) == 3
    for draws in model.sample_y(POINTS, 2000, random_state=0):
        (_, opposed, apart), *_ = np.corrcoef(draws)
        assert opposed < -0.7
        assert abs(apart) < 0.2


def test_groups_without_noise_are_drawn_through_their_runs():
    runs, noise = design(40, 2), np.outer(np.arange(40) % 2, [0, 1e-3])
    model = paper_model(inference="fixed", ranges=0.7).fit(runs, spectra(runs, 2), noise)
    points = np.vstack([runs[::2], POINTS, POINTS])  # a singular covariance
    draws = model.sample_y(points, 2000, random_state=0)
    assert len(model.estimators_) == 2
    assert np.abs(draws[:20] - spectra(runs, 2)[::2, :, None]).max() < 1e-5
    assert_allclose(draws[20:25], draws[25:], atol=1e-5)
    assert_allclose(draws[20:25].std(axis=2), model.predict(POINTS, True)[1], rtol=0.07)
