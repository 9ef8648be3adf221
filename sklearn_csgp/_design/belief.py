"""An emulator's predictions, as the one normal distribution that a criterion needs."""

from typing import Any

import numpy as np

from .._data.frames import take_rows
from .._inspection.logarithms import moments_of_logarithm
from .._inspection.pipelines import final_step
from .._numerics.statistics import LEAST
from .._runtime.threads import chunks
from .._typing import Floats, Ints

_NUMBERS_PER_CHUNK = 2**21  # predictions at a time, counting every output
LEAST_NOISE = 1e-12  # as a share of the mean variance, so that conditioning never divides by 0


class Belief:
    """The predictive distribution of one output, or of several `outputs` pooled into one.

    The mean is that of the first output. Several outputs' covariances are averaged, each in units
    of its mean variance over the points of the first call of `moments`. With `follows_logarithms`,
    an output that was fitted under a log transform is described by its logarithm.
    """

    def __init__(self, estimator: Any, outputs: Ints, follows_logarithms: bool) -> None:
        self._estimator, self._outputs, self.model = estimator, outputs, final_step(estimator)[0]
        self._in_logarithms = follows_logarithms and self.model.target_transform_ == "log"
        self._weights = np.ones(1) if len(outputs) == 1 else None

    def moments(self, points: Any, noisy: bool = False) -> Floats:
        """The means and the variances, as (2, point). If `noisy`, they are of a new run."""
        n, size = points.shape[0], _NUMBERS_PER_CHUNK // len(self.model.output_groups_)
        mean, variances = np.empty(n), np.empty((n, len(self._outputs)))
        for part in chunks(n, size):
            own = points if n <= size else take_rows(points, np.arange(part.start, part.stop))
            own = final_step(self._estimator, own)[1]
            found = self.model.predict(own, return_std=True, include_noise=noisy)
            first, std = (values.reshape(len(values), -1)[:, self._outputs] for values in found)
            both = moments_of_logarithm(first, std) if self._in_logarithms else (first, std**2)
            mean[part], variances[part] = both[0][:, 0], both[1]
        if self._weights is None:
            self._weights = 1 / ((variances.mean(axis=0) + LEAST) * len(self._outputs))
        return np.array([mean, variances @ self._weights])

    def noise(self, runs: Any) -> float:
        """The median variance of the noise at these runs."""
        return max(float(np.median(self.moments(runs, noisy=True)[1] - self.moments(runs)[1])), 0.0)

    def joint(self, points: Any) -> tuple[Floats, Floats]:
        """The function's covariance at these points, and the noise that a run would add."""
        observed, own = self.moments(points, noisy=True)[1], final_step(self._estimator, points)[1]
        mean, covariance = self.model.predict(own, return_cov=True, include_noise=False)
        out, mean = np.zeros((len(mean),) * 2), mean.reshape(len(mean), -1)
        assert self._weights is not None
        for output, weight in zip(self._outputs, self._weights, strict=True):
            own = np.atleast_3d(covariance)[:, :, output]
            if self._in_logarithms:
                shares = own / mean[:, output] / mean[:, output, None]
                own = np.log1p(np.maximum(shares, np.finfo(float).eps - 1))
            out += weight * own
        least = LEAST_NOISE * np.diagonal(out).mean() + LEAST
        return out, np.maximum(observed - np.diagonal(out), 0) + least

    def on_its_scale(self, values: Any) -> Floats:
        """Put values of the output, such as limits, on the scale of `moments`.

        In logarithms, a value of 0 or less becomes -inf.
        """
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0)) if self._in_logarithms else np.asarray(values)
