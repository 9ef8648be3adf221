"""Recover the moments of log y from the predictions of a fit with ``target_transform="log"``."""

import numpy as np

from .._numerics.statistics import log_normal_lift
from .._typing import Floats


def moments_of_logarithm(mean: Floats, std: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of log y, given the mean and the std of y."""
    variance = np.log1p((std / mean) ** 2)
    return np.log(mean) - log_normal_lift(variance), variance
