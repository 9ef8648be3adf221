"""Few active inputs among many, real ensembles beside libKriging, and a category of many levels.

Times are CPU seconds on one thread, to fit and to predict with stds.
"""

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.utils import Bunch
from threadpoolctl import threadpool_limits

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.metrics import crps, interval_coverage

from . import peers, problems
from .harness import Table, load_compiled_code, quiet_fit
from .search_problems import hartmann

N_TEST, FLOOR = 1000, 1e-5  # the second is in sds of y, and is added to both scores of a ratio
ENSEMBLES = ("onera_drag", "cardiac")


# Each function with its active inputs, and then the inputs and the runs of each case.
FUNCTIONS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int]] = {
    "Friedman": (problems.exact_friedman, 5),
    "noisy Friedman": (problems.friedman, 5),
    "Hartmann": (hartmann, 6),
    "borehole": (problems.borehole, 8),
}
SIZES = ((50, 100), (200, 100), (100, 300), (200, 1000))
CASES = [
    *((name, *size) for name in FUNCTIONS for size in SIZES),
    ("noisy Friedman", 200, 5000),
    ("Hartmann", 50, 5000),
    ("Friedman", 1000, 300),
]


def ours(data: Bunch) -> peers.Prediction:
    data.model = quiet_fit(CompactGPRegressor(random_state=0), data.X_train, data.y_train)
    return data.model.predict(data.X_test, return_std=True)


def measure(method: Callable[[Bunch], peers.Prediction], data: Bunch) -> tuple[float, float, float]:
    """The CRPS, the coverage and the seconds."""
    start = time.process_time()
    found = method(data)
    seconds = time.process_time() - start
    return crps(data.y_test, *found), interval_coverage(data.y_test, *found), seconds


def split(X: np.ndarray | pd.DataFrame, y: np.ndarray) -> Bunch:
    return Bunch(X_train=X[N_TEST:], y_train=y[N_TEST:], X_test=X[:N_TEST], y_test=y[:N_TEST])


def beside_the_active_inputs(table: Table, seed: int) -> None:
    ratios = []
    for name, d, n in CASES:
        (function, count), rng = FUNCTIONS[name], np.random.default_rng([seed, d, n])
        X, active = rng.random((N_TEST + n, d)), np.sort(rng.choice(d, count, replace=False))
        y = function(X[:, active])
        score, coverage, seconds = measure(ours, data := split(X, y))
        best, _, least = measure(ours, split(X[:, active], y))
        ratios.append([(score + FLOOR * y.std()) / (best + FLOOR * y.std()), seconds / least])
        found = int(data.model.active_inputs_[active].sum())
        cells = {"function": name, "inputs": d, "runs": n, "active kept": f"{found} of {count}"}
        cells["inert kept"] = int(data.model.active_inputs_.sum()) - found
        cells |= dict(zip(("CRPS ratio", "time ratio"), ratios[-1], strict=True))
        table.add(cells | {"seconds": seconds, "coverage": coverage})
    means = dict(zip(("CRPS ratio", "time ratio"), gmean(ratios), strict=True))
    table.add(dict.fromkeys(table.rows[0], "") | {"function": "geometric mean"} | means)


def with_levels(n_levels: int, n_runs: int = 500) -> Bunch:
    """Each level shifts the output, and tilts it along one of three numbers."""
    rng = np.random.default_rng(0)
    X, codes = rng.random((N_TEST + n_runs, 3)), rng.integers(n_levels, size=N_TEST + n_runs)
    shifts, slopes = rng.normal(0, [[0.5], [0.3]], (2, n_levels))[:, codes]
    y = np.sin(4 * X[:, 0]) + X[:, 1] + shifts + slopes * X[:, 2] + rng.normal(0, 0.02, len(X))
    return split(pd.DataFrame(X, columns=[*"abc"]).assign(level=codes.astype(str)), y)


def run(options: Namespace) -> None:
    load_compiled_code()
    with threadpool_limits(1):
        table = Table(options.output / "ensembles.csv")
        for name, data in problems.chosen(ENSEMBLES, options):
            own, peer = map(partial(measure, data=data), (ours, peers.libkriging))
            cells = {"problem": name, "inputs kept": int(data.model.active_inputs_.sum())}
            cells |= {"CRPS ratio": own[0] / peer[0], "time ratio": own[2] / peer[2]}
            table.add(cells | {"seconds": own[2], "coverage": own[1], "its coverage": peer[1]})
        table = Table(options.output / "levels.csv")
        for n_levels in (5, 100):
            _, coverage, seconds = measure(ours, with_levels(n_levels))
            table.add({"levels": n_levels, "seconds": seconds, "coverage": coverage})
        beside_the_active_inputs(Table(options.output / "many_inputs.csv"), options.first_seed)
