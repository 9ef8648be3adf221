"""The defaults on many small random problems, beside scikit-learn's GP."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.utils import Bunch

from sklearn_csgp.metrics import crps, interval_coverage

from . import peers
from .accuracy import defaults
from .harness import Table
from .small_problems import draw

N_PROBLEMS, RESTARTS = 200, 3
WORST_RATIO, LEAST_COVERAGE = 2.0, 0.7  # beyond these, a prediction is wrong


def compare(seed: int) -> dict[str, Any]:
    data = Bunch(**draw(seed), order=2.5, whiten=False)
    with warnings.catch_warnings(record=True, action="always") as heard:
        ours = defaults(data)
    theirs, y = peers.dense_gp(data, RESTARTS), data.y_test
    return {
        "seed": str(seed),
        "design": data.design,
        "function": data.function,
        "rows": len(data.y_train),
        "inputs": data.X_train.shape[1],
        "noise": data.noise,
        "RMSE ratio": float(np.linalg.norm(ours[0] - y) / np.linalg.norm(theirs[0] - y)),
        "CRPS ratio": crps(y, *ours) / crps(y, *theirs),
        "coverage": interval_coverage(y, *ours),
        "its coverage": interval_coverage(y, *theirs),
        "warned": "yes" if heard else "no",
    }


def is_wrong(row: dict[str, Any]) -> bool:
    return row["RMSE ratio"] > WORST_RATIO or row["coverage"] < LEAST_COVERAGE


def tally(rows: list[dict[str, Any]]) -> dict[str, Any]:
    def count(condition: Any) -> int:
        return sum(map(condition, rows))

    return {
        "problems": len(rows),
        "median CRPS ratio": float(np.median([row["CRPS ratio"] for row in rows])),
        "median coverage": float(np.median([row["coverage"] for row in rows])),
        "wrong, unwarned": count(lambda row: is_wrong(row) and row["warned"] == "no"),
        "warned": count(lambda row: row["warned"] == "yes"),
        "scikit-learn wrong": count(
            lambda row: row["RMSE ratio"] < 1 / WORST_RATIO or row["its coverage"] < LEAST_COVERAGE
        ),
    }


def run(options: Namespace) -> None:
    seeds = range(options.first_seed, options.first_seed + (options.replications or N_PROBLEMS))
    rows = Parallel(-1)(delayed(compare)(seed) for seed in seeds)
    summary, wrong = (Table(options.output / name) for name in ("small.csv", "small_wrong.csv"))
    for design in sorted({row["design"] for row in rows}):
        summary.add({"design": design, **tally([row for row in rows if row["design"] == design])})
    summary.add({"design": "all", **tally(rows)})
    for row in filter(is_wrong, rows):
        wrong.add(row)
