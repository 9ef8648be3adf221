"""Calibration and history matching on real spectra, where the true inputs are known."""

from argparse import Namespace
from typing import Any

import numpy as np
from scipy.stats import qmc
from sklearn.utils import Bunch

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.calibration import calibrate, history_match

from . import problems
from .harness import Table, isolated, load_compiled_code, timed

# The problem, the runs to train on, the observations, and the noise's sd.
CASES = {
    "cosmo_pk_class": ("cosmo_pk_class", 100, 30, 0.01),
    "cosmo_hacc_pk": ("cosmo_hacc_pk", 51, 13, 0.002),
    "class, little noise": ("cosmo_pk_class", 100, 30, None),
}
ERROR_OVER_NOISE = 10  # where no sd is given, each output's follows from the emulator's
CANDIDATES, MANY_CANDIDATES = 5000, 1_000_000
NOISE_SEEDS = (0, 1, 2)  # for real noise: with 30 observations, one's coverage has an sd of 0.03
HELD = "90% intervals that hold the truth"


def box_of(data: Bunch) -> np.ndarray:
    every = np.vstack([data.X_train, data.X_test])
    return np.column_stack([every.min(axis=0), every.max(axis=0)])


def uniform(box: np.ndarray, count: int) -> np.ndarray:
    return qmc.scale(np.random.default_rng(0).random((count, len(box))), *box.T)


def judge(model: Any, truth: np.ndarray, observed: np.ndarray, sd: Any, box: np.ndarray) -> dict:
    seconds, found = timed(lambda: calibrate(model, observed, sd**2, box, random_state=0))
    low, high = np.quantile(found.draws, [0.05, 0.95], axis=0)
    wave = history_match(model, observed, sd**2, np.vstack([truth, uniform(box, CANDIDATES)]))
    return {
        HELD: np.mean((low <= truth) & (truth <= high)),
        "the same for the prior alone": np.mean(
            np.abs(truth - box.mean(1)) <= 0.45 * np.ptp(box, 1)
        ),
        "width of the intervals, as a share of the box": np.mean(
            (high - low) / np.ptp(box, axis=1)
        ),
        "calibrations that converged": found.converged,
        "the emulator's std over the noise's": np.median(found.emulator_std / sd),
        "the variance inflation": found.allowance,
        "seconds for one": seconds,
        "history matches that keep the truth": wave.plausible[0],
        "share of the box that they rule out": 1 - wave.plausible[1:].mean(),
    }


def time_many(model: Any, observed: np.ndarray, sd: Any, box: np.ndarray) -> float:
    return timed(lambda: history_match(model, observed, sd**2, uniform(box, MANY_CANDIDATES)))[0]


def measure(data: Bunch, n: int, count: int, sd: Any) -> dict[str, float | str]:
    model = CompactGPRegressor(random_state=0).fit(data.X_train[:n], data.y_train[:n])
    box, rows, by_seed = box_of(data), [], []
    seeds = NOISE_SEEDS if sd else NOISE_SEEDS[:1]
    if sd is None:
        sd = np.median(model.predict(uniform(box, 200), True)[1], axis=0) / ERROR_OVER_NOISE
    for seed in seeds:
        noisy = np.random.default_rng(seed).normal(data.y_test[:count], sd)
        rows += [judge(model, *pair, sd, box) for pair in zip(data.X_test, noisy, strict=False)]
        by_seed.append(f"{np.mean([row[HELD] for row in rows[-count:]]):.3f}")
    seconds, memory = isolated(time_many, model, noisy[0], sd, box)
    means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
    return {
        HELD: means.pop(HELD),
        "the same, for each draw of the noise": ", ".join(by_seed),
        **means,
        "seconds for the slowest calibration": max(row["seconds for one"] for row in rows),
        f"seconds for {MANY_CANDIDATES:,} candidates": seconds,
        "GB for them": memory,
    }


def run(options: Namespace) -> None:
    load_compiled_code()
    loaded = dict(problems.chosen({case[0] for case in CASES.values()}, options))
    found = {
        label: measure(loaded[name], *sizes)
        for label, (name, *sizes) in CASES.items()
        if name in loaded
    }
    table = Table(options.output / "inverse.csv")
    for label in next(iter(found.values()), []):
        table.add({"measure": label, **{name: own[label] for name, own in found.items()}})
