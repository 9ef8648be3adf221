"""Where people work: small fits, single points, the first call, and a grid. All on one thread."""

import os
import subprocess
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.utils import Bunch
from threadpoolctl import threadpool_limits

from sklearn_csgp import CompactGPRegressor

from . import peers, suite
from .harness import Table, load_compiled_code, median_time, read_table, timed

ROOT = Path(__file__).parents[1]
SETTINGS = ("tiny", "small")
CALLS, REPEATS, STEP = 101, 3, 1e-5

PEERS_IMPORT = "import sklearn.gaussian_process"
FIRST_CALL = """
import numpy as np
from sklearn_csgp import CompactGPRegressor
rng = np.random.default_rng(0)
X = rng.random((400, 3))
y = np.sin(6 * X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(0, 0.1, len(X))
CompactGPRegressor(random_state=0).fit(X, y).predict(rng.random((100, 3)), return_std=True)
"""


def fit_and_point(fit: Callable[[], Any], X_test: np.ndarray) -> tuple[float, float]:
    """The seconds to fit and predict, and then those for one point with its std."""
    with warnings.catch_warnings(action="ignore"):
        fitting, model = timed(fit)
        predicting = timed(lambda: model.predict(X_test, return_std=True))[0]
        one_point = partial(model.predict, X_test[:1], return_std=True)
        return fitting + predicting, median_time(one_point, CALLS)


def beside_dense_gp(data: Bunch) -> np.ndarray:
    """(task, ours or the peer's). The last task is the first again, beside libKriging."""
    train, test = peers.scaled(data := Bunch(**data, whiten=False))
    own = partial(CompactGPRegressor(random_state=0).fit, data.X_train, data.y_train)
    peer = partial(peers.dense_model(train.shape[1]).fit, train, data.y_train)
    found = np.transpose([fit_and_point(own, data.X_test), fit_and_point(peer, test)])
    return np.vstack([found, [found[0, 0], timed(partial(peers.libkriging, data))[0]]])


def beside_differences(n_points: int) -> list[float]:
    """The seconds for the gradient of 30 outputs, and for `predict` at all shifted points."""
    rng = np.random.default_rng(0)
    X, points, times = rng.random((80, 5)), rng.random((n_points, 5)), np.linspace(0, 3, 30)
    y = np.exp(-X[:, [0]] * times) * np.cos((1 + 2 * X[:, [1]]) * times + X[:, [2]]) + X[:, [3]]
    with warnings.catch_warnings(action="ignore"):
        model = CompactGPRegressor(random_state=0).fit(X, y * (1 + X[:, [4]]))
    steps = STEP * np.vstack([np.eye(5), -np.eye(5)])

    def differences() -> np.ndarray:
        shifted = model.predict((points + steps[:, None]).reshape(-1, 5)).reshape(2, 5, -1, 30)
        return (shifted[0] - shifted[1]) / (2 * STEP)

    calls = partial(model.predict_gradient, points), differences
    return [median_time(call, CALLS) for call in calls]


def with_empty_caches(code: str) -> float:
    """The CPU seconds of a new process."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with TemporaryDirectory() as cache:
        settings, before = os.environ | threads | {"NUMBA_CACHE_DIR": cache}, os.times()
        subprocess.check_call([sys.executable, "-c", code], cwd=ROOT, env=settings)
        return sum(os.times()[2:4]) - sum(before[2:4])


def grid_seconds() -> list[float]:
    """Ours over C and the degree, and the peer's over as many smoothnesses and noises."""
    X = np.random.default_rng(0).random((300, 3))
    y = np.sin(6 * X[:, 0]) + X[:, 1] * X[:, 2]
    ours = GridSearchCV(CompactGPRegressor(random_state=0), {"C": [0.5, 1, 2], "degree": [1, 2, 3]})
    grid = {"kernel__k1__k2__nu": [1.5, 2.5, np.inf], "alpha": [1e-10, 1e-8, 1e-6]}
    searches = ours, GridSearchCV(peers.dense_model(X.shape[1]), grid)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        clone(ours).set_params(cv=2).fit(X, y)  # compiles
        return [timed(partial(search.fit, X, y))[0] for search in searches]


def run(options: Namespace) -> None:
    load_compiled_code()
    table = Table(options.output / "everyday.csv")

    def report(task: str, peer: str, pairs: Any) -> None:
        ours, theirs = np.transpose(pairs)
        table.add(
            {
                "task": task,
                "milliseconds": 1000 * np.median(ours),
                "beside": peer,
                "its milliseconds": 1000 * np.median(theirs),
                "median ratio": np.median(ours / theirs),
                "largest ratio": np.max(ours / theirs),
            }
        )

    for setting in SETTINGS:
        rows = (row for row in read_table(suite.REFERENCE) if row["setting"] == setting)
        with threadpool_limits(1):
            loaded = filter(None, (suite.load(row, options.data_dir) for row in rows))
            found = np.array([beside_dense_gp(data) for data in loaded])
        if not len(found):
            print(f"Skipping {setting}: it needs the folder suite in --data-dir.")
            continue
        report(f"fit and predict, {setting}", "scikit-learn's GP", found[:, 0])
        report(f"the same, {setting}", "libKriging", found[:, 2])
        report(f"one point with its std, {setting}", "scikit-learn's GP", found[:, 1])
    for n_points, label in ((1, "one point"), (100, "100 points")):
        with threadpool_limits(1):
            report(f"gradient at {label}", "central differences", [beside_differences(n_points)])
    first = [list(map(with_empty_caches, (FIRST_CALL, PEERS_IMPORT))) for _ in range(REPEATS)]
    report("first call", "importing scikit-learn's GP", first)
    report("grid of 46 fits", "scikit-learn's GP", [grid_seconds()])
