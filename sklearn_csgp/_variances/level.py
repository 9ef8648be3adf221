"""How wide intervals must be to suit the standardised errors z (site, output) of held-out sites."""

import numpy as np
from scipy.stats import norm

from .._utils.typing import Floats

_COVERAGE, _SURE = 0.95, 2.0  # a shortfall is a miss of this coverage by so many standard errors
_HALF_WIDTH = norm.ppf((1 + _COVERAGE) / 2)
_WEIGHT_OF_MIDDLE = 0.3
_LEAST_MIDDLE = 0.6  # of the tail's multiple: errors that mostly vanish must not shrink the rest
_SITES_TO_TRUST = 30  # with so many, `level` goes half of the way, in logarithms


def shortfall(z: Floats) -> float:
    """What the stds must be multiplied by, if their intervals clearly cover too little."""
    error = np.sqrt(_COVERAGE * (1 - _COVERAGE) / len(z))
    if np.mean(np.abs(z) <= _HALF_WIDTH) > _COVERAGE - _SURE * error:
        return 1.0
    return float(np.quantile(np.abs(z), _COVERAGE) / _HALF_WIDTH)


def level(z: Floats) -> float:
    """The multiple of the stds that suits both the 50% and the 95% intervals.

    For normal errors the two agree. For heavier tails this misses both by about the same odds.
    """
    middle, tail = np.quantile(np.abs(z), [0.5, _COVERAGE]) / [norm.ppf(0.75), _HALF_WIDTH]
    middle = max(middle, _LEAST_MIDDLE * tail)
    wanted = middle**_WEIGHT_OF_MIDDLE * tail ** (1 - _WEIGHT_OF_MIDDLE)
    return float((wanted + 1e-6) ** (len(z) / (len(z) + _SITES_TO_TRUST)))
