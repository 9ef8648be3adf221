"""Displays in scikit-learn's style. They need matplotlib, from the ``plot`` extra.

Build one with ``from_estimator``, which takes a fitted ``CompactGPRegressor`` or a
pipeline or search that ends in one, or with ``from_result``. Each keeps its ``figure_`` and
``axes_``, and ``plot`` draws it again.
"""

from ._calibration import CalibrationDisplay, HistoryMatchDisplay
from ._fit import DegreeStudyDisplay, TraceDisplay, WarpDisplay
from ._predictions import PredictionDisplay, SliceDisplay
from ._sensitivity import SensitivityDisplay
from ._structure import StructureDisplay

__all__ = [
    "CalibrationDisplay",
    "DegreeStudyDisplay",
    "HistoryMatchDisplay",
    "PredictionDisplay",
    "SensitivityDisplay",
    "SliceDisplay",
    "StructureDisplay",
    "TraceDisplay",
    "WarpDisplay",
]
