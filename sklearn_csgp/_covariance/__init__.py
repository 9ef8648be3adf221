"""A covariance and its parameters: a kernel, a range for each input, and any further parts."""

from .anisotropy import Anisotropy
from .anova import AnovaWeights
from .covariance import Covariance
from .noises import MissingNoise, SlopeNoise
from .parts import Map, Part, Shape, Tangents
from .warp import Warp

__all__ = [
    "Anisotropy",
    "AnovaWeights",
    "Covariance",
    "Map",
    "MissingNoise",
    "Part",
    "Shape",
    "SlopeNoise",
    "Tangents",
    "Warp",
]
