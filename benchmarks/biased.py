"""Calibration of simulators that are wrong: simulated problems, and real spot welds."""

import time
import warnings
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config
from scipy.stats import norm, qmc

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.calibration import calibrate

from .harness import Table, load_compiled_code, quiet_fit

N_PROBLEMS, N_NEW, RUNS_PER_INPUT, REACH = 40, 30, 15, norm.ppf(0.95)
DISCREPANCIES: dict[str, Any] = {"Gaussian process": "gp", "none": 0.0}
TUNING = (0.8, 8.0)  # the prior of the spot weld's one unknown input


@dataclass(frozen=True)
class Problem:
    """One or two controls and unknown inputs, all on [0, 1], and a number or a curve as output."""

    n_controls: int
    times: np.ndarray
    rates: np.ndarray
    wave: np.ndarray

    def simulator(self, X: np.ndarray) -> np.ndarray:
        (a, b, c), times = self.rates, self.times
        first, last, theta, phi = (X[:, [k]] for k in (0, self.n_controls - 1, self.n_controls, -1))
        rise = 1 - np.exp(-(1 + a * theta) * (0.2 + first) * times)
        return (1 + phi) * rise + b * np.sin(c * last + 2 * theta) * times

    def lacking(self, controls: np.ndarray) -> np.ndarray:
        """The smooth term that reality has too, with a size of about 1."""
        phases = controls @ self.wave[: self.n_controls, None] + self.wave[2] * self.times
        return np.sqrt(2) * np.sin(phases + self.wave[3])


def one_problem(seed: int) -> list[dict[str, float]]:
    """The scores with each kind of discrepancy."""
    rng = np.random.default_rng(seed)
    (c, p), is_curve = rng.integers(1, 3, 2), seed % 2
    times = np.linspace(0.1, 1, 12) if is_curve else np.ones(1)
    problem = Problem(c, times, rng.uniform([1, 0.2, 1], [4, 1, 4]), rng.uniform(1, [5, 5, 4, 7.3]))
    X = qmc.LatinHypercube(c + p, seed=rng).random(RUNS_PER_INPUT * (c + p))
    y, truth = problem.simulator(X), rng.uniform(0.1, 0.9, p)
    model = quiet_fit(CompactGPRegressor(random_state=0), X, y)
    size, sd = y.std() * rng.uniform([0.05, 0.01], [0.3, 0.08])

    def reality(controls: np.ndarray) -> np.ndarray:
        rows = np.column_stack([controls, np.tile(truth, (len(controls), 1))])
        return problem.simulator(rows) + size * problem.lacking(controls)

    settings = qmc.LatinHypercube(c, seed=rng).random((5 if is_curve else 8) * c).repeat(2, axis=0)
    observed, new, out = rng.normal(reality(settings), sd), rng.random((N_NEW, c)), []
    for discrepancy in DISCREPANCIES.values():
        options = {"controls": dict(enumerate(settings.T)), "discrepancy": discrepancy}
        start = time.process_time()
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = calibrate(model, observed, "auto", [(0, 1)] * p, random_state=0, **options)
        seconds, (mean, std) = time.process_time() - start, found.predict(new, return_std=True)
        low, high = np.quantile(found.draws[:, c:], [0.05, 0.95], axis=0)
        out.append(
            {
                "inputs held": np.mean((low <= truth) & (truth <= high)),
                "their width": np.mean(high - low),
                "reality held": np.mean(np.abs(mean - reality(new)) <= REACH * std),
                "its RMSE": np.sqrt(np.mean((mean - reality(new)) ** 2)) / y.std(),
                "warned of a pattern": any("pattern" in str(one.message) for one in caught),
                "converged": found.converged,
                "seconds": seconds,
            }
        )
    return out


def without_a_setting(model: Any, rest: pd.DataFrame, held: pd.DataFrame, kind: Any) -> list[float]:
    """The error in the mean of the welds that were held out, and the std of that error."""
    options = {"controls": rest.drop(columns="diameter"), "discrepancy": kind, "random_state": 0}
    with warnings.catch_warnings(action="ignore"):
        found = calibrate(model, rest.diameter, "auto", {"tuning": TUNING}, **options)
        mean, std = found.predict(held.drop(columns="diameter")[:1], return_std=True)
    return [mean[0] - held.diameter.mean(), np.hypot(std[0], found.noise_std[0] / len(held) ** 0.5)]


def spot_weld(folder: Path, table: Table) -> None:
    runs, welds = (pd.read_csv(folder / f"spot_weld_{name}.csv") for name in ("runs", "field"))
    model = quiet_fit(CompactGPRegressor(random_state=0), runs.iloc[:, :-1], runs.diameter)
    settings = [own for _, own in welds.groupby(["load", "current", "thickness"])]
    for name, kind in DISCREPANCIES.items():
        task = delayed(without_a_setting)
        found = Parallel(-1)(task(model, welds.drop(own.index), own, kind) for own in settings)
        errors, stds = np.transpose(found)
        held = f"{np.sum(np.abs(errors) <= REACH * stds)} of {len(errors)}"
        table.add({"discrepancy": name, "RMSE": np.sqrt(np.mean(errors**2)), "held": held})


def run(options: Namespace) -> None:
    table, seeds = Table(options.output / "biased.csv"), range(options.replications or N_PROBLEMS)
    with parallel_config("loky", inner_max_num_threads=1, initializer=load_compiled_code):
        found = Parallel(-1)(delayed(one_problem)(options.first_seed + k) for k in seeds)
        for name, rows in zip(DISCREPANCIES, zip(*found, strict=True), strict=True):
            means = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
            table.add({"discrepancy": name} | means)
        if options.data_dir and (options.data_dir / "spot_weld_runs.csv").exists():
            spot_weld(options.data_dir, Table(options.output / "spot_weld.csv"))
        else:
            print("Skipping the spot welds: they need their two files in --data-dir.")
