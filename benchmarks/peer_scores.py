"""Score the peers, and store the result for `accuracy`. This takes hours."""

from argparse import Namespace
from collections.abc import Callable

from sklearn.utils import Bunch

from . import peers, problems
from .accuracy import scores
from .harness import Table

DENSE_ROWS = 1500  # beyond this, scikit-learn's GP takes many minutes and gigabytes
TOO_SLOW_FOR_GPBOOST = ("pol", "protein")


def methods(name: str, data: Bunch) -> dict[str, Callable[[Bunch], peers.Prediction]]:
    applies = {
        "GPBoost": (peers.vecchia, name not in TOO_SLOW_FOR_GPBOOST),
        "scikit-learn GP": (peers.dense_gp, len(data.y_train) <= DENSE_ROWS),
        "boosting": (peers.boosting, True),
    }
    return {label: method for label, (method, is_run) in applies.items() if is_run}


def run(options: Namespace) -> None:
    table = Table(options.output / "peers.csv", keys=("problem", "method"))
    for name, data in problems.chosen(problems.ORDERS, options):
        for label, method in methods(name, data).items():
            table.add({"problem": name, "method": label, **scores(data, *method(data))})
