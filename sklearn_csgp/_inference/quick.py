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
from .guesses import FIRST_NUGGET, range_guesses
from .optimiser import MOST_STEPS, Optimiser
from .range_bound import RangeBound
from .target import log_likelihood_at

MOST_FOR_WHOLE = 500  # runs; up to here an exact likelihood costs no more than a sample's
_MOST_RUNS, _TERMS = 20_000, 400  # the sample has so many of Vecchia's terms, among so many runs
_ROUGH_STEPS = 10  # the optimiser's steps in `rough_fit`


@dataclass(frozen=True, eq=False)
class QuickFit:
    """Runs and their parameters. The runs are shuffled, with scaled inputs and standard outputs."""

    runs: Observations
    parameters: Parameters
    learns_nugget: bool = True

    @classmethod
    def start(
        cls, runs: Observations, kernel: Kernel, embedding: Embedding, nugget: float | None = None
    ) -> Self:
        """An unfitted start, with ranges that span the runs. A given nugget is never optimised."""
        ranges = range_guesses(runs.X[:_MOST_RUNS], compact=False)[0][0]
        covariance = Covariance(kernel, ranges, embedding=embedding)
        start = Parameters(covariance, FIRST_NUGGET if nugget is None else nugget)
        return cls(runs, start, learns_nugget=nugget is None)

    def optimised(self, most_steps: int = MOST_STEPS, restarts: bool = False) -> Self:
        """A copy at the nearest mode, or with `restarts` at the highest that a few guesses find."""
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
        """The model to use near these parameters, which choose its neighbours on many runs."""
        runs = self.runs[:_MOST_RUNS]
        if len(runs) <= MOST_FOR_WHOLE:
            return with_a_constant(make_solver("dense", runs.X), runs)
        near = Neighbourhood(parameters.covariance, *usual_counts(len(runs), None))
        solver = SampledSolver(runs.X, near, evenly_spaced(len(runs), _TERMS))
        return with_a_constant(solver, runs[solver.rows])

    @cached_property
    def log_likelihood(self) -> float:
        """It is -inf if the matrix cannot be factorised."""
        return log_likelihood_at(self.model(self.parameters), self.parameters)

    @cached_property
    def neighbours(self) -> Ints:
        """The indices of each run's nearest other runs, with the nearest first."""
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
    """A few steps with Matérn 3/2, for rows that may hold wild values.

    A smoother kernel would oscillate beside such a value.
    """
    start = QuickFit.start(Observations.of_single_rows(X, y, known_noise), Matern(1.5), embedding)
    found = start.optimised(_ROUGH_STEPS).parameters
    return replace(start, parameters=replace(found, nugget=max(found.nugget, JITTERS[-1])))


def with_a_constant(solver: Solver[Any], runs: Observations) -> Model:
    """The model of these runs whose mean is one constant, with a flat prior."""
    return Model(solver, runs, runs.observed(lambda X: np.ones((len(X), 1))), np.array([FLAT]))


def on_a_grid(
    X: Floats, y: Floats, orders: Iterable[float], ranges: Floats, nuggets: Iterable[float]
) -> Iterator[Conditional]:
    """Exact fits with isotropic Matérn kernels, to be averaged where few runs fix no mode."""
    model = with_a_constant(make_solver("dense", X), Observations.of_single_rows(X, y))
    for order, length, nugget in product(orders, ranges, nuggets):
        covariance = Covariance(Matern(order), np.full(X.shape[1], length))
        yield Conditional(model, Parameters(covariance, nugget))
