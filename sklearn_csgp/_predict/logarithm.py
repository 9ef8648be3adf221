"""Predict positive outputs whose logarithm is what the model describes.

Intervals and draws are exact. A Student t's exponential has no moments, so means and variances
are those of the log-normal with the same mean and variance of the logarithm.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.statistics import log_normal_lift
from .._utils.typing import Floats
from ..features import InputScaler
from .fidelities import WeightedSum
from .outputs import Outputs
from .predictor import Workers

_LARGEST_LOG = 300.0  # keeps squares finite
_STEP = 1e-6  # of an input's span


@dataclass(frozen=True)
class Exponential:
    """Its methods are those of the `logs`, for the outputs themselves."""

    logs: Outputs | WeightedSum
    scaler: InputScaler

    def mean(self, inputs: Floats, workers: Workers) -> Floats:
        return self.moments(inputs, True, workers)[0]

    def moments(self, inputs: Floats, noisy: bool, workers: Workers) -> tuple[Floats, Floats]:
        return log_normal(*self.logs.moments(inputs, noisy, workers))

    def interval(self, inputs: Floats, coverage: float, noisy: bool, workers: Workers) -> Floats:
        return exponential(self.logs.interval(inputs, coverage, noisy, workers))

    def gradient(self, inputs: Floats, workers: Workers) -> Floats:
        def lift(points: Floats) -> Floats:
            return log_normal_lift(self.logs.moments(points, True, workers)[1] ** 2)

        centre, std = self.logs.moments(inputs, True, workers)
        slopes, here = self.logs.gradient(inputs, workers), log_normal_lift(std**2)
        steps = _STEP * self.scaler._steps(inputs)
        for axis, along in enumerate(np.eye(inputs.shape[1])):
            if (step := steps * along).any():
                sides = np.array([lift(inputs + step) - here, here - lift(inputs - step)])
                slopes[:, axis] += _across_jumps(*sides / step[:, [axis]])
        return exponential(centre + here)[:, None] * slopes

    def covariance(self, inputs: Floats, noisy: bool) -> tuple[Floats, Floats]:
        centre, covariance = self.logs.covariance(inputs, noisy)
        mean = exponential(centre + log_normal_lift(np.diagonal(covariance).T))
        np.expm1(np.minimum(covariance, _LARGEST_LOG / 3, out=covariance), out=covariance)
        covariance *= mean
        covariance *= mean[:, None]
        return mean, covariance

    def sample(self, inputs: Floats, size: int, noisy: bool, rng: np.random.Generator) -> Floats:
        return exponential(self.logs.sample(inputs, size, noisy, rng))


def log_normal(centre: Floats, std: Floats) -> tuple[Floats, Floats]:
    """The mean and the std, from those of the logarithm."""
    mean = exponential(centre + log_normal_lift(std**2))
    return mean, mean * np.sqrt(np.expm1(np.minimum(std**2, _LARGEST_LOG / 3)))


def exponential(values: Floats) -> Floats:
    return np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG))


def _across_jumps(ahead: Floats, behind: Floats) -> Floats:
    """The mean of two one-sided slopes; the calmer one where the neighbours change on one side."""
    calmer = np.where(abs(ahead) < abs(behind), ahead, behind)
    return np.where(abs(ahead - behind) < abs(calmer), (ahead + behind) / 2, calmer)
