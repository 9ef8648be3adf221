"""A start for the oblique metric, from the directions in which a fit changes most."""

import numpy as np

from .._linalg.registry import make_solver
from .._model.likelihood import FLAT, Conditional, Model
from .._model.observations import Observations
from .._utils.statistics import TINY
from .._utils.typing import Floats
from .candidate import Candidate

_MOST_RUNS = 500
_KEPT = 0.1  # the old metric's share, so that no direction is lost for good


def metric_of_gradients(base: Candidate, runs: Observations) -> Floats:
    """The mean outer product of the gradients, which for a stationary process is proportional to
    its metric. It is for the inputs after the candidate's maps, and keeps the size of its ranges.
    """
    runs, parameters, ranges = runs[:_MOST_RUNS], base.parameters, base.covariance.ranges
    solver = make_solver("dense", runs.X)
    model = Model(solver, runs, np.ones((len(runs), 1)), np.array([FLAT]))
    fit = Conditional(model, parameters)
    slopes = solver.index(ranges)(runs.X, base.covariance, fit.diagonal).gradient(fit.weights)
    products = np.einsum("ijt,ikt->jk", slopes, slopes)
    products *= np.sum(ranges**-2.0) / (np.trace(products) + TINY)
    return (1 - _KEPT) * products + _KEPT * np.diag(ranges**-2.0)
