"""The defaults on many problems of every size, beside the best peer.

``suite/NAME.npz`` in the data directory holds X_test and, for each setting S, X_train_S,
y_train_S and y_test_S. The functions are from the study of emulators by Rumsey et al., with
values computed by reidmorris/duqling_py. The setting "large" takes its data from `problems`.

The peers' figures are of one seed. A ratio of CRPS has the problem's floor added to both
scores, so that rounding error decides nothing.
"""

import time
import warnings
from argparse import Namespace
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed, parallel_config
from scipy.stats import gmean
from sklearn.utils import Bunch

from sklearn_csgp.metrics import crps, interval_coverage

from . import problems
from .accuracy import defaults
from .harness import Table, load_compiled_code, read_table

REFERENCE = Path(__file__).with_name("suite_reference.csv")
ACCEPTABLE_COVERAGE = (0.9, 0.99)  # of 95% intervals
POOR_COVERAGE = 0.85


@dataclass(frozen=True)
class Result:
    """One problem's means over the seeds. The ratio is NaN where no peer has a figure."""

    reference: dict[str, str]
    crps: float
    coverage: float
    seconds: float

    @property
    def ratio(self) -> float:
        floor = float(self.reference["floor"])
        return (self.crps + floor) / (float(self.reference["peer CRPS"] or "nan") + floor)


def load(reference: dict[str, str], data_dir: Path | None) -> Bunch | None:
    setting, name = reference["setting"], reference["problem"]
    if setting == "large":
        return problems.load(name, data_dir)
    if data_dir is None or not (path := data_dir / "suite" / f"{name}.npz").exists():
        return None
    with np.load(path) as arrays:
        own = {key: arrays[f"{key}_{setting}"] for key in ("X_train", "y_train", "y_test")}
        return Bunch(**own, X_test=arrays["X_test"])


def measure(reference: dict[str, str], data: Bunch, n_seeds: int) -> Result:
    found = []
    for seed in range(n_seeds):
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            prediction = defaults(data, seed)
        seconds = time.process_time() - start
        scores = crps(data.y_test, *prediction), interval_coverage(data.y_test, *prediction)
        found.append((*scores, seconds))
    scores, coverages, times = np.transpose(found)
    return Result(reference, gmean(scores), coverages.mean(), times.mean())


def count_off(coverages: list[float]) -> str:
    low, high = ACCEPTABLE_COVERAGE
    return f"{np.sum(np.less(coverages, low))} + {np.sum(np.greater(coverages, high))}"


def summarise(setting: str, results: list[Result]) -> dict[str, Any]:
    ratios, seconds = [one.ratio for one in results], [one.seconds for one in results]
    worst = results[np.nanargmax(ratios)]
    return {
        "setting": setting,
        "problems": len(results),
        "CRPS to best peer": gmean(ratios, nan_policy="omit"),
        "its median": np.nanmedian(ratios),
        "its worst": f"{worst.ratio:.2f}, {worst.reference['problem']}",
        "coverage": np.mean([one.coverage for one in results]),
        "under 85%": sum(one.coverage < POOR_COVERAGE for one in results),
        "off": count_off([one.coverage for one in results]),
        "median CPU": np.median(seconds),
        "longest CPU": max(seconds),
    }


def run(options: Namespace) -> None:
    wanted = options.problems
    references = [row for row in read_table(REFERENCE) if not wanted or row["setting"] in wanted]
    table = Table(options.output / "suite.csv", keys=("setting",))
    # Times are CPU seconds on one thread, so the problems may share the machine.
    with parallel_config("loky", inner_max_num_threads=1, initializer=load_compiled_code):
        for setting, rows in groupby(references, lambda row: row["setting"]):
            loaded = ((row, load(row, options.data_dir)) for row in rows)
            tasks = [
                delayed(measure)(row, data, options.replications or 1)
                for row, data in loaded
                if data is not None
            ]
            if tasks:
                table.add(summarise(setting, Parallel(-1)(tasks)))
            else:
                print(f"Skipping {setting}: it needs the folder suite in --data-dir.")
