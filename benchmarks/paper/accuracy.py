"""The paper's model on some of the problems of `accuracy`."""

from argparse import Namespace

import numpy as np
from sklearn.utils import Bunch

from sklearn_csgp import cutoff_for_density

from .. import problems
from ..accuracy import scores
from ..harness import Table, paper_model, quiet_fit

PROBLEMS = ("galaxies", "kin40k", "modis_temperature", "power_plant", *problems.SIMULATORS)
DENSITY, MOST_NEIGHBOURS = 0.02, 200


def predict(data: Bunch) -> tuple[np.ndarray, np.ndarray]:
    """At the mode, with a nugget only where repeated rows rule out interpolation."""
    X, y = data.X_train, data.y_train
    C = cutoff_for_density(X, min(DENSITY, MOST_NEIGHBOURS / len(X)))
    repeats = len(np.unique(X, axis=0)) < len(np.unique(np.column_stack([X, y]), axis=0))
    model = paper_model(C=C, inference="map", nugget="auto" if repeats else 0)
    return quiet_fit(model, X, y).predict(data.X_test, return_std=True)


def run(options: Namespace) -> None:
    table = Table(options.output / "paper_accuracy.csv", keys=("problem",))
    for name, data in problems.chosen(PROBLEMS, options):
        table.add({"problem": name, **scores(data, *predict(data))})
