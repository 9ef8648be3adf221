"""The parameters of the errors, which are sampled beside the inputs, and their priors."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from .._inspection.marginals import Marginal
from .._typing import Floats
from .experiments import Experiments
from .quantities import Quantities

# Log-normal priors, each as its median and the sd of its logarithm. A quantity's "spread" is its sd
# under the prior, from `Residuals.spreads`.
_NOISE = (0.05, 2.5)  # the noise's sd, in spreads
_ALONG_A_CONTROL = (0.8, 0.7)  # the discrepancy's range, in spans times sqrt(n_controls)
_ALONG_A_CURVE = (0.5, 0.8)  # the discrepancy's range, in lengths of the curve
_DISCREPANCY = 0.5  # the median of the half-Cauchy prior of the discrepancy's sd, in spreads
# The Pareto prior of the multiple of the emulator's usual stds. The residuals do not show the part
# of its error that a change of the inputs mimics, so small residuals must not lower the multiple.
_LEAST_MULTIPLE, _TAIL_INDEX = 2.5, 2.0


@dataclass(frozen=True)
class Parameters:
    """Each field has a row for each draw, and no columns if the model lacks that parameter."""

    multiple: Floats  # of the emulator's stds
    noise: Floats  # the sd of each quantity's noise
    discrepancy: Floats  # the sd of each quantity's discrepancy
    control_ranges: Floats  # the discrepancy's range along each control
    curve_range: Floats  # its range along the curves

    @property
    def inflation(self) -> Floats:
        """The multiple as one column, which is 1 if the model has no multiple."""
        return self.multiple.prod(axis=1, keepdims=True)

    @property
    def strict(self) -> Self:
        """The same parameters with the least multiple, since a learned one can hide a misfit."""
        return replace(self, multiple=np.full(self.multiple.shape, _LEAST_MULTIPLE))

    def __getitem__(self, draws: Any) -> Self:
        return replace(self, **{one.name: getattr(self, one.name)[draws] for one in fields(self)})


class ParameterPrior:
    """Independent priors for the parameters, in the order of the fields of `Parameters`.

    `spreads` has each quantity's sd. There is no multiple if the likelihood `has_own_stds`.
    """

    def __init__(
        self, experiments: Experiments, quantities: Quantities, spreads: Floats, has_own_stds: bool
    ) -> None:
        given, n_controls = experiments.noise_prior, len(experiments.controls.places)
        noises = [
            Marginal.of_quantile(given) if given else _log_normal(*_NOISE, one) for one in spreads
        ]
        has_process = experiments.has_process
        by_field = [
            [Marginal.of_quantile(lambda p: _LEAST_MULTIPLE * (1 - p) ** (-1 / _TAIL_INDEX))]
            * (not has_own_stds),
            noises * experiments.is_learned,
            [_half_cauchy(_DISCREPANCY * one) for one in spreads] * has_process,
            [_log_normal(*_ALONG_A_CONTROL, np.sqrt(n_controls))] * n_controls * has_process,
            [_log_normal(*_ALONG_A_CURVE)] * (quantities.has_curves and has_process),
        ]
        self.marginals = [one for own in by_field for one in own]
        self._ends = np.cumsum([len(own) for own in by_field])[:-1]

    def split(self, values: Floats) -> Parameters:
        """The parameters, from a matrix with a column for each of the `marginals`."""
        return Parameters(*np.split(values, self._ends, axis=1))


def _log_normal(median: float, sd: float, unit: float = 1.0) -> Marginal:
    return Marginal.of_quantile(lambda p: unit * median * np.exp(sd * ndtri(p)))


def _half_cauchy(median: float) -> Marginal:
    return Marginal.of_quantile(lambda p: median * np.tan(np.pi * p / 2))
