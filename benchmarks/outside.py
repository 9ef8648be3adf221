"""An emulator outside Python: one point from C, a file through the command, a catalogue on Dask."""

import subprocess
import sys
import time
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Timer

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.csv
from distributed import Client
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from sklearn_csgp import CompactGPRegressor, load
from sklearn_csgp.export import to_c

from . import problems
from .harness import Table, median_time, quiet_fit, timed, with_peak_memory
from .search_problems import branin, hartmann

N_RUNS, N_STREAMED, N_CATALOGUE, N_FILES, KILLED_AFTER = 100, 10**7, 2 * 10**7, 40, 20.0
FUNCTIONS = {
    "Branin": (branin, 2),
    "rough": (problems.rough, 4),
    "Hartmann": (hartmann, 6),
    "robot arm": (problems.robot_arm, 8),
}
FLAGS = {"AVX-512": [], "AVX2": ["-DCSGP_MOST_LANES=4"], "plain C": ["-DCSGP_MOST_LANES=1"]}
TIMER = """
#include <stdio.h>
#include <time.h>
#include "model.h"
int main(void)
{
    enum { CALLS = 20000 };
    double x[MODEL_N_INPUTS], mean, std;
    for (int with_std = 0; with_std < 2; with_std++) {
        const clock_t start = clock();
        for (int i = 0; i < CALLS; i++) {
            for (int k = 0; k < MODEL_N_INPUTS; k++) x[k] = 0.1 + (i * (2 * k + 7) % 101) / 125.0;
            if (model_predict(x, &mean, with_std ? &std : NULL)) return 1;
        }
        printf("%g ", (double)(clock() - start) / CLOCKS_PER_SEC / CALLS);
    }
    return 0;
}
"""


def fitted(name: str) -> tuple[CompactGPRegressor, np.ndarray, np.ndarray]:
    function, d = FUNCTIONS[name]
    X = np.random.default_rng(0).random((N_RUNS, d))
    return quiet_fit(CompactGPRegressor(random_state=0), X, y := function(X)), X, y


def from_c(name: str, folder: Path) -> dict[str, object]:
    model, X, y = fitted(name)
    kernel = 1.0 * Matern(np.ones(X.shape[1]), nu=2.5) + WhiteKernel(1e-4)
    peer = quiet_fit(GaussianProcessRegressor(kernel, normalize_y=True), X, y)
    theirs = median_time(lambda: [peer.predict(X[:1]) for _ in range(1000)]) / 1000
    to_c(model, folder / "model.c")
    (folder / "timer.c").write_text(TIMER)
    row: dict[str, object] = {"function": name, "draws": model.diagnostics_.n_mean_draws}
    for label, flags in FLAGS.items():
        subprocess.run(["cc", "-O2", *flags, "timer.c", "model.c", "-lm"], cwd=folder, check=True)
        mean, both = np.median(
            [[*map(float, subprocess.check_output(folder / "a.out").split())] for _ in range(3)], 0
        )
        if not flags:
            row |= {"µs for a mean": 1e6 * mean, "with the std": 1e6 * both}
        row[f"times quicker, {label}"] = theirs / mean
    return row


def points(seed: int, count: int) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(seed).random((count, 4)), columns=[*"abcd"])


def streamed(folder: Path) -> dict[str, object]:
    pyarrow.csv.write_csv(pa.table(points(0, N_STREAMED)), folder / "points.csv")
    command = [
        sys.executable,
        "-m",
        "sklearn_csgp",
        "predict",
        "model.csgp",
        "points.csv",
        "-o",
        "out.csv",
    ]
    start, process, peak = time.perf_counter(), psutil.Popen(command, cwd=folder), 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.05)
    seconds = time.perf_counter() - start
    with open(folder / "out.csv", "rb") as file:
        return {"rows written": sum(1 for _ in file) - 1, "seconds": seconds, "GB": peak / 1e9}


def on_a_cluster(folder: Path) -> float:
    """One worker is killed on the way."""
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        victim = psutil.Process(next(iter(client.run(lambda: psutil.Process().pid).values())))
        catalogue = dd.read_parquet(folder / "catalogue")
        mean, std = load(folder / "model.csgp").predict(catalogue, return_std=True)
        Timer(KILLED_AFTER, victim.kill).start()
        seconds = timed(
            lambda: catalogue.assign(mean=mean, std=std).to_parquet(folder / "predicted")
        )[0]
        assert not victim.is_running()
    return seconds


def catalogued(folder: Path) -> dict[str, object]:
    (folder / "catalogue").mkdir()
    for k in range(N_FILES):
        points(k, N_CATALOGUE // N_FILES).to_parquet(folder / f"catalogue/{k}.parquet")
    # The pool of `isolated` may have no children, and the workers would be such.
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        seconds, memory = pool.submit(with_peak_memory, on_a_cluster, folder).result()
    written = dd.read_parquet(folder / "predicted", columns=["std"])["std"].count().compute()
    return {"rows written": int(written), "seconds": seconds, "GB": memory}


def run(options: Namespace) -> None:
    with TemporaryDirectory() as name:
        folder, wanted = Path(name), options.problems or ["C", "command", "Dask"]
        table = Table(options.output / "c_export.csv")
        for function in FUNCTIONS if "C" in wanted else ():
            table.add(from_c(function, folder))
        X = points(1, N_RUNS)
        quiet_fit(CompactGPRegressor(random_state=0), X, problems.rough(X.to_numpy())).save(
            folder / "model.csgp"
        )
        table = Table(options.output / "catalogues.csv", ("way",))
        for way, measure in {"command": streamed, "Dask": catalogued}.items():
            if way in wanted:
                table.add({"way": way, **measure(folder)})
