"""Accuracy, calibration and time of the defaults beside their peers."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import r2_score
from sklearn.utils import Bunch

from sklearn_csgp import CompactGPRegressor, cutoff_for_density
from sklearn_csgp.metrics import crps, interval_coverage

from . import peers, problems
from .harness import Table, isolated, load_compiled_code, panels, paper_model, quiet_fit, timed

# Each problem, with the Matérn order that the peers are given.
PROBLEMS = {
    "galaxies": 1.5,
    "borehole 4,000": 2.5,
    "robot arm": 2.5,
    "power_plant": 1.5,
    "kin40k": 2.5,
    "borehole 300": 2.5,
    "rough": 0.5,
    "chirp": 2.5,
    "cliff": 0.5,
    "Friedman": 2.5,
    "modis_temperature": 0.5,
}
DENSE_ROWS = 1500  # beyond this, scikit-learn's GP takes many minutes and gigabytes
PAPER_NEIGHBOURS = 200


def ours(data: Bunch, order: float, **settings: Any) -> peers.Prediction:
    model = CompactGPRegressor(random_state=0, **settings).fit(data.X_train, data.y_train)
    return model.predict(data.X_test, return_std=True)


def paper(data: Bunch, order: float) -> peers.Prediction:
    """At its mode, with a nugget only where repeated rows rule out interpolation."""
    X, y = data.X_train, data.y_train
    C = cutoff_for_density(X, min(0.02, PAPER_NEIGHBOURS / len(X)))
    repeats = len(np.unique(X, axis=0)) < len(np.unique(np.column_stack([X, y]), axis=0))
    model = paper_model(C=C, inference="map", nugget="auto" if repeats else 0)
    return quiet_fit(model, X, y).predict(data.X_test, return_std=True)


METHODS = {
    "GPBoost": peers.vecchia,
    "defaults": ours,
    "map": partial(ours, inference="map"),
    "scikit-learn GP": peers.dense_gp,
    "boosting": peers.boosting,
    "paper's model": paper,
}


def measure(method: str, data: Bunch, order: float) -> tuple[float, peers.Prediction]:
    if method in ("defaults", "map", "paper's model"):
        load_compiled_code()
    return timed(lambda: METHODS[method](data, order))


def run(options: Namespace) -> None:
    table, ratios = Table(options.output / "accuracy.csv"), {}
    for name, order in PROBLEMS.items():
        if (data := problems.load(name, options.data_dir)) is None:
            print(f"Skipping {name}: it needs --data-dir.")
            continue
        for method in METHODS:
            too_large = method == "scikit-learn GP" and len(data.y_train) > DENSE_ROWS
            if too_large or (method == "map" and name != "galaxies"):
                continue
            (seconds, (mean, std)), memory = isolated(measure, method, data, order)
            score = crps(data.y_test, mean, std)
            if method == "GPBoost":
                peer = np.array([score, seconds])
            ratios[name, method] = relative = np.array([score, seconds]) / peer
            table.add(
                {
                    "problem": name,
                    "method": method,
                    "RMSE": np.sqrt(np.mean((mean - data.y_test) ** 2)),
                    "NSE": r2_score(data.y_test, mean),
                    "CRPS": score,
                    "CRPS ratio": relative[0],
                    "coverage": interval_coverage(data.y_test, mean, std),
                    "seconds": seconds,
                    "time ratio": relative[1],
                    "GB": memory,
                }
            )
    plot(ratios).savefig(options.output / "accuracy.png")


def plot(ratios: dict[tuple[str, str], np.ndarray]) -> Any:
    figure, axes = panels(1, 2, size=(5, 4.4), sharey=True)
    names = list(dict.fromkeys(name for name, _ in ratios))
    for column, (ax, label) in enumerate(zip(axes, ("CRPS", "time"), strict=True)):
        ax.axvline(1, color="black", linewidth=0.8)
        for method, marker in zip(list(METHODS)[1:], "o*s^x", strict=True):
            own = [name for name in names if (name, method) in ratios]
            values = [ratios[name, method][column] for name in own]
            ax.plot(values, [names.index(name) for name in own], marker, label=method)
        ax.set(xscale="log", xlabel=f"{label} as a multiple of GPBoost's (lower is better)")
        ax.grid(axis="y", alpha=0.3)
    axes[0].set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure
