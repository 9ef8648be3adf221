"""The joint posterior of the inputs and of the errors' parameters (Kennedy and O'Hagan 2001)."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from .._inspection.input_table import InputTable
from .._numerics.statistics import LEAST
from .._runtime.memory import FLOAT_BYTES, require_memory
from .._runtime.threads import chunks
from .._typing import Floats
from .emulator_error import ErrorPattern, Simulator
from .experiments import Experiments
from .parameters import ParameterPrior, Parameters
from .prior import InputPrior
from .quantities import Quantities
from .residuals import Residuals

# The emulator's usual errors are measured at the `_TYPICAL` points that fit the experiments best,
# among `_TRIED` points from the prior.
_TRIED, _TYPICAL = 2048, 32
_FLAT = 0.01  # in ranking those, no output's sd counts as less than this share of the median one
_NUMBERS_AT_ONCE = 2**21
_MOST_LEADING = 1500  # settings times quantities; a calibration with more would take hours
_MATRICES = 8  # copies of the arrays of each setting, in the estimate of memory


class Posterior:
    """The `prior` and the likelihood. A row of values has the free inputs, then the parameters."""

    def __init__(
        self,
        inputs: InputTable,
        input_prior: InputPrior,
        experiments: Experiments,
        positions: Any,
        include_noise: bool,
        rng: np.random.Generator,
    ) -> None:
        settings, t = experiments.controls.settings[0], len(experiments.outputs)
        per_value = _MATRICES * t + len(settings) + _MATRICES * _TYPICAL
        require_memory(
            FLOAT_BYTES * len(settings) * t * per_value,
            f"Comparing {t:,} output(s) at {len(settings):,} setting(s)",
            "Observe fewer outputs, such as every tenth point of a curve.",
        )
        self._input_prior, free = input_prior, input_prior.of_free
        unit = qmc.Sobol(len(free), seed=rng).random(_TRIED)
        tried = input_prior.rows(free.values(free.coordinates(unit)))
        controls, outputs = experiments.controls, experiments.outputs
        quantities = Quantities.of(inputs.model, outputs, positions)
        if len(settings) * len(quantities) > _MOST_LEADING:
            raise ValueError(
                f"controls has {len(settings):,} distinct settings, and each step of the sampler "
                f"takes time as their cube. Give at most {_MOST_LEADING // len(quantities):,}, or "
                "round the controls so that close experiments count as replicates."
            )
        simulator = Simulator(inputs, controls, outputs, include_noise, tried[:_TYPICAL])
        predictions = simulator.mean(simulator.typical, settings)
        misfits = _misfits(simulator, tried, experiments, predictions.std(axis=0))
        self.simulator = replace(simulator, typical=tried[np.argsort(misfits)[:_TYPICAL]])
        pattern = ErrorPattern.of(self.simulator, settings, predictions)
        self.residuals = residuals = Residuals(experiments, quantities, pattern)
        self._parameters = ParameterPrior(
            experiments, quantities, residuals.spreads, simulator.has_own_stds
        )
        self.prior, self.n_inputs = free.followed_by(self._parameters.marginals), len(free)

    def split(self, values: Floats) -> tuple[Floats, Parameters]:
        """From rows of values to rows of all the inputs, and the parameters."""
        inputs, parameters = np.split(values, [self.n_inputs], axis=1)
        return self._input_prior.rows(inputs), self._parameters.split(parameters)

    def log_likelihood(self, values: Floats, is_strict: bool = False) -> Floats:
        """The log likelihood of each row. With `is_strict`, it uses `Parameters.strict`."""
        out = []
        for part in chunks(len(values), _NUMBERS_AT_ONCE // self.residuals.means.size):
            rows, given = self.split(values[part])
            if self.simulator.has_own_stds:
                mean, std = self.simulator.moments(rows, self.residuals.settings)
                sizes = self.residuals.sizes(std)
            else:
                mean = self.simulator.mean(rows, self.residuals.settings)
                sizes = np.ones((len(rows), len(self.residuals)))
            out.append(
                self.residuals.log_likelihood(mean, sizes, given.strict if is_strict else given)
            )
        return np.concatenate(out)


def _misfits(simulator: Simulator, rows: Floats, experiments: Experiments, sds: Floats) -> Floats:
    """A rough misfit of each row: its absolute gaps from the data, in each output's usual sd.

    `sds` (setting, output) are those of the predictions under the prior.
    """
    (settings, of_rows), observed = experiments.controls.settings, experiments.observed
    units = np.sqrt(np.mean(sds**2, axis=0)) + LEAST
    parts = chunks(len(rows), _NUMBERS_AT_ONCE // observed.size)
    gaps = ((simulator.mean(rows[part], settings)[:, of_rows] - observed) for part in parts)
    units = np.maximum(units, _FLAT * np.median(units))
    return np.concatenate([np.nansum(np.abs(own) / units, axis=(1, 2)) for own in gaps])
