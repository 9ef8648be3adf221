"""Displays in scikit-learn's style.

Build one with ``from_estimator``, ``from_result`` or ``from_study``. Each keeps its ``figure_`` and
``axes_``, and ``plot`` draws it again. Their methods share these arguments.

estimator
    A fitted ``CompactGPRegressor``, or a pipeline or search that ends in one.
X, y
    Rows of inputs, and their true outputs.
mean, std
    Predictions that were already made.
output
    Which of several outputs to draw, by position or by name.
bounds, random_state
    As in :func:`~sklearn_csgp.sensitivity.sobol_indices`.
result, truth
    What the display's own function returned, and a point to mark in a calibration.
axes
    The matplotlib axes to draw on. By default, those of a new figure.
"""

from ._calibration import CalibrationDisplay, HistoryMatchDisplay
from ._discrepancy import DiscrepancyDisplay
from ._fit import DegreeStudyDisplay, TraceDisplay, WarpDisplay
from ._predictions import PredictionDisplay, SliceDisplay
from ._reliability import ReliabilityDisplay
from ._sensitivity import SensitivityDisplay
from ._structure import StructureDisplay
from ._study import ParetoDisplay, ProgressDisplay
from ._uncertainty import FailureDisplay, PropagationDisplay, ShapleyDisplay

__all__ = [
    "CalibrationDisplay",
    "DegreeStudyDisplay",
    "DiscrepancyDisplay",
    "FailureDisplay",
    "HistoryMatchDisplay",
    "ParetoDisplay",
    "PredictionDisplay",
    "ProgressDisplay",
    "PropagationDisplay",
    "ReliabilityDisplay",
    "SensitivityDisplay",
    "ShapleyDisplay",
    "SliceDisplay",
    "StructureDisplay",
    "TraceDisplay",
    "WarpDisplay",
]
