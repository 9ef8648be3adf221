"""The defaults on every problem, beside the best of the peers' stored scores."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.utils import Bunch

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.metrics import crps, interval_coverage
from sklearn_csgp.plots import PredictionDisplay

from . import problems
from .harness import Table, isolated, load_compiled_code, panels, read_table, timed

RESULTS = Path(__file__).parents[1] / "docs/results"
QUICK = 12  # seconds; such problems are run with more seeds
MORE_SEEDS = (1, 2)


def defaults(data: Bunch, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    model = CompactGPRegressor(random_state=seed).fit(data.X_train, data.y_train)
    return model.predict(data.X_test, return_std=True)


def scores(data: Bunch, mean: np.ndarray, std: np.ndarray) -> dict[str, Any]:
    """Several outputs are scored in units of their standard deviations."""
    unit = data.y_train.std(axis=0) if data.y_train.ndim > 1 else 1
    truth, mean, std = data.y_test / unit, mean / unit, std / unit
    return {
        "RMSE": np.sqrt(np.mean((mean - truth) ** 2)),
        "CRPS": f"{crps(truth, mean, std):.4g}",
        "coverage": interval_coverage(truth, mean, std),
    }


def coverages(data: Bunch, mean: np.ndarray, std: np.ndarray) -> dict[str, Any]:
    """Of the 50% intervals, and of the 95% ones in each fifth of the rows by std."""
    fifths = PredictionDisplay(data.y_test.ravel(), mean.ravel(), std.ravel()).plot(panels(1, 2)[1])
    least, most = np.sort(fifths.coverage_by_width_)[[0, -1]]
    return {
        "at 50%": interval_coverage(data.y_test, mean, std, 0.5),
        "in fifths": f"{least:.2f} to {most:.2f}",
    }


def measure(data: Bunch) -> tuple[dict[str, Any], float]:
    """The scores, and the seconds that decide whether more seeds are run."""
    load_compiled_code()
    seconds, prediction = timed(lambda: defaults(data))
    return scores(data, *prediction) | coverages(data, *prediction), seconds


def best_peers() -> dict[str, tuple[float, str]]:
    """For each problem, the lowest CRPS of another library, and that library."""
    rows = read_table(RESULTS / "peers.csv") + read_table(RESULTS / "scaled_vecchia.csv")
    best: dict[str, tuple[float, str]] = {}
    for row in rows:
        entry = float(row["CRPS"]), row.get("method", "scaled Vecchia")
        best[row["problem"]] = min(best.get(row["problem"], entry), entry)
    return best


def run(options: Namespace) -> None:
    table, peers = Table(options.output / "accuracy.csv", keys=("problem",)), best_peers()
    quick = []
    for name, data in problems.chosen([*problems.ORDERS, *problems.SEVERAL_OUTPUTS], options):
        (found, seconds), memory = isolated(measure, data)
        score, peer = peers.get(name, (None, ""))
        ratio = float(found["CRPS"]) / score if score else ""
        row = {"problem": name, **found, "other seeds": "", "best peer": peer, "CRPS ratio": ratio}
        table.add(row := row | {"GB": memory})
        if seconds < QUICK:
            quick.append((row, data))

    # These are not timed, so they may share the machine.
    tasks = (delayed(defaults)(data, seed) for _, data in quick for seed in MORE_SEEDS)
    results = Parallel(-1, return_as="generator")(tasks)
    for row, data in quick:
        others = [scores(data, *next(results))["CRPS"] for _ in MORE_SEEDS]
        table.add(row | {"other seeds": ", ".join(others)})
    plot([row for row in table.rows if row["best peer"]]).savefig(options.output / "accuracy.png")


def plot(rows: list[dict[str, str]]) -> Any:
    figure, ax = panels(1, 1, size=(7, 5.6))
    rows = sorted(rows, key=lambda row: float(row["CRPS ratio"]))
    ax.axvline(1, color="black", linewidth=0.8)
    ax.plot([float(row["CRPS ratio"]) for row in rows], [row["problem"] for row in rows], "o")
    ax.set(xlim=(0, None), xlabel="CRPS as a multiple of the best peer's (lower is better)")
    ax.grid(alpha=0.3)
    return figure
