"""The likelihood of a small exact model, from the maps to the prior, in one compiled call.

Its formulas are those of `_model.likelihood` and `_model.score`, against which it is tested. On a
few dozen runs those spend nearly all their time in Python.
"""

from .likelihood import FusedLikelihood, can_fuse
from .records import CURVATURE, GRADIENT, VALUE, Trajectory

__all__ = ["CURVATURE", "GRADIENT", "VALUE", "FusedLikelihood", "Trajectory", "can_fuse"]
