"""Co-kriging: condition an output's fidelities on each other's runs (Kennedy and O'Hagan 2000).

Each process was fitted to its rows less the plug-in mean m of the fidelity below, as if that mean
were exact. So it inherits an error u. With k for a process's kriging error, L for its weights on
its own runs H, and rho for the autoregressive coefficient, the error of the plug-in mean at
fidelity l is

    e[l](x) = u[l](x) - L(x) u[l](H) + k[l](x),    u[l] = rho e[l - 1] + (error of rho) m[l - 1]

All that ties the fidelities together is then one normal vector z: the lower processes' kriging
errors at the upper ones' runs, the errors of the coefficients, and a constant 1. Each fidelity's
contrasts, which are its whitened residuals, observe z linearly. So one more conditioning gives the
joint posterior exactly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._model.likelihood import Parameters
from .._runtime.threads import chunks, own_threads
from .._typing import Floats, Ints
from .cells import Cell, Cells, Features
from .frozen import Emulator
from .mixture import t_variance
from .predictor import Predictor

_FEWEST_AT_ONCE = 128  # points; they share a matrix with the runs of their cell


@dataclass(frozen=True)
class Step:
    """One fidelity of one output, which is the output `column` of the process numbered `process`.

    `coefficient` is the autoregressive coefficient of the fidelity below, and `sd` is its
    uncertainty.
    """

    process: int
    column: int
    level: int
    coefficient: float
    sd: float


@dataclass(frozen=True)
class Innovations:
    """One fidelity's contrasts, made independent given the lower fidelities.

    In units of the process's sd, the `values` have the variances 1 + `inherited`. `rotation` takes
    the contrasts to their axes.
    """

    values: Floats
    inherited: Floats
    rotation: Floats
    variance: float  # the process variance, not standardised


class Chain:
    """The posterior of z, for one output in one cell. Its `steps` go from the lowest fidelity.

    With P = `_prior` and K = `_gains`, the posterior covariance is P - P K' K P. The posterior mean
    is the prior's plus P `_pull`. `innovations` are those of the last step.
    """

    def __init__(self, steps: list[Step], cell: Cell, predictors: Sequence[Predictor]) -> None:
        self.steps, self._cell, self._below = steps, cell, steps[:-1]
        self._centres: dict[int, float] = {}
        self._at_runs: dict[int, Floats] = {}  # by step: u at its runs, less their offsets, in z
        own = cell.own_features
        errors = [own.covariance(one.process, one.column) for one in self._below]
        self._prior = block_diag(*errors, np.eye(len(errors)), 0)
        self._loadings(own)

        size = len(self._prior)
        self._gains, self._pull = np.empty((0, size)), np.zeros(size)
        for k, step in enumerate(steps[1:], start=1):
            process, runs = predictors[step.process].process, cell.runs[step.process]
            variance = process.draws.variance[process.main_draw, step.column]
            variance *= t_variance(process.dof) * process.std_factor**2
            variance *= process.y_scale[step.column] ** 2
            observed = runs.contrasts @ self._at_runs[k] / np.sqrt(variance)
            values = runs.white[:, step.column] * process.y_scale[step.column] / np.sqrt(variance)
            self.innovations = self._condition(observed, values, float(variance))

    def moments(self, features: Features, level: int) -> tuple[Floats, Floats]:
        """The shift of the plug-in mean, and the variance of all errors but the last step's own."""
        shift, weights, loadings, with_z = self._errors(features, np.full(features.size, level))
        own = [features.variance(one.process, one.column) for one in self._below]
        total = with_z + loadings @ self._prior
        variance = np.vecdot(weights**2, np.transpose(own)) + np.vecdot(loadings, with_z + total)
        return shift, np.maximum(variance - np.sum((total @ self._gains.T) ** 2, axis=1), 0)

    def covariance(self, features: Features, levels: Ints) -> tuple[Floats, Floats]:
        """As `moments`, but with a whole covariance, and with a fidelity for each point."""
        shift, weights, loadings, with_z = self._errors(features, levels)
        total = with_z + loadings @ self._prior
        explained = total @ self._gains.T
        out = loadings @ with_z.T + total @ loadings.T - explained @ explained.T
        for own, step in zip(weights.T, self._below, strict=True):
            out += np.outer(own, own) * features.covariance(step.process, step.column, among=True)
        return shift, (out + out.T) / 2

    @property
    def unexplained_offsets(self) -> Floats:
        """The posterior mean of the errors that the last step's runs inherit, less any offsets."""
        return self._at_runs[len(self._below)] @ self._mean

    @property
    def _mean(self) -> Floats:
        return self._prior @ self._pull + (np.arange(len(self._pull)) == len(self._pull) - 1)

    def _condition(self, observed: Floats, values: Floats, variance: float) -> Innovations:
        """Update the posterior, given that `values` = `observed` @ z + standard normal errors."""
        new = observed - (observed @ self._prior @ self._gains.T) @ self._gains
        inherited, axes = np.linalg.eigh(new @ self._prior @ observed.T)
        inherited, values = np.maximum(inherited, 0), axes.T @ (values - observed @ self._mean)
        gains = axes.T @ new / np.sqrt(1 + inherited)[:, None]
        self._gains = np.vstack([self._gains, gains])
        self._pull = self._pull + (values / np.sqrt(1 + inherited)) @ gains
        return Innovations(values, inherited, axes.T, variance)

    def _errors(self, features: Features, levels: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """Write each point's error as a weighted sum of its kriging errors, plus loadings on z.

        Return its posterior mean, the weights, the loadings, and the prior covariance of the
        weighted sum with z.
        """
        weights, loadings = self._loadings(features)
        steps = levels - self.steps[0].level
        weights, loadings = weights[steps], loadings[steps, np.arange(len(steps))]
        each = [features.covariance(one.process, one.column) for one in self._below]
        with_z = np.hstack([own[:, None] * one for own, one in zip(weights.T, each, strict=True)])
        with_z = np.pad(with_z, ((0, 0), (0, len(self._below) + 1)))
        return loadings @ self._mean + with_z @ self._pull, weights, loadings, with_z

    def _loadings(self, features: Features) -> tuple[Floats, Floats]:
        """The weights (step, lower step) and loadings (step, point, entry of z) of `_errors`.

        The first call must be for the cell's own points, since it fills `_centres` and `_at_runs`.
        """
        count, n = len(self._below), len(self._cell.points)
        weights, mean = np.eye(count + 1, count), np.zeros(features.size)
        loadings = np.zeros((count + 1, features.size, len(self._prior)))
        for k, (below, step) in enumerate(zip(self._below, self.steps[1:], strict=True), start=1):
            mean = below.coefficient * mean + features.means[below.process][:, below.column]
            centre = self._centres.setdefault(k, mean.mean())
            inherited, runs = step.coefficient * weights[k - 1], self._cell.runs[step.process]
            loadings[k] = step.coefficient * loadings[k - 1]
            loadings[k, :, count * n + k - 1] = step.sd * (mean - centre)
            if k not in self._at_runs:
                whole = loadings[k].copy()
                whole[:, : count * n] += np.kron(inherited, np.eye(n))
                self._at_runs[k] = runs.from_points @ whole
                self._at_runs[k][:, -1] -= runs.offsets[:, step.column]
            weights[k] += inherited
            loadings[k] -= features.weights[step.process] @ self._at_runs[k]
        return weights, loadings


class CoKriging:
    """The chains of all the outputs that have several steps, in all the cells.

    Any `parameters`, one for each process, replace those of the upper processes' main draws.
    """

    def __init__(
        self,
        emulator: Emulator,
        predictors: Sequence[Predictor],
        parameters: Sequence[Parameters] | None = None,
    ) -> None:
        self._emulator, self._predictors, self._parameters = emulator, predictors, parameters
        self.steps = {j: steps for j, steps in _steps(emulator).items() if len(steps) > 1}
        self._chains: dict[int, dict[int, Chain]] = {}

    @cached_property
    def cells(self) -> Cells:
        lower = {one.process for steps in self.steps.values() for one in steps[:-1]}
        upper = {one.process for steps in self.steps.values() for one in steps[1:]}
        return Cells(self._emulator, self._predictors, lower, upper, self._parameters)

    def chains(self, number: int) -> dict[int, Chain]:
        """The chains of the cell of this number, by output. They are built on first use."""
        if number not in self._chains:
            with own_threads():
                cell = self.cells.cell(number)
                found = {j: Chain(own, cell, self._predictors) for j, own in self.steps.items()}
            self._chains[number] = found
        return self._chains[number]

    def ending_in(self, process: int) -> Iterator[tuple[Cell, Chain]]:
        """Every chain whose last step is in this process."""
        for number in range(len(self.cells)):
            for chain in self.chains(number).values():
                if chain.steps[-1].process == process:
                    yield self.cells.cell(number), chain

    def moments(self, inputs: Floats, level: int) -> Floats:
        """`Chain.moments` as (2, point, output), with 0 for the other outputs."""
        out = np.zeros((2, len(inputs), len(self._emulator.schema.outputs)))
        for number, rows in self.cells.divide(inputs):
            cell, chains = self.cells.cell(number), self.chains(number)
            with own_threads():
                for part in chunks(len(rows), max(_FEWEST_AT_ONCE, len(cell.points))):
                    features = cell.features(inputs[rows[part]])
                    for j, chain in chains.items():
                        out[:, rows[part], j] = chain.moments(features, level)
        return out

    def add_covariance(self, inputs: Floats, levels: Ints, mean: Floats, out: Floats) -> None:
        """Add `Chain.covariance` to `mean` and `out`. Different cells count as independent."""
        for number, rows in self.cells.divide(inputs):
            with own_threads():
                features = self.cells.cell(number).features(inputs[rows])
                for j, chain in self.chains(number).items():
                    shift, own = chain.covariance(features, levels[rows])
                    mean[rows, j] += shift
                    out[rows[:, None], rows, j] += own


def _steps(emulator: Emulator) -> dict[int, list[Step]]:
    assert emulator.coefficient_sds is not None
    none, donors = np.zeros(len(emulator.schema.outputs)), emulator.donors
    coefficients = np.vstack([donors.coefficients if donors else none, emulator.coefficients, none])
    sds = np.vstack([donors.sds if donors else none, emulator.coefficient_sds, none])
    out: dict[int, list[Step]] = {}
    for number, process in sorted(enumerate(emulator.processes), key=lambda one: one[1].level):
        for column, j in enumerate(process.outputs.tolist()):
            own = float(coefficients[process.level, j]), float(sds[process.level, j])
            out.setdefault(j, []).append(Step(number, column, process.level, *own))
    return out
