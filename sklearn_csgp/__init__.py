"""Gaussian-process emulators for large data, as scikit-learn estimators."""

from ._fit.cutoff import cutoff_for_density
from .features import KernelFeatures, LegendreFeatures
from .regressor import CompactGPRegressor

__all__ = ["CompactGPRegressor", "KernelFeatures", "LegendreFeatures", "cutoff_for_density"]
__version__ = "0.1.0"
