"""Probabilities of failure beside OpenTURNS's kriging, and the cost of sampled functions."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable

import numpy as np
import openturns as ot
from joblib import Parallel, delayed, parallel_config
from scipy import stats

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.uncertainty import failure_probability

from .harness import Table, isolated, load_compiled_code, quiet_fit, timed

N_PROBLEMS, HALF_WIDTH, REACH = 40, 5.0, stats.norm.ppf(0.95)
WIDENING, FOR_THE_TRUTH, FOR_THE_PEER = 1.8, 2**19, 2**15  # of importance samples
N_FUNCTIONS, N_POINTS = 100, 1_000_000

Function = Callable[[np.ndarray], np.ndarray]


def limit_state(kind: int, d: int, rng: np.random.Generator) -> Function:
    """A curved plane, a wavy one, a series system with kinks, or a ratio of exponentials."""
    a, b, c = np.linalg.qr(rng.normal(size=(d, d)))[0][[0, 1, -1]]
    size, rate = rng.uniform([0.3, 0.6], [1, 1.5])
    return [
        lambda X: X @ a + 0.2 * size * (X @ b) ** 2 + 0.02 * (X @ c) ** 3,
        lambda X: X @ a + size * np.sin(rate * X @ b) + 0.1 * np.sum(np.cos(X), axis=1),
        lambda X: np.maximum(np.abs(X @ a), size * X @ b + 0.1 * (X @ a) ** 2),
        lambda X: np.exp(0.3 * X @ a) / (1 + size * np.exp(0.3 * rate * X @ b)),
    ][kind]


def weighted_points(size: int, d: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Importance samples of standard normal inputs."""
    X = WIDENING * stats.qmc.MultivariateNormalQMC(np.zeros(d), seed=rng).random(size)
    logs = np.sum(stats.norm.logpdf(X) - stats.norm.logpdf(X, scale=WIDENING), axis=1)
    return X, np.exp(logs) / size


def ours(X: np.ndarray, y: np.ndarray, threshold: float) -> list[float]:
    model, inputs = quiet_fit(CompactGPRegressor(random_state=0), X, y), [stats.norm()] * X.shape[1]
    with warnings.catch_warnings(action="ignore"):
        found = failure_probability(model, inputs, threshold, side="above", random_state=0)
    return [found.probability, *found.interval]


def openturns(X: np.ndarray, y: np.ndarray, threshold: float) -> list[float]:
    """Matérn 5/2 with a linear trend. The bounds move the mean by 1.645 stds everywhere."""
    ot.Log.Show(ot.Log.NONE)
    d, level = X.shape[1], (threshold - y.mean()) / y.std()
    runs = ot.Sample(X / HALF_WIDTH), ot.Sample((y[:, None] - y.mean()) / y.std())
    kernel, trend = ot.MaternModel([1.0] * d, 2.5), ot.LinearBasisFactory(d).build()
    (fitter := ot.GaussianProcessFitter(*runs, kernel, trend)).run()
    (regression := ot.GaussianProcessRegression(fitter.getResult())).run()
    points, weights = weighted_points(FOR_THE_PEER, d, np.random.default_rng(0))
    points, result = ot.Sample(points / HALF_WIDTH), regression.getResult()
    variances = ot.GaussianProcessConditionalCovariance(result).getConditionalMarginalVariance(
        points
    )
    mean, std = np.ravel(result.getMetaModel()(points)), np.sqrt(np.ravel(variances).clip(0))
    return [weights @ (mean + side * REACH * std > level) for side in (0, -1, 1)]


METHODS = {"ours": ours, "OpenTURNS": openturns}


def one_problem(seed: int) -> list[list[float]]:
    """Each method's estimate and interval, as multiples of the truth, and its CPU seconds."""
    rng = np.random.default_rng(seed)
    d, truth = int(rng.integers(2, 6)), 10.0 ** -rng.integers(2, 7)
    function, (points, weights) = (
        limit_state(seed % 4, d, rng),
        weighted_points(FOR_THE_TRUTH, d, rng),
    )
    order = np.argsort(-(values := function(points)))
    threshold = values[order[np.searchsorted(np.cumsum(weights[order]), truth)]]
    unit = stats.qmc.LatinHypercube(d, seed=rng).random(d * int(rng.integers(15, 41)))
    X, out = HALF_WIDTH * (2 * unit - 1), []
    for method in METHODS.values():
        start = time.process_time()
        found = np.divide(method(X, function(X), threshold), truth)
        out.append([*found, time.process_time() - start])
    return out


def many_points(n_runs: int) -> tuple[float, float]:
    """The seconds for the functions, and for `predict` with stds at the same points."""
    rng = np.random.default_rng(0)
    X, points = rng.random((n_runs, 3)), rng.random((N_POINTS, 3))
    y = np.sin(5 * X[:, 0]) * np.abs(X[:, 1] - 0.4) + X[:, 2]
    model = quiet_fit(CompactGPRegressor(random_state=0), X, y)
    seconds = timed(lambda: model.sample_functions(N_FUNCTIONS, 0)(points).shape)[0]
    return seconds, timed(lambda: model.predict(points, return_std=True))[0]


def run(options: Namespace) -> None:
    table, seeds = (
        Table(options.output / "reliability.csv"),
        range(options.replications or N_PROBLEMS),
    )
    with parallel_config("loky", inner_max_num_threads=1, initializer=load_compiled_code):
        found = np.array(Parallel(-1)(delayed(one_problem)(options.first_seed + k) for k in seeds))
    for name, (estimate, low, high, seconds) in zip(METHODS, found.transpose(1, 2, 0), strict=True):
        factors = np.maximum(estimate, 1 / np.maximum(estimate, 1e-99))
        table.add(
            {
                "method": name,
                "truth held": np.mean((low <= 1) & (high >= 1)),
                "median factor of error": np.median(factors),
                "within a factor of 2": np.mean(factors < 2),
                "median ratio of the ends": np.median(high / np.maximum(low, 1e-99)),
                "seconds": np.median(seconds),
            }
        )
    table = Table(options.output / "functions.csv")
    for n_runs in (100, 3000) if not options.replications else ():
        (seconds, predicting), memory = isolated(many_points, n_runs)
        table.add({"runs": n_runs, "seconds": seconds, "ratio": seconds / predicting, "GB": memory})
