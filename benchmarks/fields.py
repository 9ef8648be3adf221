"""Fields: few runs of very many outputs, beside every thirtieth of those outputs."""

import time
from argparse import Namespace
from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.metrics import crps, interval_coverage

from .harness import Table, isolated, load_compiled_code, quiet_fit

N_RUNS, N_INPUTS, THINNING = 100, 5, 30


def smooth(x: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """A hill that moves over a wave."""
    squares = (u - 0.2 - 0.6 * x[0]) ** 2 + (v - 0.2 - 0.6 * x[1]) ** 2
    return (1 + x[3]) * np.exp(-squares / (0.05 + 0.1 * x[2])) + 0.3 * np.sin(3 * u * x[4] + 2 * v)


def front(x: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    ahead = u - 0.25 - 0.5 * x[0] - 0.1 * x[1] * np.sin(6 * v)
    return (1 + x[3]) * np.tanh(ahead / (0.03 + 0.05 * x[2])) + 0.2 * x[4] * v


def cone(x: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """It stands on a plain, nearly half of which no run reaches."""
    distances = np.hypot(u - 0.35 - 0.3 * x[0], v - 0.35 - 0.3 * x[1])
    return np.maximum(0, 0.15 + 0.15 * x[2] - distances) * (1 + x[3] + v * x[4])


def noisy(x: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(x.view(np.uint64))
    return smooth(x, u, v) + rng.normal(0, 0.005 + 0.05 * u)


Field = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
# Each field, its outputs, and the points at which it is predicted.
CASES: list[tuple[Field, int, int]] = [
    *((field, 30_000, 200) for field in (smooth, front, cone, noisy)),
    (smooth, 1_000_000, 20),
]


def simulate(field: Field, X: np.ndarray, n_outputs: int, step: int) -> np.ndarray:
    """At every so many cells of a grid."""
    width = round(np.sqrt(4 * n_outputs / 3))
    rows, columns = np.divmod(np.arange(0, n_outputs, step), width)
    out = np.empty((len(X), len(rows)))
    for own, x in zip(out, X, strict=True):
        own[:] = field(x, columns / width, rows * width / n_outputs)
    return out


def measure(field: Field, n_outputs: int, n_points: int, step: int) -> tuple[float, float, float]:
    """CPU seconds, CRPS and coverage."""
    load_compiled_code()
    X = qmc.LatinHypercube(N_INPUTS, seed=0).random(N_RUNS)
    points, y = (
        np.random.default_rng(1).random((n_points, N_INPUTS)),
        simulate(field, X, n_outputs, step),
    )
    start = time.process_time()
    mean, std = quiet_fit(CompactGPRegressor(random_state=0), X, y).predict(points, return_std=True)
    seconds = time.process_time() - start
    # One point at a time, so that scoring does not set the peak of the memory.
    truths = (simulate(field, x[None], n_outputs, step)[0] for x in points)
    each = zip(truths, mean, std, strict=True)
    score, coverage = np.mean([(crps(*one), interval_coverage(*one)) for one in each], axis=0)
    return seconds, float(score), float(coverage)


def run(options: Namespace) -> None:
    table = Table(options.output / "fields.csv", keys=("field", "outputs"))
    for field, n_outputs, n_points in CASES:
        (seconds, score, coverage), memory = isolated(measure, field, n_outputs, n_points, 1)
        thinned = isolated(measure, field, n_outputs, n_points, THINNING)[0][0]
        table.add(
            {
                "field": field.__name__,
                "outputs": n_outputs,
                "points": n_points,
                "seconds": seconds,
                "thirtieth": thinned,
                "ratio": seconds / thinned,
                "peak GB": memory,
                "CRPS": score,
                "95% coverage": coverage,
            }
        )
