"""A process's solver and its factors under each draw: built on first use, and never saved."""

import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg.functionals.blocks import BlockSolver
from .._linalg.interface import KrigingIndex, KrigingWeights, Solver
from .._linalg.registry import for_prediction, solver_for
from .._linalg.vecchia.solver import VecchiaSolver
from .._model.blockwise import can_split, condition
from .._model.kriging import Kriging
from .._model.likelihood import Model, Parameters
from .._model.terms import held_or_streamed
from .._numerics.statistics import LEAST
from .._typing import Floats
from .frozen import Process


class Krigings:
    """A process's `Kriging` under each draw. `kept` caches them by the number of the draw."""

    def __init__(self, process: Process, kept: dict[int, Kriging] | None = None) -> None:
        self.process, self.kept, self._lock = process, kept or {}, threading.Lock()

    @cached_property
    def solver(self) -> Solver[Any]:
        process = self.process
        name = for_prediction(process.solver)
        return solver_for(name, process.runs, neighbourhood=process.neighbourhood)

    @cached_property
    def index(self) -> KrigingIndex[Any]:
        return self.solver.index(self.process.draws.ranges[0])

    @cached_property
    def quick_index(self) -> KrigingIndex[Any]:
        """As `index`, but with fewer neighbours if the solver uses neighbours."""
        if self.process.neighbourhood is None:
            return self.index
        return self.solver.index(self.process.draws.ranges[0], quick=True)

    @cached_property
    def typical_count(self) -> float:
        """About how many runs have a kriging weight at a point, under the draws' longest ranges."""
        ranges = self.process.draws.ranges.max(axis=0)
        return self.index.typical_count(replace(self.parameters[0].covariance, ranges=ranges))

    @cached_property
    def parameters(self) -> list[Parameters]:
        """The parameters of each draw."""
        draws = self.process.draws
        return [
            self.parameters_at(draws.ranges[k], draws.nugget[k], weights)
            for k, weights in enumerate(np.eye(len(draws)))
        ]

    @cached_property
    def variance_ratio(self) -> Floats | float:
        """Each output's fitted process variance, over the one that all the runs would give.

        Many runs with slopes are fitted on a sample of their blocks, and the variance model is
        scaled to that sample's estimate. Where a few blocks hold most of the misfit, as at a shock,
        the two differ manyfold. So an estimate from all the runs must be multiplied by this ratio.
        """
        if not isinstance(self.solver, BlockSolver):
            return 1.0
        k = self.process.main_draw
        of_all = condition(self.model(), self.parameters[k]).scale
        return (self.process.draws.variance[k] + LEAST) / (of_all + LEAST)

    def parameters_at(self, ranges: Floats, nugget: float, weights: Floats) -> Parameters:
        """These ranges and this nugget, with all else at its mean over the draws by `weights`."""
        process, draws = self.process, self.process.draws
        values = {name: weights @ each for name, each in draws.parts.items()}
        covariance = replace(process.covariance, ranges=ranges).at(values)
        variance = float(weights @ draws.variance[:, 0])
        return Parameters(covariance, float(nugget), process.coef_variances, variance)

    def model(self) -> Model:
        """The model of the process's runs.

        It is cached only where it can be split into blocks, as under Vecchia's approximation:
        kriging then needs its terms anyway, and a cluster may hold its parts.
        """
        process = self.process
        if can_split(self.solver):
            return self._model_in_blocks
        terms = process.runs.observed(process.basis)
        return Model(self.solver, process.runs, terms, process.scale_index)

    def under_each(self, draws: Iterable[int], X: Floats) -> Iterator[KrigingWeights]:
        """The kriging weights of the points, for one draw at a time."""
        each, runs = (self.parameters[k] for k in draws), self.process.runs
        return self.index.under_each(X, ((one.covariance, one.diagonal(runs)) for one in each))

    def of(self, draws: Iterable[int]) -> dict[int, Kriging]:
        """The factors of these draws, which are then kept."""
        draws = list(draws)
        with self._lock:
            if missing := [k for k in draws if k not in self.kept]:
                self.kept |= zip(missing, self.in_turn(missing), strict=True)
            return {k: self.kept[k] for k in draws}

    def in_turn(self, draws: Iterable[int]) -> Iterator[Kriging]:
        """As `of`, but one at a time, and without keeping any."""
        model = self.model()
        return (self.kept.get(k) or self._kriging(model, k) for k in draws)

    @cached_property
    def _model_in_blocks(self) -> Model:
        process = self.process
        terms = held_or_streamed(process.basis, process.runs.X, len(process.scale_index))
        return Model(self.solver, process.runs, terms, process.scale_index)

    def _kriging(self, model: Model, k: int) -> Kriging:
        draws, parameters = self.process.draws, self.parameters[k]
        if draws.coef_roots is None:
            return Kriging.of(condition(model, parameters))
        assert isinstance(self.solver, VecchiaSolver | BlockSolver)
        local = self.solver.kriging(parameters.covariance, parameters.diagonal(model.runs))
        squares = draws.variance[k] * model.dof  # this is not S under known noise, but then unused
        return Kriging(local, model.terms, draws.residual_weights[k], draws.coef_roots[k], squares)
