"""A start for the oblique metric, from the directions in which a fit changes most."""

import numpy as np

from ..._data.observations import Observations
from ..._inference.quick import with_a_constant
from ..._linalg.registry import solver_for
from ..._model.likelihood import Conditional
from ..._numerics.statistics import TINY
from ..._typing import Floats
from .candidate import Candidate

_MOST_RUNS = 500
_KEPT = 0.1  # the old metric's share, so that no direction is lost for good


def metric_of_gradients(base: Candidate, runs: Observations) -> Floats:
    """The mean outer product of the fit's gradients, as a metric of the inputs after its maps.

    For a stationary process the two are proportional. The result is scaled to the trace of the
    candidate's own metric.
    """
    runs, parameters, ranges = runs[:_MOST_RUNS], base.parameters, base.covariance.ranges
    solver = solver_for("dense", runs)
    fit = Conditional(with_a_constant(solver, runs), parameters)
    at_runs = solver.index(ranges)(runs.without_slopes.X, base.covariance, fit.diagonal)
    slopes = np.array([(own @ fit.weights).ravel() for own in at_runs.slopes])
    products = slopes @ slopes.T
    products *= np.sum(ranges**-2.0) / (np.trace(products) + TINY)
    return (1 - _KEPT) * products + _KEPT * np.diag(ranges**-2.0)
