"""Timing, isolation and output, for all the benchmarks."""

import csv
import resource
import sys
import time
import warnings
from collections.abc import Callable
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.kernels import TruncatedPower

R = TypeVar("R")


def timed(function: Callable[[], R]) -> tuple[float, R]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_time(function: Callable[[], object], repeats: int = 3) -> float:
    return float(np.median([timed(function)[0] for _ in range(repeats)]))


def peak_flops() -> float:
    """What the machine reaches in a large matrix product."""
    square = np.random.default_rng(0).random((4000, 4000))
    return 2 * len(square) ** 3 / median_time(lambda: square @ square)


def isolated(
    function: Callable[..., R], *arguments: Any, patience: float | None = None
) -> tuple[R, float]:
    """The result from a new process, and that process's peak memory in GB.

    After `patience` seconds, the process is stopped with a `multiprocessing.TimeoutError`.
    """
    with get_context("forkserver").Pool(1) as pool:
        return pool.apply_async(with_peak_memory, (function, *arguments)).get(patience)


def with_peak_memory(function: Callable[..., R], *arguments: Any) -> tuple[R, float]:
    result = function(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def load_compiled_code() -> None:
    """Small fits on each solver, so that no timing includes numba's compilation."""
    X = np.random.default_rng(0).random((600, 2))
    y = np.sin(9 * X[:, 0]) * np.abs(X[:, 1] - 0.5)
    for settings in ({"density": 0.02, "inference": "map"}, {"n_draws": 8, "n_warmup": 0}):
        model = CompactGPRegressor(random_state=0, **settings)
        quiet_fit(model, X, y).predict(X, return_std=True)
    quiet_fit(CompactGPRegressor(random_state=0), X[:100], y[:100]).predict(X, return_std=True)


def quiet_fit(model: Any, X: np.ndarray, y: np.ndarray) -> Any:
    """Fit without the remarks on a bound or a chain length that was set on purpose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(X, y)


def paper_model(**changes: Any) -> CompactGPRegressor:
    """The model of Kaufman et al. (2011), but for C and the inference."""
    settings = {"degree": 4, "max_interaction": 2, "basis": "legendre", "coef_prior": "flat"}
    model = CompactGPRegressor(TruncatedPower(1.5), whiten=False, nugget=0, random_state=0)
    return model.set_params(**settings | changes)


class Table:
    """Prints each row and saves the table so far, so an interrupted run loses nothing.

    With `keys`, the stored rows stay until one with the same cells there replaces them.
    """

    def __init__(self, path: Path, keys: tuple[str, ...] = ()) -> None:
        self._path, self._keys = path, keys
        self.rows = read_table(path) if keys and path.exists() else []

    def add(self, row: dict[str, Any]) -> None:
        cells = {name: _cell(value) for name, value in row.items()}
        print("  ".join(f"{k}: {v}" for k, v in cells.items()), flush=True)
        for k, old in enumerate(self.rows):
            if self._keys and all(old[key] == cells[key] for key in self._keys):
                self.rows[k] = cells
                break
        else:
            self.rows.append(cells)
        with self._path.open("w", newline="") as stream:
            writer = csv.DictWriter(stream, self.rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(self.rows)


def read_table(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def panels(rows: int, columns: int, size: tuple[float, float] = (3.2, 2.7), **shared: Any) -> Any:
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained", dpi=80)
    return figure, figure.subplots(rows, columns, **shared)
