"""What must hold for any kernel, solver and design."""

from importlib.util import find_spec

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from sklearn_csgp.kernels import TruncatedPower

from ..oracle import KERNELS, DenseGP, correlation, design, legendre, paper_model, wave

kernels = st.sampled_from(KERNELS) | st.floats(0.3, 1.97).map(TruncatedPower)
solvers = st.sampled_from(["builtin", "dense"] + ["cholmod"] * bool(find_spec("sksparse")))


@st.composite
def designs(draw):
    """Uniform, skewed, collinear or partly discrete points, and their ranges."""
    n, d = draw(st.sampled_from([15, 70, 200, 450])), draw(st.integers(1, 4))
    X, shape = design(n, d, draw(st.integers(0, 99))), draw(st.integers(0, 3))
    if shape == 1:
        X = X**3
    elif shape == 2:
        X[:, 1:] = 0.8 * X[:, :1] + 0.2 * X[:, 1:]
    elif shape == 3:
        X[:, 1:] = np.round(3 * X[:, 1:])
    ranges = np.exp(draw(st.lists(st.floats(-4, 0.5), min_size=d, max_size=d)))
    return (X - X.min(axis=0)) / np.ptp(X, axis=0), ranges


def fit(kernel, solver, X, y, ranges, nugget=0.01):
    settings = {"inference": "fixed", "ranges": ranges, "nugget": nugget, "degree": 1}
    return paper_model(kernel, solver=solver, **settings).fit(X, y)


@given(kernels, solvers, designs())
def test_sparse_equals_dense(kernel, solver, case):
    X, ranges = case
    model, T = fit(kernel, solver, X, wave(X), ranges), (X[:10] + X[-10:]) / 2
    oracle = DenseGP(kernel, X, wave(X), ranges, 0.01, lambda A: legendre(A, 1))
    mean, cov = oracle.predict(T)
    assert_allclose(model.log_marginal_likelihood(), oracle.log_likelihood, atol=1e-6)
    assert_allclose(model.predict(T, return_std=True), [mean, np.sqrt(np.diag(cov))], atol=1e-7)


@given(kernels, designs())
def test_matrices_are_positive_definite(kernel, case):
    X, ranges = case
    assert np.linalg.eigvalsh(correlation(kernel, X, X, ranges))[0] > -1e-12


@given(kernels, solvers, designs())
def test_interpolation_and_non_negative_variances(kernel, solver, case):
    X, ranges = case
    model = fit(kernel, solver, X, wave(X), ranges, nugget=0)
    mean, std = model.predict(X, return_std=True)
    merged = pdist(X, "chebyshev").min() < 1e-8  # such rows count as one
    tolerance = 1e-3 if model.diagnostics_.jitter or merged else 1e-6
    assert_allclose(mean, wave(X), atol=tolerance)
    assert np.all((std >= 0) & (std < tolerance))
    assert np.diag(model.predict(X[:20] + 1e-7, return_cov=True)[1]).min() >= 0


@given(kernels, solvers, designs(), st.floats(-12, 12), st.floats(-12, 12), st.floats(-100, 100))
def test_invariance_to_order_and_units(kernel, solver, case, x_power, y_power, shift):
    (X, ranges), a, b = case, 10**x_power, 10**y_power
    T, order = (X[:10] + X[-10:]) / 2, np.argsort(wave(X))
    expected = fit(kernel, solver, X, wave(X), ranges).predict(T, return_std=True)
    moved = fit(kernel, solver, (X[order] + shift) * a, (wave(X)[order] + shift) * b, ranges)
    mean, std = moved.predict((T + shift) * a, return_std=True)
    # A kernel of low power is so steep at 0 that it magnifies rounding in the inputs.
    assert_allclose(
        [mean / b - shift, std / b], expected, atol=1e-6 if kernel(1e-14) > 1 - 1e-10 else 1e-2
    )
