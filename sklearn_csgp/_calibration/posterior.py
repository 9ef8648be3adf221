"""The joint posterior of the inputs and of the errors' parameters (Kennedy and O'Hagan 2001)."""

from typing import Any

import numpy as np
from scipy.stats import qmc

from .._inspection.input_table import InputTable
from .._inspection.pipelines import final_step
from .._runtime.memory import FLOAT_BYTES, require_memory
from .._runtime.threads import chunks
from .._typing import Floats
from .emulator_error import ErrorPattern, Simulator
from .experiments import Experiments
from .parameters import ParameterPrior, Parameters
from .prior import InputPrior
from .quantities import Quantities
from .residuals import Residuals

_TYPICAL, _NUMBERS_AT_ONCE = 64, 2**21  # draws from the prior; and predictions
_MOST_LEADING = 1500  # coordinates; a calibration with more would take hours
_MATRICES = 8  # of all pairs of outputs, beside one for each setting


class Posterior:
    """It takes rows of the values of its `prior`: the free inputs, and then the parameters."""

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
        require_memory(
            FLOAT_BYTES
            * len(settings)
            * t
            * (_MATRICES * t + len(settings) + _MATRICES * _TYPICAL),
            f"Comparing {t:,} output(s) at {len(settings):,} setting(s)",
            "Observe fewer outputs, such as every tenth point of a curve.",
        )
        self._input_prior, free = input_prior, input_prior.of_free
        unit = qmc.Sobol(len(free), seed=rng).random(_TYPICAL)
        typical = input_prior.rows(free.values(free.coordinates(unit)))
        controls, outputs = experiments.controls, experiments.outputs
        self.simulator = Simulator(inputs, controls, outputs, include_noise, typical)
        quantities = Quantities.of(final_step(inputs.estimator)[0], outputs, positions)
        if len(settings) * len(quantities) > _MOST_LEADING:
            raise ValueError(
                f"controls has {len(settings):,} distinct settings, and each step of the sampler "
                f"takes time as their cube. Give at most {_MOST_LEADING // len(quantities):,}, or "
                "round the controls so that close experiments count as replicates."
            )
        self.residuals = Residuals(
            experiments, quantities, ErrorPattern.of(self.simulator, settings)
        )
        self._parameters = ParameterPrior(experiments, quantities, self.residuals.spreads)
        self.prior, self.n_inputs = free.followed_by(self._parameters.marginals), len(free)

    def split(self, values: Floats) -> tuple[Floats, Parameters]:
        """Rows of all the inputs, and the parameters."""
        inputs, parameters = np.split(values, [self.n_inputs], axis=1)
        return self._input_prior.rows(inputs), self._parameters.split(parameters)

    def log_likelihood(self, values: Floats) -> Floats:
        out = []
        for part in chunks(len(values), _NUMBERS_AT_ONCE // self.residuals.means.size):
            rows, given = self.split(values[part])
            mean, std = self.simulator.moments(rows, self.residuals.settings)
            out.append(self.residuals.log_likelihood(mean, std, given))
        return np.concatenate(out)
