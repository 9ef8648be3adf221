"""The pattern of the emulator's error over settings and outputs, among plausible inputs."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._inspection.input_table import InputTable
from .._inspection.pipelines import final_step
from .._numerics.statistics import TINY
from .._runtime.threads import chunks
from .._typing import Floats, Ints
from .comparison import guarded
from .controls import Controls

# The density goes as the stds to the power of minus the outputs. With more than so many, that would
# draw the posterior to the runs wherever the stds are a little too large.
_OUTPUTS_WITH_OWN_STD = 2
_FOR_CORRELATIONS, _NUMBERS_AT_ONCE = 12, 2**20
_ROUNDING = 1e-15  # of a prediction; no std counts as less


@dataclass(frozen=True)
class Simulator:
    """The emulator at the experiments' controls. `typical` has rows of plausible inputs."""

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
        """(setting, output)."""
        return np.median(self.moments(self.typical, settings)[1], axis=0)

    @property
    def has_own_stds(self) -> bool:
        """Whether the likelihood takes each point's own stds, not the usual ones."""
        return len(self.outputs) <= _OUTPUTS_WITH_OWN_STD

    def _predict(self, others: Floats, settings: Floats, return_std: bool) -> Floats:
        rows, found = self.controls.at(settings, others).reshape(-1, others.shape[1]), []
        width = len(final_step(self.inputs.estimator)[0].output_groups_)
        for part in chunks(len(rows), _NUMBERS_AT_ONCE // width):
            model, points = self.inputs.final_step(rows[part])
            own = model.predict(points, return_std, include_noise=self.include_noise)
            found.append(np.reshape(own, (1 + return_std, -1, width))[..., self.outputs])
        return np.hstack(found).reshape(1 + return_std, len(others), len(settings), -1)

    def correlation(self, settings: Floats) -> Floats:
        """That of the errors at these settings, for the same other inputs and output."""
        if len(settings) == 1:
            return np.ones((1, 1))
        total = np.zeros((len(settings),) * 2)
        for rows in self.controls.at(settings, self.typical[:_FOR_CORRELATIONS]):
            model, points = self.inputs.final_step(rows)
            covariance = model.predict(points, return_cov=True, include_noise=self.include_noise)[1]
            covariance = np.atleast_3d(covariance)[..., self.outputs]
            sds = np.sqrt(np.maximum(np.diagonal(covariance).T, 0)) + TINY
            total += np.clip(covariance / sds / sds[:, None], -1, 1).mean(axis=2)
        levels, axes = np.linalg.eigh(total + TINY * np.eye(len(total)))
        total = axes * np.maximum(levels, TINY) @ axes.T  # rounding can spoil a tiny covariance
        return total / np.sqrt(np.outer(np.diagonal(total), np.diagonal(total)))


@dataclass(frozen=True)
class ErrorPattern:
    """The usual `std` (setting, output), and the correlations along each of those axes.

    `predictions` (draw, setting, output) show how far the simulator ranges under the prior.
    """

    std: Floats
    of_settings: Floats
    of_outputs: Floats
    predictions: Floats

    @classmethod
    def of(cls, simulator: Simulator, settings: Floats, predictions: Floats) -> Self:
        model, outputs = final_step(simulator.inputs.estimator)[0], simulator.outputs
        of_outputs = model.output_correlation()[np.ix_(outputs, outputs)]
        usual = simulator.usual_std(settings)
        return cls(usual, simulator.correlation(settings), guarded(of_outputs), predictions)
