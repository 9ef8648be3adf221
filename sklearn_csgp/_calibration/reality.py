"""Predict the real system: the calibrated simulator, plus the discrepancy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from .._data.arguments import check_choice
from .._inspection.region import beyond_the_runs
from .._runtime.remarks import remark, remarking
from .._runtime.threads import chunks
from .._typing import Floats
from .emulator_error import Simulator
from .parameters import Parameters
from .residuals import Residuals

_MOST_SETTINGS_AT_ONCE, _NUMBERS_AT_ONCE = 200, 2**22


@dataclass(frozen=True)
class Reality:
    """The `predict` of a calibration's result. It averages over draws of inputs and parameters."""

    simulator: Simulator
    residuals: Residuals
    inputs: Floats
    parameters: Parameters
    is_vector: bool

    @remarking
    def __call__(
        self, controls: Any = None, return_std: bool = False, part: str = "reality"
    ) -> Any:
        """The posterior mean and std at each row of controls, without any measurement noise."""
        check_choice("part", part, ("reality", "simulator", "discrepancy"))
        own, table = self.simulator.controls, self.simulator.inputs
        settings = own.like(controls, table).rows
        points = own.at(settings, self.inputs[:1])[0]
        if len(own.places) and beyond_the_runs(table, points)[0]:
            remark(
                "Some of these controls lie outside the region of the runs. The emulator and the "
                "discrepancy both extrapolate there, so the std may be too small."
            )
        each = len(self.simulator.outputs) * max(len(self.inputs), self.residuals.n_leading)
        parts = chunks(len(settings), min(_MOST_SETTINGS_AT_ONCE, _NUMBERS_AT_ONCE // each))
        mean, std = np.concatenate([self._moments(settings[one], part) for one in parts], axis=1)
        mean, std = (one[:, 0] if self.is_vector else one for one in (mean, std))
        return (mean, std) if return_std else mean

    def _moments(self, settings: Floats, part: str) -> Floats:
        """The mean and the std. For each draw, both errors are kriged from its residuals."""
        residuals, m, known = self.residuals, self.residuals.n_leading, self.residuals.settings
        both = np.vstack([known, settings])
        old, new = slice(len(known)), slice(len(known), None)
        mean, std = self.simulator.moments(self.inputs, both)
        between = self.simulator.correlation(both)[new, old]
        z, sizes = residuals.coordinates(mean[:, old]), residuals.sizes(std[:, old])
        means, std = mean[:, new] * (part != "discrepancy"), std[:, new]
        if not self.simulator.has_own_stds:
            sizes[:], std[:] = 1, self.simulator.usual_std(settings)
        variances = np.zeros(means.shape)
        for k in range(len(means)):
            given, across = self.parameters[[k]], np.zeros((*means.shape[1:], m))
            if part != "discrepancy":
                across += residuals.with_errors(std[k], sizes[k], between, given)
                variances[k] += (given.inflation * std[k]) ** 2
            if part != "simulator":
                covariance, variance = residuals.with_discrepancy(settings, given)
                across += covariance
                variances[k] += variance
            root = np.linalg.cholesky(residuals.covariance(sizes[[k]], given).lead[0])
            white = solve_triangular(
                root, np.vstack([z[k, :m], across.reshape(-1, m)]).T, lower=True
            )
            means[k] += (white[:, 0] @ white[:, 1:]).reshape(means.shape[1:])
            variances[k] -= np.sum(white[:, 1:] ** 2, axis=0).reshape(means.shape[1:])
        variance = np.maximum(variances, 0).mean(axis=0) + means.var(axis=0)
        return np.array([means.mean(axis=0), np.sqrt(variance)])
