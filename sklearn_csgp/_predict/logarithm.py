"""Predict positive outputs whose logarithm is what the model describes.

Intervals and draws are exact. A Student t's exponential has no moments, so means and variances
are those of the log-normal with the same mean and variance of the logarithm.
"""

import numpy as np

from .._utils.statistics import log_normal_lift
from .._utils.typing import Floats
from .predictor import Predictor, Workers
from .variates import Variates

_LARGEST_LOG = 300.0  # keeps squares finite
_STEP = 1e-6  # of an input's span


class LogPredictor(Predictor):
    """Its methods are those of `Predictor`, for the outputs themselves."""

    def mean(self, inputs: Floats, workers: Workers) -> Floats:
        return self.moments(inputs, True, workers)[0]

    def moments(self, inputs: Floats, noisy: bool, workers: Workers) -> tuple[Floats, Floats]:
        return _log_normal(*super().moments(inputs, noisy, workers))

    def interval(self, inputs: Floats, coverage: float, noisy: bool, workers: Workers) -> Floats:
        return _exp(super().interval(inputs, coverage, noisy, workers))

    def gradient(self, inputs: Floats, workers: Workers) -> Floats:
        centre, std = super().moments(inputs, True, workers)
        slopes, here = super().gradient(inputs, workers), log_normal_lift(std**2)
        steps = _STEP * self._spans / self.maps[0]._rates(inputs)
        for axis, along in enumerate(np.eye(inputs.shape[1])):
            if (step := steps * along).any():
                above = super().moments(inputs + step, True, workers)[1]
                below = super().moments(inputs - step, True, workers)[1]
                sides = (
                    np.array([log_normal_lift(above**2) - here, here - log_normal_lift(below**2)])
                    / step[:, [axis]]
                )
                slopes[:, axis] += _across_jumps(*sides)
        return _exp(centre + here)[:, None] * slopes

    def covariance(self, inputs: Floats, noisy: bool) -> tuple[Floats, Floats]:
        centre, covariance = super().covariance(inputs, noisy)
        mean = _exp(centre + log_normal_lift(np.diagonal(covariance).T))
        np.expm1(np.minimum(covariance, _LARGEST_LOG / 3, out=covariance), out=covariance)
        covariance *= mean
        covariance *= mean[:, None]
        return mean, covariance

    def sample(self, inputs: Floats, noisy: bool, variates: Variates) -> Floats:
        return _exp(super().sample(inputs, noisy, variates))

    def fitted_values(self, workers: Workers) -> Floats:
        """Medians."""
        return _exp(super().fitted_values(workers))

    def leave_out(self, ranges: Floats, nugget: float, sites: bool) -> tuple[Floats, Floats]:
        return _log_normal(*super().leave_out(ranges, nugget, sites))

    def log_likelihood(self, ranges: Floats, nugget: float) -> float:
        """That of the outputs themselves, so it can be compared with a fit without the log."""
        jacobian = self.state.runs.counts @ self._to_user(self.state.y)
        return super().log_likelihood(ranges, nugget) - float(jacobian.sum())

    @property
    def _spans(self) -> Floats:
        """Of the inputs, roughly; 0 for one that never varied."""
        lengths = np.linalg.norm(self.maps[0].matrix_, axis=1)
        return 1 / np.where(lengths > 0, lengths, np.inf)


def _across_jumps(ahead: Floats, behind: Floats) -> Floats:
    """The mean of two one-sided slopes; the calmer one where the neighbours change on one side."""
    calmer = np.where(abs(ahead) < abs(behind), ahead, behind)
    return np.where(abs(ahead - behind) < abs(calmer), (ahead + behind) / 2, calmer)


def _log_normal(centre: Floats, std: Floats) -> tuple[Floats, Floats]:
    mean = _exp(centre + log_normal_lift(std**2))
    return mean, mean * np.sqrt(np.expm1(np.minimum(std**2, _LARGEST_LOG / 3)))


def _exp(values: Floats) -> Floats:
    return np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG))
