"""Gaussian-process emulators for large data, as scikit-learn estimators."""

from ._fit.cutoff import cutoff_for_density
from .features import KernelFeatures, LegendreFeatures
from .regressor import CompactGPRegressor, load

__all__ = ["CompactGPRegressor", "KernelFeatures", "LegendreFeatures", "cutoff_for_density", "load"]
__version__ = "0.1.0"
