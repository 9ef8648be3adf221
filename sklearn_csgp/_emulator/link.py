"""From what the processes describe back to the outputs: a logarithm, or a scale for each level.

Under the logarithm, intervals and draws are exact. A Student t's exponential has no moments, so
means and variances are those of the log-normal with the same mean and variance of the logarithm.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._numerics.statistics import TINY, log_normal_lift
from .._typing import Floats, Ints

_LARGEST_LOG, _LARGEST_VARIANCE = 300.0, 100.0  # they keep squares finite


@dataclass(frozen=True, eq=False)
class LevelScales:
    """y = mean + scale f, with a mean and a scale (level, output) for each level of one category.

    The category has these `coordinates`: one for each level, or a single one that holds its code.
    The last row serves any other level.
    """

    coordinates: Ints
    means: Floats
    scales: Floats

    def at(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Both, as (point, output)."""
        codes = level_codes(inputs[:, self.coordinates], len(self.means) - 1)
        return self.means[codes], self.scales[codes]

    def of_outputs(self, columns: Ints) -> Self:
        return replace(self, means=self.means[:, columns], scales=self.scales[:, columns])


def level_codes(coordinates: Floats, n_levels: int) -> Ints:
    """`n_levels` for a point that has none of them."""
    if coordinates.shape[1] == 1:
        codes = np.round(coordinates[:, 0]).astype(int)
        return np.where((codes >= 0) & (codes < n_levels), codes, n_levels)
    is_marked = np.ptp(coordinates, axis=1) > 0
    return np.where(is_marked, coordinates.argmax(axis=1), n_levels)


def exponential(values: Floats) -> Floats:
    return np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG))


def log_normal(centre: Floats, std: Floats) -> tuple[Floats, Floats]:
    """The mean and the std, from those of the logarithm."""
    mean = exponential(centre + log_normal_lift(std**2))
    return mean, mean * np.sqrt(np.expm1(np.minimum(std**2, _LARGEST_VARIANCE)))


def log_normal_slopes(
    centre: Floats, std: Floats, of_centre: Floats, of_std: Floats
) -> tuple[Floats, Floats]:
    """The derivatives of `log_normal`, given those of its arguments."""
    (mean, spread), variance, half = log_normal(centre, std), std**2, std * of_std
    of_log_mean = of_centre + half * (log_normal_lift(variance) == variance / 2)
    of_log_ratio = half * (variance < _LARGEST_VARIANCE) / (TINY - np.expm1(-variance))
    return mean * of_log_mean, spread * (of_log_mean + of_log_ratio)


def log_normal_covariance(centre: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The mean and the covariance. That of the logarithm is overwritten."""
    mean = exponential(centre + log_normal_lift(np.diagonal(covariance).T))
    np.expm1(np.minimum(covariance, _LARGEST_VARIANCE, out=covariance), out=covariance)
    covariance *= mean
    covariance *= mean[:, None]
    return mean, covariance
