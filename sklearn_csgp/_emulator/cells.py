"""What co-kriging needs of each process, at the upper levels' runs and at new points.

Its cost grows with the cube of those runs. So many of them are divided into cells of nearby ones,
and a new point is co-kriged from the cell of its nearest run.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._covariance.maps import Scaling, through
from .._data.observations import Observations
from .._data.sites import Sites
from .._linalg.registry import solver_for
from .._model.likelihood import FLAT, Conditional, Model, Parameters
from .._numerics.partition import halved
from .._typing import Floats, Ints
from .frozen import Emulator, Process
from .predictor import Predictor

# Runs in a cell: at most so many, and fewer where their square times the outputs would pass this.
_MOST_RUNS, _MOST_NUMBERS, _FEWEST_RUNS = 500, 4e6, 50
_GROWTH, _ROUNDING_MARGIN = 4, 10.0
_ROUNDING = 1e-13  # of the process variance; a smaller kriging variance has no correlations


class Runs:
    """The `numbers` of an upper process's runs that lie in one cell, under given parameters.

    `from_points` takes a function's values at the cell's points to these runs. `contrasts` whiten
    columns of the runs, free of the mean, and `white` are those of the process's own outputs.
    """

    def __init__(
        self, process: Process, parameters: Parameters, numbers: Ints, from_points: Floats
    ) -> None:
        n_flat, t = int(np.sum(process.scale_index == FLAT)), len(process.outputs)
        n = len(numbers) * (len(numbers) >= min(n_flat + 2, len(process.runs)))
        self.numbers, self.from_points, self._process = numbers[:n], from_points[:n], process
        self.offsets = np.zeros((n, t)) if process.offsets is None else process.offsets[numbers[:n]]
        self.contrasts, self.white, self.dof = np.empty((0, 0)), np.empty((0, t)), 0
        if n:
            runs = process.runs[numbers]
            units = replace(runs, y=np.eye(n), scatter=np.zeros((n, n)))
            solver, terms = solver_for("dense", runs), runs.observed(process.basis)
            self._fit = fit = Conditional(
                Model(solver, units, terms, process.scale_index), parameters
            )
            of_prior = np.sqrt(fit.regression.precision)[:, None] * fit.coef
            self.contrasts, self.dof = np.vstack([fit.residuals.white, of_prior]), n - n_flat
            self.white = self.contrasts @ runs.y

    def weights(self, inputs: Floats) -> Floats:
        """(point, run): those of the kriging mean."""
        if not len(self.numbers):
            return np.empty((len(inputs), 0))
        fit, X = self._fit, through(self._process.maps, inputs)
        covariance = fit.parameters.covariance
        at_points = fit.model.solver.index(covariance.ranges)(X, covariance, fit.diagonal)
        return self._process.basis(X) @ fit.coef + at_points.matrix @ fit.weights


@dataclass(frozen=True)
class Features:
    """Of `size` points, by the number of a process: the lower ones' `means`, the upper ones'
    `weights`, and the lower ones' kriging errors.

    Those have the main draw's covariance, `shapes`, among these points and then the cell's. It is
    multiplied by `sizes` (point, output) on each side, so as to give the stds that are reported.
    """

    size: int
    means: dict[int, Floats]
    weights: dict[int, Floats]
    shapes: dict[int, Floats]
    sizes: dict[int, Floats]

    def variance(self, process: int, column: int) -> Floats:
        return (np.diagonal(self.shapes[process]) * self.sizes[process][:, column] ** 2)[
            : self.size
        ]

    def covariance(self, process: int, column: int, among: bool = False) -> Floats:
        """With the errors at the cell's points, or `among` these points."""
        sizes, own = self.sizes[process][:, column], slice(self.size)
        other = own if among else slice(-self._n_of_cell(process), None)
        return self.shapes[process][own, other] * sizes[own, None] * sizes[other]

    def _n_of_cell(self, process: int) -> int:
        """The cell's own features list its points only once."""
        return len(self.shapes[process]) - self.size or self.size


