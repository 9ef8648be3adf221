"""The model under each retained draw, in its own units."""

import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from .._covariance import Covariance
from .._linalg.full import FullSolver
from .._linalg.interface import KrigingIndex, KrigingWeights
from .._linalg.matrices import has_fast_matrix
from .._linalg.registry import for_prediction, make_solver
from .._linalg.vecchia.solver import VecchiaSolver
from .._model.kriging import Kriging
from .._model.likelihood import Model, Parameters, degrees_of_freedom
from .._model.split import can_split, condition
from .._model.terms import Terms, held_or_streamed, regression_terms
from .._utils.statistics import TINY
from .._utils.threads import own_threads
from .._utils.typing import Floats
from ..features import LegendreFeatures
from ..kernels import Kernel
from .left_out import without_row, without_run, without_site, without_slopes_too
from .state import State


class Draws:
    """Factors are computed when a variance is first wanted, and kept until pickling."""

    def __init__(self, state: State, kernel: Kernel, features: Any, solver: str) -> None:
        self.state, self._kernel, self._features = state, kernel, features
        self._solver = make_solver(
            for_prediction(solver), state.X, neighbourhood=state.neighbourhood(kernel)
        )
        known = state.noise is not None
        self.dof = np.inf if known else degrees_of_freedom(state.runs.n_rows, state.scale_index)
        self._krigings: dict[int, Kriging] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Draws, (self.state, self._kernel, self._features, self._solver.name)

    @cached_property
    def index(self) -> KrigingIndex[Any]:
        return self._solver.index(self.state.ranges[0])

    @cached_property
    def covariances(self) -> list[Covariance]:
        """Each draw's."""
        state, count = self.state, len(self.state.ranges)
        values = [{name: v[k] for name, v in state.part_values.items()} for k in range(count)]
        return [state.covariance(self._kernel, state.ranges[k]).at(values[k]) for k in range(count)]

    def terms(self, X: Floats) -> Floats:
        return regression_terms(self._features, self.state.projection, X)

    @property
    def has_varying_terms(self) -> bool:
        last = self._features[-1] if isinstance(self._features, Pipeline) else self._features
        return not isinstance(last, LegendreFeatures) or bool(last.powers_.any())

    def under_each(self, draws: Iterable[int], X: Floats) -> Iterator[KrigingWeights]:
        """The kriging weights of the points, for one draw at a time."""
        parameters, runs = map(self._parameters_of, draws), self.state.runs
        return self.index.under_each(
            X, ((one.covariance, one.diagonal(runs)) for one in parameters)
        )

    @cached_property
    def is_dense(self) -> bool:
        """Whether its matrices are whole, and of kernels that the compiled loops serve."""
        kernels = (one.kernel for one in self.covariances)
        return isinstance(self._solver, FullSolver) and all(map(has_fast_matrix, kernels))

    def passing_krigings(self, draws: Iterable[int]) -> Iterator[Kriging]:
        """As `krigings`, but one at a time, and without keeping any."""
        model = self._model()
        for k in draws:
            yield self._krigings.get(k) or self._kriging_of(model, k)

    def krigings(self, draws: Iterable[int]) -> dict[int, Kriging]:
        """The factors of these draws."""
        draws = list(draws)
        with self._lock:
            if missing := [k for k in draws if k not in self._krigings]:
                model = self._model()
                for k in missing:
                    self._krigings[k] = self._kriging_of(model, k)
            return {k: self._krigings[k] for k in draws}

    def log_likelihoods(self) -> Floats:
        """Each draw's."""
        model, draws = self._model(), range(len(self.state.nugget))
        return np.array([condition(model, self._parameters_of(k)).log_likelihood for k in draws])

    def conditioned_on(self, runs: State) -> tuple["Draws", Floats, Floats]:
        """The same draws for other runs, their log likelihoods, and their sums of squares S.

        `runs` lacks only what each draw makes of them. The factors that stds need are kept.
        """
        runs = replace(runs, coef_roots=None)
        out = Draws(runs, self._kernel, self._features, self._solver.name)
        model, found = out._model(), []
        for k in range(len(runs.nugget)):
            fit = condition(model, self._parameters_of(k))
            found.append((fit.coef, fit.weights, fit.scale, fit.log_likelihood, fit.squares))
            if runs.mixture(noisy=True).variances[k]:
                out._krigings[k] = Kriging.of(fit)
            del fit  # before the next factor is made
        coef, weights, scale, values, squares = map(np.array, zip(*found, strict=True))
        out.state = replace(runs, coef=coef, residual_weights=weights, process_variance=scale)
        return out, values, squares

    def standard_errors(self) -> Floats:
        """Each run's leave-one-out error, over the std that the main draw would give it."""
        state, main = self.state, int(np.argmax(self.state.mixture(noisy=True).variances))
        parameters, counts = self._parameters_of(main), state.runs.counts[:, None]
        if state.owners is None:
            errors, precision = self.krigings([main])[main].leave_one_out()
        else:
            errors, precision = without_slopes_too(self._model(), parameters)
        latent = np.maximum(1 / precision[:, 0] - parameters.diagonal(state.runs), 0)
        factors = state.factors_at_runs()
        variance = factors.variance(latent, parameters.nugget, self._known(parameters), counts)
        variance = np.where(variance > 0, variance, state.std_factor**2 / precision)
        return errors / (np.sqrt(variance * state.process_variance[main]) + TINY)

    def leave_out(self, ranges: Floats, nugget: float, sites: bool) -> tuple[Floats, Floats]:
        """Means and stds for the user's rows, with coefficients and variance re-estimated."""
        state, parameters = self.state, self._parameters_at(ranges, nugget)
        with own_threads():
            kriging = self._kriging_at(parameters)
            if state.owners is not None:
                left = without_run(state, self._model(), parameters)
            elif sites:
                left = without_site(state, self._model(), parameters)
            else:
                left = without_row(state, kriging, parameters)
            factors = state.factors_at_runs()[state.rows]
        if (dof := self.dof - left.n_rows[:, None]).min() <= 2:
            raise ValueError(
                "What is left out must leave at least 3 more rows than flat terms. Add runs."
            )
        scale = np.full(left.errors.shape, parameters.variance)
        if np.isfinite(self.dof):
            scale = np.maximum(kriging.squares - left.squares, 0) / (dof - 2)

        known = self._known(parameters)[state.rows]
        std = np.sqrt(scale * factors.variance(left.latent, nugget, known))
        observed = state.y[state.rows] + (0 if state.deviations is None else state.deviations)
        return observed - left.errors, std

    def log_likelihood(self, ranges: Floats, nugget: float) -> float:
        """The integrated log likelihood, in the units of y and of the pipeline's terms."""
        with own_threads():
            model = self._model()
            value = condition(model, self._parameters_at(ranges, nugget)).log_likelihood
        return value - float(np.sum(self.state.log_volume + model.dof * np.log(self.state.y_scale)))

    def _known(self, parameters: Parameters) -> Floats:
        """A column with each run's known noise, in units of the process variance."""
        noise = np.zeros(len(self.state.X)) if self.state.noise is None else self.state.noise
        return noise[:, None] / parameters.variance

    def _kriging_of(self, model: Model, k: int) -> Kriging:
        state, parameters, solver = self.state, self._parameters_of(k), self._solver
        if state.coef_roots is None:
            return Kriging.of(condition(model, parameters))
        assert isinstance(solver, VecchiaSolver)
        local = solver.kriging(parameters.covariance, parameters.diagonal(model.runs))
        squares = state.process_variance[k] * model.dof  # under known noise, nothing reads them
        return Kriging(local, model.terms, state.residual_weights[k], state.coef_roots[k], squares)

    def _kriging_at(self, parameters: Parameters) -> Kriging:
        """A point estimate's own parameters share the factor that its stds use."""
        own, is_point = self._parameters_of(0), len(self.state.nugget) == 1
        same = np.array_equal(own.ranges, parameters.ranges) and own.nugget == parameters.nugget
        if is_point and same:
            return self.krigings([0])[0]
        return Kriging.of(condition(self._model(), parameters))

    def _model(self) -> Model:
        """Vecchia's is kept: kriging needs its terms anyway, and a cluster may hold its parts."""
        return self._kept_model if can_split(self._solver) else self._with(self.terms(self.state.X))

    @cached_property
    def _kept_model(self) -> Model:
        state = self.state
        return self._with(
            held_or_streamed(self._features, state.projection, state.X, len(state.scale_index))
        )

    def _with(self, terms: Terms) -> Model:
        return Model(self._solver, self.state.runs, terms, self.state.scale_index)

    def _parameters_of(self, k: int) -> Parameters:
        state = self.state
        variance = float(state.process_variance[k, 0])
        return Parameters(self.covariances[k], float(state.nugget[k]), state.scales, variance)

    def _parameters_at(self, ranges: Floats, nugget: float) -> Parameters:
        """Whatever else was sampled is at its posterior mean."""
        state, weights = self.state, self.state.mixture(noisy=True).means
        values = {name: weights @ draws for name, draws in state.part_values.items()}
        covariance = state.covariance(self._kernel, ranges).at(values)
        variance = float(weights @ state.process_variance[:, 0])
        return Parameters(covariance, float(nugget), state.scales, variance)
