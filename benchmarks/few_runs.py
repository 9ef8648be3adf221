"""The intervals on few runs of a smooth simulator, which a learned warp fits very closely."""

from argparse import Namespace

import numpy as np
from joblib import Parallel, delayed
from scipy.special import erf
from scipy.stats import qmc

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.metrics import crps, interval_coverage

from .harness import Table, quiet_fit

SIZES, SEEDS, TEST_POINTS = (40, 100, 300), 6, 1000
SETTINGS = {"defaults": {}, "no maps": {"warp": False, "whiten": False}}


def log_plume(unit: np.ndarray) -> np.ndarray:
    """The logarithm of the tutorial's simulator, on the unit cube."""
    source, width, speed, half_life = qmc.scale(unit, [10, 5, 0.05, 50], [100, 30, 0.5, 500]).T
    loss = 10 * (np.sqrt(1 + 40 * np.log(2) / (half_life * speed)) - 1)
    return np.log(source * erf(width / (4 * np.sqrt(200)))) - loss


def measure(n_runs: int, settings: dict[str, bool], seed: int) -> tuple[float, float, float]:
    """The CRPS, the coverage, and the median error at new points over that of leave-one-out."""
    X, new = (qmc.LatinHypercube(4, rng=seed).random(n) for n in (n_runs, TEST_POINTS))
    y, truth = log_plume(X), log_plume(new)
    model = quiet_fit(CompactGPRegressor(random_state=seed, **settings), X, y)
    mean, std = model.predict(new, return_std=True)
    optimism = np.median(np.abs(truth - mean)) / np.median(np.abs(y - model.loo_predict()))
    return crps(truth, mean, std), interval_coverage(truth, mean, std), optimism


def run(options: Namespace) -> None:
    table = Table(options.output / "few_runs.csv")
    for n_runs in SIZES:
        for name, settings in SETTINGS.items():
            tasks = (delayed(measure)(n_runs, settings, seed) for seed in range(SEEDS))
            scores, coverages, optimism = np.transpose(Parallel(-1)(tasks))
            table.add(
                {
                    "fit": f"{n_runs} runs, {name}",
                    "CRPS": np.median(scores),
                    "coverage": np.median(coverages),
                    "least coverage": coverages.min(),
                    "error over leave-one-out's": np.median(optimism),
                }
            )
