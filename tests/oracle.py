"""Dense textbook formulas, and small problems. Nothing here uses the package's numerics."""

import subprocess
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.special import eval_sh_legendre

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._emulator import functions
from sklearn_csgp.kernels import (
    Anova,
    Bohman,
    Matern,
    PowerExponential,
    RadialKernel,
    TruncatedPower,
    Wendland,
)

DATA = Path(__file__).parent / "data"
COMPACT_KERNELS = [
    Bohman(),
    *(TruncatedPower(power) for power in (1, 1.5, 5 / 3, 1.9)),
    *(Wendland(level) for level in range(4)),
]
KERNELS = [*COMPACT_KERNELS, PowerExponential(1.5), Matern(0.5), Matern(2.5)]
SOLVERS = ["builtin", "dense", pytest.param("cholmod", marks=pytest.mark.cholmod)]
# For tests that do not concern the choice of the model, which takes most of a small fit's time.
NO_SEARCH = {"kernel": Matern(), "degree": 0, "warp": False, "whiten": False, "inference": "map"}
any_solver = pytest.mark.parametrize(
    "settings", [{}, {"solver": "builtin"}, {"solver": "vecchia"}], ids=str
)
any_bound = pytest.mark.filterwarnings("ignore:The ranges are pressed")
any_length = pytest.mark.filterwarnings("ignore:The chain is too short")


def design(n, d, seed=0):
    """Random points that span [0, 1] exactly, so that scaling leaves them alone."""
    X = np.random.default_rng(seed).random((n, d))
    return (X - X.min(axis=0)) / np.ptp(X, axis=0)


def wave(X):
    return np.sin(6 * X[:, 0]) + np.cos(4 * X[:, 0] * X[:, -1]) + X[:, -1]


def problem(n=120, d=2, noise=0.0, seed=0):
    X = design(n, d, seed)
    return X, wave(X) + noise * np.random.default_rng(seed + 1).normal(size=n)


def paper_model(kernel=None, **changes):
    settings = {"degree": 2, "max_interaction": 2, "basis": "legendre", "coef_prior": "flat"}
    settings |= {"whiten": False, "nugget": 0, "random_state": 0}
    return CompactGPRegressor(kernel or TruncatedPower(1.5), **settings | changes)


def default_fit(X, y, **settings):
    return CompactGPRegressor(**{"random_state": 0} | settings).fit(X, y)


def check_predictions(model, X, truth, rmse, most_std=None, **options):
    """The mean is this near, and the 95% intervals hold most of the truth without being idle."""
    mean, std = model.predict(X, return_std=True, **options)
    assert np.sqrt(np.mean((mean - truth) ** 2)) < rmse
    assert np.mean(np.abs(mean - truth) < 1.96 * std) > 0.8
    assert np.median(std) < (most_std or 2 * rmse)


def run_python(code, *arguments, **options):
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def correlation(kernel, A, B, ranges):
    gaps = (A[:, None] - B) / ranges
    if isinstance(kernel, RadialKernel):
        return kernel(np.linalg.norm(gaps, axis=2))
    if isinstance(kernel, Anova):
        return (1 - np.asarray(kernel.weights) * (1 - kernel.kernel(gaps))).prod(axis=2)
    return kernel(gaps).prod(axis=2)


def legendre(X, degree=2, interaction=2):
    powers = product(range(degree + 1), repeat=X.shape[1])
    powers = np.array(
        [p for p in powers if sum(p) <= degree and np.count_nonzero(p) <= interaction]
    )
    return (np.sqrt(2 * powers + 1) * eval_sh_legendre(powers, X[:, None])).prod(axis=2)


class DenseGP:
    """Universal kriging with explicit inverses. `prior` holds variances for all terms but the
    first, which are then part of the covariance. Known `noise` needs the process `variance`."""

    def __init__(
        self,
        kernel,
        X,
        y,
        ranges,
        nugget=0.0,
        terms=legendre,
        prior=None,
        noise=None,
        variance=None,
    ):
        def cov(A, B):
            own = correlation(kernel, A, B, ranges)
            return own if prior is None else own + (terms(A)[:, 1:] * prior) @ terms(B)[:, 1:].T

        self.X, self.cov, self.nugget = X, cov, nugget
        self.terms = terms if prior is None else lambda A: np.ones((len(A), 1))
        G = cov(X, X) + np.diag(nugget + (np.zeros(len(X)) if noise is None else noise / variance))
        self.F, self.inverse = self.terms(X), np.linalg.inv(G)
        self.A = self.F.T @ self.inverse @ self.F
        self.coef = np.linalg.solve(self.A, self.F.T @ self.inverse @ y)
        self.weights = self.inverse @ (y - self.F @ self.coef)
        squares, self.dof = (y - self.F @ self.coef) @ self.weights, len(y) - len(self.A)
        if noise is None:
            fit, self.variance = self.dof * np.log(squares), squares / (self.dof - 2)
        else:
            fit, self.variance = self.dof * np.log(variance) + squares / variance, variance
        self.log_likelihood = -(np.linalg.slogdet(G)[1] + np.linalg.slogdet(self.A)[1] + fit) / 2

    def predict(self, T, include_noise=True):
        r, f = self.cov(self.X, T), self.terms(T)
        u = f.T - self.F.T @ self.inverse @ r
        shape = self.cov(T, T) - r.T @ self.inverse @ r + u.T @ np.linalg.solve(self.A, u)
        if include_noise:
            shape += self.nugget * np.eye(len(T))
        return f @ self.coef + r.T @ self.weights, self.variance * shape


def process_of(model):
    """The first of its highest level."""
    emulator = model._evaluator.emulator
    return emulator.at_level(emulator.top)[0]


def with_process(model, **changes):
    """A copy of a model of one process, with these of its fields replaced."""
    emulator, process = model._evaluator.emulator, replace(process_of(model), **changes)
    return model._view(replace(emulator, processes=(process,)))


def use_few_waves(monkeypatch):
    """For sampled functions whose correlations do not matter. Any one point keeps its exact law."""
    monkeypatch.setattr(functions, "_MOST_WAVES", 0)
