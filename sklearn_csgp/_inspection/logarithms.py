"""From the moments that a fit with ``target_transform="log"`` reports, back to its own."""

import numpy as np

from .._numerics.statistics import log_normal_lift
from .._typing import Floats


def moments_of_logarithm(mean: Floats, std: Floats) -> tuple[Floats, Floats]:
    """Its mean and its variance."""
    variance = np.log1p((std / mean) ** 2)
    return np.log(mean) - log_normal_lift(variance), variance
