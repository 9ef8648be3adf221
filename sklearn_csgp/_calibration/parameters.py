"""The parameters of the errors, which are sampled beside the inputs, and their priors."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from .._inspection.marginals import Marginal
from .._typing import Floats
from .experiments import Experiments
from .quantities import Quantities

# Log-normal priors, by their medians and the sds of their logarithms.
_NOISE = (0.05, 2.5)  # in spreads of the quantity
_ALONG_A_CONTROL, _ALONG_A_CURVE = (0.8, 0.7), (0.5, 0.8)  # in spans, and in lengths
_DISCREPANCY = 0.5  # in spreads: the median of its sd, which is half-Cauchy
# Pareto's prior for the multiple of the emulator's usual stds. The residuals do not show the part
# of its error that a change of the inputs mimics, so small ones must not lower the multiple.
_LEAST_MULTIPLE, _TAIL_INDEX = 2.5, 2.0


@dataclass(frozen=True)
class Parameters:
    """Each has a row for each draw, and as many columns as the model needs, which may be none."""

    multiple: Floats  # of the emulator's stds
    noise: Floats  # the sd of each quantity's
    discrepancy: Floats  # likewise
    control_ranges: Floats
    curve_range: Floats

    @property
    def inflation(self) -> Floats:
        """A column with the multiple, or with 1."""
        return self.multiple.prod(axis=1, keepdims=True)

    @property
    def strict(self) -> Self:
        """With the least multiple. A learned one can hide a misfit."""
        return replace(self, multiple=np.full(self.multiple.shape, _LEAST_MULTIPLE))

    def __getitem__(self, draws: Any) -> Self:
        return replace(self, **{one.name: getattr(self, one.name)[draws] for one in fields(self)})


class ParameterPrior:
    """`spreads` has each quantity's sd. The emulator's own stds need no multiple."""

    def __init__(
        self, experiments: Experiments, quantities: Quantities, spreads: Floats, has_own_stds: bool
    ) -> None:
        given, n_controls = experiments.noise_prior, len(experiments.controls.places)
        noises = [
            Marginal.of_quantile(given) if given else _log_normal(*_NOISE, one) for one in spreads
        ]
        has_process = experiments.has_process
        groups = [
            [Marginal.of_quantile(lambda p: _LEAST_MULTIPLE * (1 - p) ** (-1 / _TAIL_INDEX))]
            * (not has_own_stds),
            noises * experiments.is_learned,
            [_half_cauchy(_DISCREPANCY * one) for one in spreads] * has_process,
            [_log_normal(*_ALONG_A_CONTROL, np.sqrt(n_controls))] * n_controls * has_process,
            [_log_normal(*_ALONG_A_CURVE)] * (quantities.has_curves and has_process),
        ]
        self.marginals = [one for group in groups for one in group]
        self._ends = np.cumsum([len(group) for group in groups])[:-1]

    def split(self, values: Floats) -> Parameters:
        """From a column for each of the `marginals`."""
        return Parameters(*np.split(values, self._ends, axis=1))


def _log_normal(median: float, sd: float, unit: float = 1.0) -> Marginal:
    return Marginal.of_quantile(lambda p: unit * median * np.exp(sd * ndtri(p)))


def _half_cauchy(median: float) -> Marginal:
    return Marginal.of_quantile(lambda p: median * np.tan(np.pi * p / 2))
