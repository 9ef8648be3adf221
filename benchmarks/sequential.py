"""What an update costs beside a fit, and whether expected improvement finds Branin's minimum."""

import warnings
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import qmc

from sklearn_csgp import CompactGPRegressor, cutoff_for_density
from sklearn_csgp.datasets import load_photoz
from sklearn_csgp.design import select_next_runs

from . import problems
from .harness import Table, load_compiled_code, paper_model, quiet_fit, timed
from .search_problems import BRANIN_MINIMUM, branin

ROWS, ADDED, POINTS = 20_000, 10, 100
ALL_RUNS, CANDIDATES, SEEDS = 40, 10_000, 10
STARTS = ((10, None), (20, None), (10, 20))  # the runs at the first fit, and at any second
NEAR = 0.01


def minimise(seed: int, first_runs: int, refit_at: int | None) -> tuple[float, int]:
    """How near it gets, and how many warnings there were."""
    X, rng = qmc.LatinHypercube(2, seed=seed).random(first_runs), np.random.default_rng(seed)
    model = quiet_fit(CompactGPRegressor(random_state=seed), X, branin(X))
    with warnings.catch_warnings(record=True, action="always") as remarks:
        while len(X) < ALL_RUNS:
            if len(X) == refit_at:
                quiet_fit(model, X, branin(X))
            candidates = rng.random((CANDIDATES, 2))
            pick = select_next_runs(model, candidates, 1, criterion="expected_improvement")
            model.update(candidates[pick], branin(candidates[pick]))
            X = np.vstack([X, candidates[pick]])
    return float(branin(X).min() - BRANIN_MINIMUM), len(remarks)


def cases() -> Iterator[tuple[str, CompactGPRegressor, np.ndarray, np.ndarray]]:
    """Each has more rows than are fitted."""
    data, total = load_photoz(), ROWS + ADDED + POINTS
    X, y = np.vstack([data.X_train, data.X_test]), np.append(data.y_train, data.y_test)
    yield "galaxies, defaults", CompactGPRegressor(random_state=0), X[:total], y[:total]
    exact = CompactGPRegressor(solver="builtin", random_state=0)
    yield "galaxies, defaults but the solver", exact, X[:total], y[:total]
    for name, function, d in (("robot arm", problems.robot_arm, 8), ("rough", problems.rough, 4)):
        X = np.random.default_rng(0).random((total, d))
        yield f"{name}, defaults", CompactGPRegressor(random_state=0), X, function(X)
    for inference in ("mcmc", "map"):
        model = paper_model(C=cutoff_for_density(X, 0.002), nugget="auto", inference=inference)
        yield f"rough, paper's model, {inference}", model, X, problems.rough(X)


def time_update(model: CompactGPRegressor, X: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    old, new = slice(ROWS), slice(ROWS, ROWS + ADDED)
    fit = timed(lambda: quiet_fit(model, X[old], y[old]))[0]
    return fit, timed(lambda: model.update(X[new], y[new]).predict(X[-POINTS:], True))[0]


def run(options: Namespace) -> None:
    load_compiled_code()
    table = Table(options.output / "update.csv")
    for name, model, X, y in cases():
        fit, update = time_update(model, X, y)
        times = {"seconds to fit": fit, "to update and predict": update, "ratio": update / fit}
        table.add({"problem": name, "solver": model.solver_, **times})
    table = Table(options.output / "branin.csv")
    for first_runs, refit_at in STARTS:
        tasks = (delayed(minimise)(seed, first_runs, refit_at) for seed in range(SEEDS))
        gaps, remarks = np.transpose(Parallel(-1)(tasks))
        table.add(
            {
                "fitted at": f"{first_runs} runs" + (f", and at {refit_at}" if refit_at else ""),
                f"seeds within {NEAR}": f"{np.sum(gaps < NEAR)} of {SEEDS}",
                "median gap": np.median(gaps),
                "greatest gap": gaps.max(),
                "warnings": int(remarks.sum()),
            }
        )
