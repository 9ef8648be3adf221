"""One quick, rough Gaussian process, for every question that comes before or beside the real fit.

It is stationary, with a constant mean. On many runs, its likelihood is a sample of Vecchia's terms.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from .._covariance import Covariance
from .._data.embedding import Embedding
from .._data.observations import Observations
from .._data.sites import Pooling
from .._linalg.full import FullFactor
from .._linalg.interface import Neighbourhood, Solver
from .._linalg.registry import make_solver
from .._linalg.vecchia.counts import usual_counts
from .._linalg.vecchia.sample import SampledSolver, evenly_spaced
from .._linalg.vecchia.weights import VecchiaIndex
from .._model.likelihood import FLAT, Conditional, Model, Parameters
from .._numerics.statistics import JITTERS
from .._typing import Floats, Ints
from ..kernels import Kernel, Matern
from .guesses import FIRST_NUGGET, ladders
from .optimiser import MOST_STEPS, Optimiser
from .range_bound import RangeBound
from .target import Target

MOST_FOR_WHOLE = 500  # runs; up to here an exact likelihood costs no more than a sample's
_MOST_RUNS, _TERMS, _ROUGH_STEPS = 20_000, 400, 10


@dataclass(frozen=True, eq=False)
class QuickFit:
    """For runs at scaled inputs in random order, with standardised outputs."""

    runs: Observations
    parameters: Parameters
    learns_nugget: bool = True

    @classmethod
    def start(
        cls, runs: Observations, kernel: Kernel, embedding: Embedding, nugget: float | None = None
    ) -> Self:
        """With ranges that span the runs. A nugget that is given stays as it is."""
        ranges = ladders(runs.X[:_MOST_RUNS], compact=False)[0][0]
        covariance = Covariance(kernel, ranges, embedding=embedding)
        start = Parameters(covariance, FIRST_NUGGET if nugget is None else nugget)
        return cls(runs, start, learns_nugget=nugget is None)

    def optimised(self, most_steps: int = MOST_STEPS, restarts: bool = False) -> Self:
        """At the nearest mode, or with `restarts` at the highest that a few guesses lead to."""
        covariance, t = self.parameters.covariance, self.runs.y.shape[1]
        assert covariance.embedding is not None
        bound = RangeBound(len(self.runs), covariance.embedding)
        optimiser = Optimiser(
            bound,
            learns_nugget=self.learns_nugget,
            parts=covariance.names,
            tolerance=t,
            most_steps=most_steps,
        )
        found = optimiser.optimise(self.model(self.parameters), self.parameters)
        if restarts:
            fit = found.fit
            assert isinstance(fit, Conditional)
            residuals = fit.model.runs.X[fit.model.solver.counted], fit.residuals.white
            best = optimiser.restart(self.model, found, self.runs.X, residuals).parameters
            found = optimiser.optimise(self.model(best), best)
        return replace(self, parameters=found.parameters)

    def model(self, parameters: Parameters) -> Model:
        """The likelihood near these parameters."""
        runs = self.runs[:_MOST_RUNS]
        if len(runs) <= MOST_FOR_WHOLE:
            return with_a_constant(make_solver("dense", runs.X), runs)
        near = Neighbourhood(parameters.covariance, *usual_counts(len(runs), None))
        solver = SampledSolver(runs.X, near, evenly_spaced(len(runs), _TERMS))
        return with_a_constant(solver, runs[solver.rows])

    @cached_property
    def log_likelihood(self) -> float:
        """Minus infinity if the matrix fails."""
        return Target(self.model(self.parameters), self.parameters, ())(np.empty(0)).value

    @cached_property
    def neighbours(self) -> Ints:
        """Each run's, from the nearest."""
        return self._index.others(np.arange(len(self.runs)))

    @cached_property
    def from_others(self) -> tuple[csr_array | Floats, Floats]:
        """The matrix that kriges each centred output from the others, and its errors' variances."""
        covariance, noise = self.parameters.covariance, self.parameters.diagonal(self.runs)
        if len(self.runs) > MOST_FOR_WHOLE:
            every, index = np.arange(len(self.runs)), self._index
            at_runs = index.from_others(every, covariance, Pooling(index.sites, noise))
            return at_runs.matrix, at_runs.variance + noise
        root = FullFactor(self.runs.X, covariance, noise).inverse_root
        precision = root @ root.T
        variances = 1 / precision.diagonal()
        return np.eye(len(root)) - variances[:, None] * precision, variances

    @cached_property
    def _index(self) -> VecchiaIndex:
        n, covariance = len(self.runs), self.parameters.covariance
        return VecchiaIndex.among(self.runs.X, np.arange(n), covariance, usual_counts(n, None)[0])


def rough_fit(X: Floats, y: Floats, known_noise: Floats | None, embedding: Embedding) -> QuickFit:
    """For rows that may hold anything. A smoother model would ring beside a wild value."""
    start = QuickFit.start(Observations.of_single_rows(X, y, known_noise), Matern(1.5), embedding)
    found = start.optimised(_ROUGH_STEPS).parameters
    return replace(start, parameters=replace(found, nugget=max(found.nugget, JITTERS[-1])))


def with_a_constant(solver: Solver[Any], runs: Observations) -> Model:
    return Model(solver, runs, runs.observed(lambda X: np.ones((len(X), 1))), np.array([FLAT]))


def on_a_grid(
    X: Floats, y: Floats, orders: Iterable[float], ranges: Floats, nuggets: Iterable[float]
) -> Iterator[Conditional]:
    """Exact fits with isotropic Matérn kernels, to be averaged where few runs fix no mode."""
    model = with_a_constant(make_solver("dense", X), Observations.of_single_rows(X, y))
    for order, length, nugget in product(orders, ranges, nuggets):
        covariance = Covariance(Matern(order), np.full(X.shape[1], length))
        yield Conditional(model, Parameters(covariance, nugget))
