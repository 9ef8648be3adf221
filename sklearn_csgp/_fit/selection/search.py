"""All of selection: scale the inputs, fit an initial candidate, and make the moves."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ..._covariance import AnovaWeights, Covariance, MissingNoise, Part, SlopeNoise
from ..._covariance.maps import InputMap, Scaling, through
from ..._data.observations import Observations
from ..._data.sites import Sites
from ..._inference.guesses import FIRST_NUGGET, first_guess
from ..._inference.range_bound import RangeBound
from ..._linalg.interface import Neighbourhood
from ..._linalg.registry import solver_for
from ..._linalg.vecchia.counts import usual_counts
from ..._model.blockwise import can_split
from ..._model.likelihood import Model, Parameters
from ..._model.terms import held_or_streamed
from ..._runtime.progress import progress_bar
from ..._typing import Floats
from ...kernels import Anova, Kernel
from ..settings import Settings
from . import moves
from .candidate import Candidate
from .decades import log_scales
from .grids import Grid
from .inputs import MappedInputs, TransformedInputs
from .mean import build_mean
from .moves import Move
from .plan import Plan
from .score import ROUNDING
from .selector import Selector
from .split import MOST_SEEN, Split, most_for_whole
from .trials import SampledTerms, Trials, WholeData
from .whitening import PENALTY_FOR_AXES, cubic_residuals, may_whiten

# The final fit is exact up to so many runs, or twice as many with slopes. At that size a dense
# likelihood costs some ten of Vecchia's.
MOST_FOR_EXACT = 1000
_MOST_TERMS_WITH_SLOPES = 8000  # in the likelihood; each costs as much as a few dozen runs without
# Up to so many inputs that span decades are each tried without their logarithm. More take their
# logarithms all together, or not at all.
_MOST_JUDGED_SINGLY = 4


@dataclass(frozen=True)
class SolverChoice:
    name: str
    reason: str
    bound: RangeBound
    max_density: float = 1.0


@dataclass(frozen=True)
class Search(ABC):
    """One selection, for runs in random order with standardised outputs.

    `grids` has the grid values of the inputs that take few. `polynomial_axes` are given only in the
    trial of whitening, where the seen outputs are the residuals of a polynomial in those axes.
    """

    split: Split
    grids: dict[int, Grid]
    settings: Settings
    rng: np.random.Generator
    polynomial_axes: Floats | None = None

    def run(self) -> Plan:
        with progress_bar(self.settings.verbose, "selection", 1 + len(self.moves)) as progress:
            maps, whitening = self.first_maps()
            selector = self.selector(maps)
            progress(1)
            for move in self.moves:
                if not selector.is_finished:
                    move(selector)
                progress(1)
            return self._on_all_runs(selector, {"whitening": whitening})

    def first_maps(self) -> tuple[tuple[InputMap, ...], dict[str, float]]:
        """Return the maps that all candidates share, and any scores with and without whitening.

        Collinear inputs are whitened if that suits a cubic's residuals clearly better.
        """
        settings, seen, logs = self.settings, self.split.seen, self._log_scales()
        raw = self._scaling(bool(settings.whiten), logs)
        if not may_whiten(raw.logged(self.split.runs[:MOST_SEEN].without_slopes.X), settings):
            return (raw,), {}
        seen, shown = seen.without_slopes, self.split.shown.without_slopes
        axes = (white := self._scaling(True, logs))(seen.X)
        residuals = replace(seen, y=cubic_residuals(axes, seen.y))
        on_residuals = replace(
            self,
            split=replace(self.split, shown=shown, seen=residuals),
            settings=replace(settings, degree=0, basis="legendre", coef_prior=None),
            polynomial_axes=axes,
        )
        of_raw, of_white = (on_residuals.selector((one,)).best().score for one in (raw, white))
        chosen = white if of_white - PENALTY_FOR_AXES > of_raw else raw
        return (chosen,), {"raw": of_raw, "whitened": of_white}

    def selector(self, maps: tuple[InputMap, ...]) -> Selector:
        """A selector that has scored its initial candidate, on the inputs after these maps."""
        settings, plain = self.settings, MappedInputs(maps, through(maps, self.split.shown.X))
        ranges = first_guess(plain.X) if settings.ranges is None else settings.ranges
        kernel = settings.kernel or self.kernels[len(self.kernels) // 2]
        is_open = isinstance(kernel, Anova) and kernel.weights is None
        parts: tuple[Part, ...] = (AnovaWeights.halfway(len(ranges)),) * is_open
        if len(indicators := settings.embedding.indicators):
            parts += (MissingNoise.first_guess(indicators),)
        runs = self.split.seen
        if runs.steps is not None and (settings.nugget is None or runs.known_noise is not None):
            parts += (SlopeNoise.first_guess(runs),)
        nugget = FIRST_NUGGET if settings.nugget is None else float(settings.nugget)
        start = Parameters(Covariance(kernel, ranges, parts, settings.embedding), nugget)
        selector, first = self._begin(plain, start)
        variance = np.var(selector.trials.model(first, start).runs.without_slopes.y) + ROUNDING
        first = replace(first, parameters=replace(first.parameters, variance=float(variance)))
        selector.start_from(first, explore=settings.ranges is None and self.polynomial_axes is None)
        return selector

    @property
    @abstractmethod
    def kernels(self) -> Sequence[Kernel]:
        """The family of kernels, from rough to smooth. The search starts in the middle."""

    @property
    @abstractmethod
    def moves(self) -> list[Move]: ...

    @abstractmethod
    def _begin(self, plain: MappedInputs, start: Parameters) -> tuple[Selector, Candidate]:
        """An empty selector, and the initial candidate."""

    @abstractmethod
    def _solver(self, X: Floats, n_terms: int) -> SolverChoice:
        """Choose the solver of the final fit, whose mean has `n_terms` terms."""

    def _log_scales(self) -> Floats | None:
        return None

    def _scaling(self, whiten: bool, logs: Floats | None) -> Scaling:
        """The map of the inputs onto the unit cube.

        It keeps the coordinate of a category's level that no run has, since new points may have it.
        """
        design = self.settings.design
        scaling = Scaling.of(self.split.runs.X if design is None else design, whiten, logs)
        unseen = self.settings.embedding.is_discrete & ~scaling.matrix.any(axis=1)
        return replace(scaling, matrix=scaling.matrix + np.diag(unseen))

    def _on_all_runs(self, selector: Selector, report: dict[str, Any]) -> Plan:
        """Turn the winner into a plan for all the runs.

        Its maps become fixed maps of the inputs, unless they will be sampled with the covariance.
        """
        settings, split, best, inputs = self.settings, self.split, selector.winner, selector.inputs
        mapped, of_mean = inputs.after_maps(best.covariance), inputs.for_mean(best.covariance).maps
        maps = inputs.plain.maps if split.samples_maps else mapped.maps
        covariance = (mapped.rescaled if split.samples_maps else mapped.remainder)(best.covariance)
        ranges = covariance.ranges if settings.ranges is None else settings.ranges
        covariance = replace(covariance, base_kernel=clone(covariance.base_kernel), ranges=ranges)
        runs, mean = split.runs.at(through(maps, split.runs.X)), best.mean
        choice = self._solver(runs.X, len(mean.scale_index))
        in_fit, usual = usual_counts(len(Sites.of(runs.X[:MOST_SEEN])), settings.n_neighbors)
        near = Neighbourhood(covariance, in_fit, best.n_prediction_neighbours or usual)
        solver = solver_for(choice.name, runs, choice.max_density, near, _MOST_TERMS_WITH_SLOPES)
        is_streamed = can_split(solver) and len(runs) > MOST_SEEN
        if len(mean.terms) != len(runs) and not is_streamed:
            at_mean = runs.at(through(of_mean[len(maps) :], runs.X))
            mean = build_mean(at_mean, mean.basis.legendre, mean.basis.extra, mean.study, settings)
        mean = replace(mean, basis=replace(mean.basis, maps=of_mean[len(maps) :]))
        terms = (
            held_or_streamed(mean.basis, runs.X, len(mean.scale_index))
            if is_streamed
            else mean.terms
        )
        is_whole = isinstance(selector.trials, WholeData) and len(selector.trials.runs) == len(runs)
        report |= selector.report()
        return Plan(
            maps=maps,
            modal_maps=mapped.maps[len(maps) :],
            mean=mean,
            model=Model(solver, runs, terms, mean.scale_index, power=split.power),
            start=selector.trials.on_all_runs(replace(best.parameters, covariance=covariance)),
            bound=choice.bound,
            report=report | {"degree_study": mean.study, "solver": choice.reason},
            score=best.score / selector.trials.n_terms(0),
            n_reserved=split.n_reserved,
            has_selection_bias=bool(report["contest"]) and not split.n_reserved,
            site_groups=split.shown.without_slopes.site_groups,
            n_factorizations=selector.n_evaluations * is_whole,
        )


@dataclass(frozen=True)
class SearchByScore(Search):
    """The automatic search. It starts with a constant mean, and `Merit.score` decides."""

    tries_logarithms: bool = True

    @property
    def kernels(self) -> Sequence[Kernel]:
        return moves.RADIAL_KERNELS

    @property
    def moves(self) -> list[Move]:
        return moves.MOVES

    @property
    def _is_exact(self) -> bool:
        """Whether the final fit will be exact."""
        return self._solver(self.split.runs.X, 0).name == "dense"

    def _begin(self, plain: MappedInputs, start: Parameters) -> tuple[Selector, Candidate]:
        settings, split = self.settings, self.split
        seen = split.seen.at(plain.X[: len(split.seen)])
        trials: Trials = (
            WholeData(seen, "dense", split.power)
            if len(seen) <= most_for_whole(seen)
            else self._with_neighbours(seen)
        )
        inputs = TransformedInputs(plain, split, trials.n_training, self.grids, settings, self.rng)
        studied = inputs.studied_mean(start.covariance)
        needs_more = len(studied.scale_index) > 1 if settings.fixes_mean else studied.has_trend
        bound = settings.range_bound(len(plain.X))
        bound.cube |= settings.C is None  # it then never binds, and a box is the cheapest kind
        selector = self._selector(trials, inputs, bound, settings, self._is_exact)
        return selector, Candidate(start, inputs.low_mean(start.covariance, 0), needs_more)

    def _with_neighbours(self, seen: Observations) -> Trials:
        return SampledTerms(seen, self.settings.n_neighbors)

    def _selector(self, *arguments: Any) -> Selector:
        return Selector(*arguments)

    def _solver(self, X: Floats, n_terms: int) -> SolverChoice:
        bound = self.settings.range_bound(len(X))
        if self.settings.demands_neighbours:
            return SolverChoice("vecchia", "the arguments ask for neighbours", bound)
        if len(X) <= MOST_FOR_EXACT * (1 if self.split.runs.is_slope is None else 2):
            return SolverChoice("dense", f"the exact model is cheap on {len(X):,} rows", bound)
        return SolverChoice("vecchia", f"the exact model is slow on {len(X):,} rows", bound)

    def _log_scales(self) -> Floats | None:
        """The `log_scales` of the inputs whose logarithms suit the initial candidate, or None."""
        if self.settings.warp is False or not self.tries_logarithms:
            return None
        scales = log_scales(self.split.shown.without_slopes.X)
        if not len(open_ := np.flatnonzero(scales)):
            return None

        def score(scales: Floats) -> float:
            found = self.selector((self._scaling(False, scales),)).best()
            return found.score - PENALTY_FOR_AXES * scales.any()

        best = score(scales)
        for k in open_ if 1 < len(open_) <= _MOST_JUDGED_SINGLY else []:
            fewer = scales * (np.arange(len(scales)) != k)
            if fewer.any() and (rival := score(fewer)) > best:
                scales, best = fewer, rival
        return scales if best > score(0 * scales) else None
