"""The error as runs are added, on both sides of each size at which the method changes."""

from argparse import Namespace

import numpy as np

from sklearn_csgp import CompactGPRegressor

from .harness import Table, load_compiled_code, quiet_fit

SIZES, N_TEST = (480, 620, 700, 1000, 1100, 2000), 1000


def a_sum(u: np.ndarray) -> np.ndarray:
    """Of a wave with a soft kink in each input."""
    return np.sum(np.abs(u - 0.4) ** 2.5 * np.sin((6 + 2 * np.arange(u.shape[1])) * u), axis=1)


def a_product(u: np.ndarray) -> np.ndarray:
    return np.prod(1 + np.sin(7 * u) / (1 + np.arange(u.shape[1])), axis=1)


def run(options: Namespace) -> None:
    load_compiled_code()
    table = Table(options.output / "more_runs.csv")
    X, points = np.split(np.random.default_rng(0).random((max(SIZES) + N_TEST, 6)), [-N_TEST])
    for name, function in {"a sum": a_sum, "a product": a_product}.items():
        cells, truth = {"runs": name}, function(points)
        for n in SIZES:
            model = quiet_fit(CompactGPRegressor(random_state=0), X[:n], function(X[:n]))
            cells[f"{n:,}"] = np.sqrt(np.mean((model.predict(points) - truth) ** 2)) / truth.std()
        table.add(cells)
