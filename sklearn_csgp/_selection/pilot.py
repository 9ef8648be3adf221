"""One quick, rough model of rows that may hold anything. It predicts each from the others."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from .._covariance import Covariance
from .._linalg.full import FullFactor
from .._linalg.interface import Neighbourhood, Solver
from .._linalg.registry import make_solver
from .._linalg.vecchia.batch import Batch
from .._linalg.vecchia.nearest import searcher
from .._linalg.vecchia.sample import SampledSolver, evenly_spaced
from .._model.likelihood import FLAT, Model, Parameters
from .._model.observations import Observations
from .._utils.typing import Floats, Ints
from ..kernels import Matern
from .climbing import Climber
from .guesses import FIRST_NUGGET, ladders
from .neighbours import usual_counts
from .range_bound import RangeBound
from .request import Request
from .reserve import MOST_FOR_WHOLE

_KERNEL, _LEAST_NUGGET = Matern(1.5), 1e-6  # a smoother model would ring beside a wild value
_MOST_ROWS, _TERMS, _STEPS = 20_000, 300, 10
_AROUND = 8  # rows


@dataclass(frozen=True)
class Pilot:
    """For scaled rows in random order, which may repeat an input."""

    runs: Observations
    request: Request
    parameters: Parameters

    @classmethod
    def fit(cls, X: Floats, y: Floats, known_noise: Floats | None, request: Request) -> Self:
        request = replace(request.unbound(), nugget=None, range_prior="cube", inference="map")
        ranges = ladders(X[:_MOST_ROWS], compact=False)[0][0]
        start = Parameters(Covariance(_KERNEL, ranges, ties=request.ties), FIRST_NUGGET)
        return cls(Observations.of_single_rows(X, y, known_noise), request, start).refit(y)

    def refit(self, y: Floats) -> Self:
        runs, start = replace(self.runs, y=y)[:_MOST_ROWS], self.parameters
        solver, rows = self._solver(runs.X)
        model = Model(solver, runs[rows], np.ones((len(rows), 1)), np.array([FLAT]))
        bound = RangeBound(runs.X, self.request, n_terms=0)
        climber = Climber(bound, self.request, tolerance=float(y.shape[1]), most_steps=_STEPS)
        found = climber.climb(model, start).parameters
        return replace(self, parameters=replace(found, nugget=max(found.nugget, _LEAST_NUGGET)))

    def predict(self, y: Floats) -> Floats:
        """Each row of y, which must be centred, from the other rows."""
        return self._kriging[0] @ y

    @property
    def stds(self) -> Floats:
        """A column with those of its errors, but for a common factor."""
        return np.sqrt(self._kriging[1])[:, None]

    def around(self, values: Floats) -> Floats:
        """(row, neighbour, output): the values at the few rows nearest to each."""
        return values[self._neighbours[:, :_AROUND]]

    def _solver(self, X: Floats) -> tuple[Solver[Any], Ints]:
        """Also the rows that it takes."""
        if self._is_exact:
            return make_solver("dense", X), np.arange(len(X))
        near = Neighbourhood(self.parameters.covariance, *usual_counts(len(X), None))
        sampled = SampledSolver(X, near, evenly_spaced(len(X), _TERMS))
        return sampled, sampled.rows

    @property
    def _is_exact(self) -> bool:
        """Few rows thus need none of the loops for neighbours, which are slow to compile."""
        return len(self.runs) <= MOST_FOR_WHOLE

    @cached_property
    def _points(self) -> Floats:
        return self.parameters.covariance.coordinates(self.runs.X)

    @cached_property
    def _neighbours(self) -> Ints:
        n = len(self.runs)
        return searcher(self._points).others(self._points, np.arange(n), usual_counts(n, None)[0])

    @cached_property
    def _kriging(self) -> tuple[csr_array | Floats, Floats]:
        """Each row's weights for the others, and the variance that they leave."""
        noise = self.parameters.diagonal(self.runs)
        if self._is_exact:
            root = FullFactor(self.runs.X, self.parameters.covariance, noise).inverse_root
            precision = root @ root.T
            variances = 1 / precision.diagonal()
            return np.eye(len(root)) - variances[:, None] * precision, variances
        n, count = self._neighbours.shape
        sets = np.column_stack([self._neighbours, np.arange(n)]).astype(np.int32)
        found = Batch(_KERNEL, self._points, noise, sets).contrasts()
        pattern = (self._neighbours.flatten(), count * np.arange(n + 1))
        return csr_array((-found.weights[:, :-1].ravel(), *pattern), (n, n)), found.variances