@dataclass(frozen=True, eq=False)
class Cell:
    """`points` are in the embedding's coordinates."""

    points: Floats
    lower: dict[int, Predictor]
    runs: dict[int, Runs]

    @cached_property
    def own_features(self) -> Features:
        """Rounding can leave the smallest variances negative, and they are inverted. So it is
        measured by those, and counted as noise.
        """
        out = self._features(self.points, self.points)
        for shape in out.shapes.values():
            rounding = max(-np.linalg.eigvalsh(shape)[0], 0)
            shape[np.diag_indices(len(shape))] += _ROUNDING_MARGIN * rounding
        return out

    def features(self, inputs: Floats) -> Features:
        return self._features(inputs, np.vstack([inputs, self.points]))

    def _features(self, inputs: Floats, both: Floats) -> Features:
        weights = {p: runs.weights(inputs) for p, runs in self.runs.items()}
        out = Features(len(inputs), {}, weights, {}, {})
        for p, predictor in self.lower.items():
            out.shapes[p] = _kriging_covariance(predictor, both)
            mean, std = predictor.moments(inputs, noisy=False).swapaxes(0, 1)
            sizes = (
                std / np.sqrt(np.maximum(np.diagonal(out.shapes[p]), _ROUNDING))[: len(std), None]
            )
            of_cell = [] if both is inputs else [self.own_features.sizes[p]]
            out.means[p], out.sizes[p] = mean, np.vstack([sizes, *of_cell])
        return out


class Cells:
    """For the processes of these numbers. Any `parameters` replace the upper ones' main draws."""

    def __init__(
        self,
        emulator: Emulator,
        predictors: Sequence[Predictor],
        lower: Collection[int],
        upper: Collection[int],
        parameters: Sequence[Parameters] | None,
    ) -> None:
        self._predictors, self._lower, self._given = predictors, lower, parameters
        self._runs = {p: runs_at_inputs(emulator, predictors[p].process) for p in upper}
        owners = {p: runs.X[runs.rows_of_owners] for p, runs in self._runs.items()}
        stacked = np.vstack(list(owners.values()))
        self._scaling = Scaling.of(stacked)
        sites = Sites.of(scaled := self._scaling(stacked))
        most = np.sqrt(_MOST_NUMBERS / len(emulator.schema.outputs))
        most = np.clip(most, _FEWEST_RUNS, _MOST_RUNS) * len(sites)
        # Offsets would jump between cells, so runs that have them stay together while they can.
        most *= _GROWTH if any(predictors[p].process.offsets is not None for p in upper) else 1
        most /= len(
            Sites.of(self._scaling(np.vstack([one.stencil()[0] for one in self._runs.values()])))
        )
        self._labels = halved(scaled[sites.first], max(int(most), 2))
        self._tree = KDTree(scaled[sites.first])
        ends = np.cumsum([len(one) for one in owners.values()])[:-1]
        self._of_runs = dict(zip(owners, np.split(self._labels[sites.of_rows], ends), strict=True))
        self._cells: dict[int, Cell] = {}

    def __len__(self) -> int:
        return int(self._labels.max()) + 1

    def divide(self, inputs: Floats) -> list[tuple[int, Ints]]:
        """The number of each cell that has any of the points, and their positions."""
        if len(self) == 1:
            return [(0, np.arange(len(inputs)))]
        labels = self._labels[self._tree.query(self._scaling(inputs))[1]]
        return [(number, np.flatnonzero(labels == number)) for number in np.unique(labels).tolist()]

    def cell(self, number: int) -> Cell:
        if number not in self._cells:
            self._cells[number] = self._make(number)
        return self._cells[number]

    def _make(self, number: int) -> Cell:
        chosen = {p: np.flatnonzero(labels == number) for p, labels in self._of_runs.items()}
        stencils = {p: self._runs[p][own].stencil() for p, own in chosen.items() if len(own)}
        points = np.unique(np.vstack([own for own, _ in stencils.values()]), axis=0)
        runs, tree = {}, KDTree(points)
        for p, numbers in chosen.items():
            from_points = np.zeros((0, len(points)))
            if p in stencils:
                from_points = (
                    stencils[p][1] @ np.eye(len(points))[tree.query(stencils[p][0], p=1)[1]]
                )
            process, draws = self._predictors[p].process, self._predictors[p].krigings.parameters
            parameters = draws[process.main_draw] if self._given is None else self._given[p]
            runs[p] = Runs(process, parameters, numbers, from_points)
        return Cell(points, {p: self._predictors[p] for p in self._lower}, runs)


def runs_at_inputs(emulator: Emulator, process: Process) -> Observations:
    """A process's runs, with their inputs in the embedding's coordinates."""
    rows = np.empty(len(process.runs), int)
    rows[process.rows.runs[::-1]] = process.rows.numbers[::-1]
    return process.runs.at(emulator.schema.embedding(emulator.table.X[rows]))


def _kriging_covariance(predictor: Predictor, inputs: Floats) -> Floats:
    """Under the main draw, in units of the process variance, with the error of missing inputs."""
    process, krigings = predictor.process, predictor.krigings
    X, main = through(process.maps, inputs), process.main_draw
    parameters = krigings.parameters[main]
    at_points = krigings.quick_index(X, parameters.covariance, parameters.diagonal(process.runs))
    out = krigings.of([main])[main].covariance(at_points, process.basis(X))
    return out + np.diag(parameters.covariance.missing_noise(X))
