"""The likelihood of an upper fidelity's process variance, given the errors its runs inherit."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln, softmax

from .._model.likelihood import Parameters
from .._numerics.statistics import TINY
from .._typing import Floats
from .cokriging import CoKriging
from .frozen import Process

# The grid of log variances reaches `_BELOW` under the present one, and `_ABOVE` over the estimate
# that the runs would give if they inherited nothing.
_BELOW, _ABOVE, _WIDEST_STEP = 12.0, 10.0, 0.25


@dataclass(frozen=True)
class Contrasts:
    """Independent normal `values`, whose variances are the process variance plus `inherited`.

    All are standardised. `scatter` is the weighted sum of squares within any replicates, and `dof`
    counts their degrees of freedom too.
    """

    values: Floats
    inherited: Floats
    scatter: float
    dof: int

    @classmethod
    def of(
        cls, cokriging: CoKriging, number: int, process: Process, parameters: Parameters
    ) -> dict[int, Self]:
        """The contrasts of the process of this number, from all cells, by the output's column."""
        found: dict[int, list[tuple[Floats, Floats, int]]] = {}
        for cell, chain in cokriging.ending_in(number):
            own, column = chain.innovations, chain.steps[-1].column
            unit = own.variance / process.y_scale[column] ** 2
            parts = own.values * np.sqrt(unit), own.inherited * unit, cell.runs[number].dof
            found.setdefault(column, []).append(parts)
        runs, out = process.runs[process.runs.replicated], {}
        scatter = (1 / parameters.row_noise(runs)) @ runs.scatter
        for column, each in found.items():
            values, inherited, dofs = zip(*each, strict=True)
            dof = sum(dofs) + runs.n_rows - len(runs)
            out[column] = cls(np.hstack(values), np.hstack(inherited), scatter[column], dof)
        return out

    def log_likelihood(self, log_variance: float) -> float:
        variances = np.exp(log_variance) + self.inherited
        misfit = np.sum(np.log(variances) + self.values**2 / variances)
        misfit += (self.dof - len(variances)) * log_variance + self.scatter * np.exp(-log_variance)
        return float(-misfit / 2)

    def greatest_log_likelihood(self, present: float) -> float:
        grid = self._grid(present)
        best = grid[np.argmax([self.log_likelihood(one) for one in grid])]
        ends = best - _WIDEST_STEP, best + _WIDEST_STEP
        return -float(minimize_scalar(lambda x: -self.log_likelihood(x), bounds=ends).fun)

    def variance(self, present: float) -> float:
        """Estimate the process variance from the posterior mean of the sd.

        The prior is flat in its logarithm. The estimate is scaled so that, if nothing is inherited,
        it is the usual sum of squares over `dof`.
        """
        grid, half = self._grid(present), self.dof / 2
        sd = softmax([self.log_likelihood(one) for one in grid]) @ np.exp(grid / 2)
        return float(sd**2 / (half * np.exp(2 * (gammaln(half - 1 / 2) - gammaln(half)))))

    def _grid(self, present: float) -> Floats:
        most = np.log((self.values @ self.values + self.scatter) / self.dof + TINY)
        least = min(np.log(present), most) - _BELOW
        return np.arange(float(least), float(most + _ABOVE), min(_WIDEST_STEP, self.dof**-0.5))


def process_variances(
    cokriging: CoKriging, number: int, process: Process, parameters: Parameters
) -> Floats:
    """Each output's process variance. Where the runs do not estimate it, it is the main draw's."""
    out = process.draws.variance[process.main_draw].copy()
    if np.isfinite(process.dof):
        for column, contrasts in Contrasts.of(cokriging, number, process, parameters).items():
            out[column] = contrasts.variance(out[column]) if contrasts.dof > 2 else out[column]
    return out
