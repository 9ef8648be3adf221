"""Selection for the paper's exact model: first its mean, and then the kernel's smoothness."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._covariance.maps import InputMap
from ..._data.observations import Observations
from ..._inference.optimiser import MOST_STEPS, Optimum
from ..._inference.quick import MOST_FOR_WHOLE, with_a_constant
from ..._inference.ridge import ridge_fit
from ..._linalg import dense
from ..._linalg.registry import make_solver
from ..._model.likelihood import Fit, Model, Parameters
from ..._model.priors import LONGEST_RANGE
from ..._numerics.statistics import robust_spread
from ..._typing import Floats, Ints
from ...kernels import Kernel
from .candidate import Candidate
from .density_bound import DensityBound, require_room
from .grids import degree_limit
from .inputs import MappedInputs, TransformedInputs
from .mean import Mean, build_mean, choose_mean, wants_kernel_features
from .moves import PRODUCT_KERNELS, Move, smoothness, warp
from .search import Search, SearchByScore, SolverChoice
from .selector import Selector
from .split import split_for_validation
from .trials import Trials, WholeData

_MOST_FOR_DENSE = 400  # runs; on fewer, finding the zeros takes longer than multiplying them
_QUERIES = 400  # rows that measure a density well enough for a trial
_WINDOW_ROWS, _N_WINDOWS = 200, 12


class SearchByPosterior(Search):
    """The search of the paper's model, in which the log posterior alone decides."""

    @property
    def kernels(self) -> Sequence[Kernel]:
        return PRODUCT_KERNELS

    @property
    def moves(self) -> list[Move]:
        return [smoothness]

    def first_maps(self) -> tuple[tuple[InputMap, ...], dict[str, float]]:
        """This search cannot learn a warp, so it takes any from a `SearchByScore`."""
        maps, whitening = super().first_maps()
        if not self.settings.warp:
            return maps, whitening
        plain = replace(self.settings.for_a_trial(), degree=0, basis="legendre", coef_prior=None)
        split = split_for_validation(self.split.runs, plain)
        selector = SearchByScore(split, self.grids, plain, self.rng).selector(maps)
        smoothness(selector)
        warp(selector)
        return selector.inputs.after_maps(selector.best().covariance).maps, whitening

    def _begin(self, plain: MappedInputs, start: Parameters) -> tuple[Selector, Candidate]:
        settings, X, axes = self.settings, plain.X, self.polynomial_axes
        require_room(X, settings)
        seen = self.split.seen.at(X)
        limit = degree_limit(self.grids, plain.maps, settings.embedding)
        adds_basis = start.covariance.kernel.compact and wants_kernel_features(len(X), settings)
        mean = choose_mean(seen.without_slopes, settings, limit, self.rng, adds_basis)
        if len(mean.terms) < len(seen):
            mean = build_mean(seen, mean.basis.legendre, mean.basis.extra, mean.study, settings)
        n_terms = len(mean.scale_index) if axes is None else 0
        trials: Trials
        if len(X) <= MOST_FOR_WHOLE:
            trials = WholeData(seen, self._solver(X, n_terms).name)
            start = replace(start, scales=ridge_fit(mean.terms, mean.scale_index, seen.y)[1])
        elif axes is None:
            trials = Windows(seen, mean, find_windows(X[seen.values]))
        else:  # both scalings are judged on the same rows
            trials = Windows(seen, None, find_windows(axes))
        inputs = TransformedInputs(plain, self.split, len(X), self.grids, settings, self.rng)
        bound = DensityBound(X, settings, n_terms, _QUERIES)
        selector = PosteriorSelector(trials, inputs, bound, settings, is_exact=True)
        return selector, Candidate(start, mean)

    def _solver(self, X: Floats, n_terms: int) -> SolverChoice:
        settings, bound = self.settings, DensityBound(X, self.settings, n_terms)
        limits_density = settings.C is None and settings.inference != "fixed"
        is_dense = len(X) <= _MOST_FOR_DENSE or (bound.is_dense and limits_density)
        name = settings.solver or ("dense" if is_dense else "builtin")
        max_density = (limits_density and settings.density) or 1.0
        return SolverChoice(name, "the arguments ask for the exact model", bound, max_density)


class PosteriorSelector(Selector):
    """Scores by the log posterior. Its few trials are small, so it has no budget."""

    _tolerance_per_value = 0.0

    def start_from(self, first: Candidate, explore: bool) -> None:
        if self.settings.kernel is None or self.settings.ranges is None:
            super().start_from(first, explore)
        else:  # nothing is left to choose
            self.candidates[first.description] = first

    def _score(self, candidate: Candidate, optimum: Optimum) -> Candidate:
        return replace(candidate, parameters=optimum.parameters, score=optimum.log_posterior)

    def _steps(self, price: float) -> int:
        return MOST_STEPS


class Windows(Trials):
    """Trials on many runs, which fit the mean's residuals in a few windows of nearby runs.

    The windows judge a compact kernel on the short distances that it will serve.
    """

    def __init__(self, runs: Observations, mean: Mean | None, windows: list[Ints]) -> None:
        super().__init__(runs)
        self._windows, self._residuals = windows, runs.y
        self._scales: Floats = np.empty(0)
        if mean is not None:
            self._residuals, self._scales = ridge_fit(mean.terms, mean.scale_index, runs.y)

    def model(self, candidate: Candidate, parameters: Parameters, n_parameters: int = 0) -> Model:
        return self._model

    def on_all_runs(self, parameters: Parameters) -> Parameters:
        return replace(parameters, scales=self._scales * (1 + parameters.nugget))

    def residuals(self, fit: Fit) -> tuple[Floats, Floats]:
        return self.runs.X, self._residuals

    @cached_property
    def _model(self) -> Model:
        """Independent windows as one sparse model: each is moved out of the others' range."""
        runs = replace(self.runs, y=self._residuals).without_slopes[np.concatenate(self._windows)]
        numbers = np.repeat(np.arange(len(self._windows)), len(self._windows[0]))
        runs.X[:, 0] += numbers * 2 * LONGEST_RANGE
        return with_a_constant(make_solver("builtin", runs.X), runs)


def find_windows(X: Floats) -> list[Ints]:
    """The rows in each window. Its centre is one of the first rows, which are in random order."""
    standard, size = X / robust_spread(X), min(_WINDOW_ROWS, len(X))
    centres = standard[: min(_N_WINDOWS, -(-len(X) // _WINDOW_ROWS))]
    distances = (dense.squared_norms(standard - centre, 1) for centre in centres)
    return [np.sort(np.argsort(d)[:size]) for d in distances]
