"""The emulator's belief about the function, as one output in convenient units."""

from typing import Any

import numpy as np

from .._data.frames import take_rows
from .._inspection.logarithms import moments_of_logarithm
from .._numerics.statistics import LEAST
from .._runtime.threads import chunks
from .._typing import Floats, Ints

_NUMBERS_PER_CHUNK = 2**21
_LEAST_NOISE = 1e-12  # of the mean variance


class Belief:
    """At the candidate `points`. The covariances of the `outputs` are averaged, each in units of
    its mean variance. The `mean` is that of the first.

    With `in_logarithms`, log-normal moments are turned back into those of the logarithm.
    """

    def __init__(self, model: Any, points: Any, outputs: Ints, in_logarithms: bool) -> None:
        self._model, self._points, self._outputs = model, points, outputs
        self._in_logarithms, self._units = in_logarithms, np.ones(len(outputs))
        n = points.shape[0]
        parts = chunks(n, _NUMBERS_PER_CHUNK // len(model.output_groups_))
        self.mean, variances = np.empty(n), np.empty((n, len(outputs)))
        for part in parts:
            mean, variances[part] = self._moments(np.arange(part.start, part.stop), noisy=False)
            self.mean[part] = mean[:, 0]
        self._units = variances.mean(axis=0) + LEAST
        self.mean /= np.sqrt(self._units[0])
        self.variance = variances @ (1 / self._units) / len(outputs)

    def joint(self, rows: Ints) -> tuple[Floats, Floats]:
        """The function's covariance at these candidates, and the noise that a run would add."""
        points = take_rows(self._points, rows)
        mean, covariance = self._model.predict(points, return_cov=True, include_noise=False)
        out, mean = np.zeros((len(rows), len(rows))), mean.reshape(len(rows), -1)
        for output, unit in zip(self._outputs, self._units, strict=True):
            own = np.atleast_3d(covariance)[:, :, output]
            if self._in_logarithms:
                own = np.log1p(own / mean[:, output] / mean[:, output, None])
            out += own / (unit * len(self._units))
        observed = (self._moments(rows, noisy=True)[1] / self._units).mean(axis=1)
        return out, np.maximum(observed - np.diagonal(out), 0) + _LEAST_NOISE

    def lowest(self) -> float:
        """The least `mean` at a run of the best level. Under noise, the least y is partly luck."""
        values, fidelity = self._model.fitted_values(), self._model.training_.fidelity
        if fidelity is not None:
            values = values[fidelity == fidelity.max()]
        least = values.reshape(len(values), -1)[:, self._outputs[0]].min()
        return float((np.log(least) if self._in_logarithms else least) / np.sqrt(self._units[0]))

    def _moments(self, rows: Ints, noisy: bool) -> tuple[Floats, Floats]:
        found = self._model.predict(take_rows(self._points, rows), True, include_noise=noisy)
        mean, std = (values.reshape(len(rows), -1)[:, self._outputs] for values in found)
        return moments_of_logarithm(mean, std) if self._in_logarithms else (mean, std**2)
