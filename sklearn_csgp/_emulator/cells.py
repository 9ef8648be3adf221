"""What co-kriging needs of each process, at the runs of the higher fidelities and at new points.

The cost of co-kriging grows with the cube of the number of those runs. So where they are many, they
are divided into cells of nearby ones, and a new point is co-kriged from the cell of its nearest
run.

A "lower" process is one whose errors another inherits, and an "upper" process is one that inherits.
A process of a middle fidelity is both. Each is known by its position among the predictors.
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

# A cell may hold `_MOST_RUNS`. The limit falls, as far as `_FEWEST_RUNS`, where its square times
# the number of outputs would pass `_MOST_NUMBERS`.
_MOST_RUNS, _MOST_NUMBERS, _FEWEST_RUNS = 500, 4e6, 50
_GROWTH = 4  # multiplies that limit for runs with offsets, which would jump between cells
_ROUNDING_MARGIN = 10.0  # times the measured rounding error, which joins a covariance's diagonal
_ROUNDING = 1e-13  # of the process variance; a smaller kriging variance has no correlations


def may_share_a_cell(n_runs: int, n_outputs: int) -> bool:
    """Whether so many runs of a higher fidelity would all lie in one cell, if they had offsets."""
    return n_runs <= _GROWTH * _MOST_RUNS and n_runs**2 * n_outputs <= _MOST_NUMBERS


class Runs:
    """The runs of an upper process that lie in one cell, under given parameters.

    `numbers` are their positions in the process; there are none if they are too few to fit its
    mean. `from_points` takes a function's values at the cell's points to what these runs observe.
    `contrasts` removes the fitted mean from any values at the runs, and whitens them. `white` is
    that matrix times the process's outputs.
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
        """The kriging weights (point, run) of these runs, including their part through the mean."""
        if not len(self.numbers):
            return np.empty((len(inputs), 0))
        fit, X = self._fit, through(self._process.maps, inputs)
        covariance = fit.parameters.covariance
        at_points = fit.model.solver.index(covariance.ranges)(X, covariance, fit.diagonal)
        return self._process.basis(X) @ fit.coef + at_points.matrix @ fit.weights


@dataclass(frozen=True)
class Features:
    """What co-kriging needs at `size` points. Each dict is by the number of a process.

    A lower process's kriging errors have the main draw's covariance, multiplied by `sizes` on each
    side so as to give the stds that are reported. Both list these points and then the cell's,
    except that the cell's own features list its points only once.
    """

    size: int
    means: dict[int, Floats]  # (point, output), of the lower processes
    weights: dict[int, Floats]  # (point, run), of the upper processes
    covariances: dict[int, Floats]  # (point, point), of the lower processes
    sizes: dict[int, Floats]  # (point, output), of the lower processes

    def variance(self, process: int, column: int) -> Floats:
        variances = np.diagonal(self.covariances[process]) * self.sizes[process][:, column] ** 2
        return variances[: self.size]

    def covariance(self, process: int, column: int, among: bool = False) -> Floats:
        """The covariance of these points' errors with the cell's points', or `among` themselves."""
        sizes, own = self.sizes[process][:, column], slice(self.size)
        other = own if among or len(sizes) == self.size else slice(self.size, None)
        return self.covariances[process][own, other] * sizes[own, None] * sizes[other]


@dataclass(frozen=True, eq=False)
class Cell:
    """The upper processes' `runs` in one cell, and the `points` at which they observe.

    The points are in the embedding's coordinates.
    """

    points: Floats
    lower: dict[int, Predictor]
    runs: dict[int, Runs]

    @cached_property
    def own_features(self) -> Features:
        """The features at the cell's own points.

        Rounding can leave a covariance with negative eigenvalues, and it is to be inverted. So the
        most negative one measures the rounding, which is then counted as noise.
        """
        out = self._features(self.points, self.points)
        for covariance in out.covariances.values():
            rounding = max(-np.linalg.eigvalsh(covariance)[0], 0)
            covariance[np.diag_indices(len(covariance))] += _ROUNDING_MARGIN * rounding
        return out

    def features(self, inputs: Floats) -> Features:
        return self._features(inputs, np.vstack([inputs, self.points]))

    def _features(self, inputs: Floats, both: Floats) -> Features:
        weights = {p: runs.weights(inputs) for p, runs in self.runs.items()}
        out = Features(len(inputs), {}, weights, {}, {})
        for p, predictor in self.lower.items():
            out.covariances[p] = _kriging_covariance(predictor, both)
            mean, std = predictor.moments(inputs, noisy=False).swapaxes(0, 1)
            variances = np.maximum(np.diagonal(out.covariances[p]), _ROUNDING)
            sizes = std / np.sqrt(variances)[: len(std), None]
            of_cell = [] if both is inputs else [self.own_features.sizes[p]]
            out.means[p], out.sizes[p] = mean, np.vstack([sizes, *of_cell])
        return out


class Cells:
    """The division of the upper processes' runs into cells, each of which is built on first use.

    Any `parameters` replace those of the upper processes' main draws.
    """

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
        most *= _GROWTH if any(predictors[p].process.offsets is not None for p in upper) else 1
        # The limit is on points, of which a site with slopes has several.
        points = np.vstack([one.stencil()[0] for one in self._runs.values()])
        most /= len(Sites.of(self._scaling(points)))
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
                own_points, stencil = stencils[p]
                from_points = stencil @ np.eye(len(points))[tree.query(own_points, p=1)[1]]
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
    """The covariance of the kriging errors under the main draw, in units of the process variance.

    It includes the error that is due to missing inputs.
    """
    process, krigings = predictor.process, predictor.krigings
    X, main = through(process.maps, inputs), process.main_draw
    parameters = krigings.parameters[main]
    at_points = krigings.quick_index(X, parameters.covariance, parameters.diagonal(process.runs))
    out = krigings.of([main])[main].covariance(at_points, process.basis(X))
    return out + np.diag(parameters.covariance.missing_noise(X))
