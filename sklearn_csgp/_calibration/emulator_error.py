"""The emulator as the simulator of a calibration, and the size and correlation of its errors."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._inspection.input_table import InputTable
from .._numerics.statistics import TINY
from .._runtime.threads import chunks
from .._typing import Floats, Ints
from .controls import Controls

# With t outputs, the likelihood has the factor std^-t. With more outputs than this, that would pull
# the posterior towards the runs wherever the stds are a little too large, so fixed stds serve.
_OUTPUTS_WITH_OWN_STD = 2
# The share of the emulator's variance that counts as independent across outputs. New errors are
# far larger than old ones along the weakest axes of the correlation, which its inverse would trust.
_INDEPENDENT = 0.2
_FOR_CORRELATIONS = 12  # plausible inputs over which the correlation between settings is averaged
_NUMBERS_AT_ONCE = 2**20
_ROUNDING = 1e-15  # this share of a prediction is added to its std


def error_correlation(model: Any, outputs: Ints) -> Floats:
    """The correlation of the emulator's errors in these outputs, shrunk towards the identity."""
    correlation = model.output_correlation()[np.ix_(outputs, outputs)]
    return (1 - _INDEPENDENT) * correlation + _INDEPENDENT * np.eye(len(correlation))


@dataclass(frozen=True)
class Simulator:
    """Predicts the observed outputs at settings of the controls. `typical` has plausible inputs."""

    inputs: InputTable
    controls: Controls
    outputs: Ints
    include_noise: bool
    typical: Floats

    def moments(self, others: Floats, settings: Floats) -> tuple[Floats, Floats]:
        """The mean and the std (other, setting, output), for rows of the other inputs."""
        mean, std = self._predict(others, settings, return_std=True)
        return mean, std + _ROUNDING * np.abs(mean) + TINY

    def mean(self, others: Floats, settings: Floats) -> Floats:
        return self._predict(others, settings, return_std=False)[0]

    def usual_std(self, settings: Floats) -> Floats:
        """The median std (setting, output) over the `typical` inputs."""
        return np.median(self.moments(self.typical, settings)[1], axis=0)

    @property
    def has_own_stds(self) -> bool:
        """Whether the likelihood takes each point's own stds, not the usual ones."""
        return len(self.outputs) <= _OUTPUTS_WITH_OWN_STD

    def _predict(self, others: Floats, settings: Floats, return_std: bool) -> Floats:
        rows, found = self.controls.at(settings, others).reshape(-1, others.shape[1]), []
        width = len(self.inputs.model.output_groups_)
        for part in chunks(len(rows), _NUMBERS_AT_ONCE // width):
            model, points = self.inputs.final_step(rows[part])
            own = model.predict(points, return_std, include_noise=self.include_noise)
            found.append(np.reshape(own, (1 + return_std, -1, width))[..., self.outputs])
        return np.hstack(found).reshape(1 + return_std, len(others), len(settings), -1)

    def correlation(self, settings: Floats) -> Floats:
        """The errors' correlation between these settings, averaged over inputs and outputs."""
        if len(settings) == 1:
            return np.ones((1, 1))
        total = np.zeros((len(settings),) * 2)
        for rows in self.controls.at(settings, self.typical[:_FOR_CORRELATIONS]):
            model, points = self.inputs.final_step(rows)
            covariance = model.predict(points, return_cov=True, include_noise=self.include_noise)[1]
            covariance = np.atleast_3d(covariance)[..., self.outputs]
            sds = np.sqrt(np.maximum(np.diagonal(covariance).T, 0)) + TINY
            total += np.clip(covariance / sds / sds[:, None], -1, 1).mean(axis=2)
        eigenvalues, axes = np.linalg.eigh(total + TINY * np.eye(len(total)))
        # Rounding can leave a tiny covariance with negative eigenvalues.
        total = axes * np.maximum(eigenvalues, TINY) @ axes.T
        return total / np.sqrt(np.outer(np.diagonal(total), np.diagonal(total)))


@dataclass(frozen=True)
class ErrorPattern:
    """The emulator's usual `std` (setting, output), and its errors' correlation along each axis.

    `predictions` (point, setting, output) are at points from the prior, and show how far the
    outputs range.
    """

    std: Floats
    of_settings: Floats
    of_outputs: Floats
    predictions: Floats

    @classmethod
    def of(cls, simulator: Simulator, settings: Floats, predictions: Floats) -> Self:
        of_outputs = error_correlation(simulator.inputs.model, simulator.outputs)
        usual = simulator.usual_std(settings)
        return cls(usual, simulator.correlation(settings), of_outputs, predictions)
