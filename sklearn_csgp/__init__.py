"""Gaussian-process emulators for large data, as scikit-learn estimators."""

from ._fit.cutoff import cutoff_for_density
from ._loading import load
from .classifier import CompactGPClassifier
from .features import KernelFeatures, LegendreFeatures
from .regressor import CompactGPRegressor

__all__ = [
    "CompactGPClassifier",
    "CompactGPRegressor",
    "KernelFeatures",
    "LegendreFeatures",
    "cutoff_for_density",
    "load",
]

try:
    from ._version import __version__
except ImportError:  # a checkout that was never installed
    __version__ = "0.1.0"
