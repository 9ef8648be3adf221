"""Time and memory of the defaults beside GPBoost's, in the same run.

This reaches into the private engine to time the selection by itself.
"""

import multiprocessing
from argparse import Namespace
from typing import Any
from unittest.mock import patch

import numpy as np
from sklearn.utils import Bunch

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._fit.selection.plan import Plan
from sklearn_csgp._fit.selection.search import Search

from . import peers, problems
from .harness import Table, isolated, load_compiled_code, timed

FEWEST_ROWS, USABLE_ESS = 4000, 50
TWO_CHAINS = "galaxies, two chains"
MOST_SECONDS, START_UP = 600, 3  # after which GPBoost is stopped


def time_peer(data: Bunch) -> float:
    return timed(lambda: peers.vecchia(data, to_predict=None))[0]


def time_own(data: Bunch, n_chains: int) -> tuple[float, dict[str, Any]]:
    """The seconds to fit and predict, and what the fit spent them on."""
    load_compiled_code()
    model, selecting = CompactGPRegressor(n_chains=n_chains, random_state=0), []

    def timed_run(search: Search, run: Any = Search.run) -> Plan:
        seconds, plan = timed(lambda: run(search))
        selecting.append(seconds)
        return plan

    with patch.object(Search, "run", timed_run):
        fit = timed(lambda: model.fit(data.X_train, data.y_train))[0]
    predict = timed(lambda: model.predict(data.X_test, return_std=True))[0]
    return fit + predict, {
        "selection ratio": sum(selecting) / (fit - sum(selecting)),
        "draws": n_chains * model.n_draws_,
        "ESS": round(model.diagnostics_.ess.min()),
        "R-hat": model.diagnostics_.r_hat.max(),
        "drift": model.diagnostics_.drift,
    }


def summarise(rows: list[dict[str, str]]) -> dict[str, Any]:
    """Of the fits with one chain. Where GPBoost was stopped, the ratio's upper bound serves."""
    rows = [row for row in rows if row["problem"] != TWO_CHAINS]
    ratios = [float(row["time ratio"].removeprefix("under ")) for row in rows]
    return {
        "problems": len(rows),
        "median time ratio": float(np.median(ratios)),
        "worst time ratio": max(ratios),
        "worst memory ratio": max(float(row["memory ratio"] or 0) for row in rows),
        f"with an ESS of {USABLE_ESS}": sum(int(row["ESS"]) >= USABLE_ESS for row in rows),
    }


def run(options: Namespace) -> None:
    table = Table(options.output / "speed.csv", keys=("problem",))
    for name, data in problems.chosen(problems.ORDERS, options):
        if len(data.y_train) < FEWEST_ROWS:
            continue
        chains = {name: 1} | ({TWO_CHAINS: 2} if name == "galaxies" else {})
        ours = {label: isolated(time_own, data, count) for label, count in chains.items()}
        try:
            theirs, its_memory = isolated(time_peer, data, patience=MOST_SECONDS + START_UP)
        except multiprocessing.TimeoutError:
            theirs, its_memory = MOST_SECONDS, 0.0
        for label, ((own, details), memory) in ours.items():
            table.add(
                {
                    "problem": label,
                    "seconds": own,
                    "GPBoost's seconds": theirs if its_memory else f"over {theirs}",
                    "time ratio": own / theirs if its_memory else f"under {own / theirs:.3f}",
                    "memory ratio": memory / its_memory if its_memory else "",
                    **details,
                }
            )
    if table.rows:
        Table(options.output / "speed_summary.csv").add(summarise(table.rows))
