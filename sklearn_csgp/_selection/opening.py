"""Set a selector up: scale the inputs, and fit the first candidate, on which the moves build."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._covariance import AnovaWeights, Covariance
from .._model.likelihood import Parameters
from .._utils.typing import Floats
from .._utils.validation import as_matrix
from ..features import InputScaler
from ..kernels import Anova
from .candidate import Candidate
from .decades import log_scales
from .frames import Frame, Frames
from .guesses import FIRST_NUGGET, first_guess
from .levels import Levels
from .mean import Mean, ridge_fit
from .moves import PRODUCT_KERNELS, RADIAL_KERNELS, smoothness, warp
from .range_bound import RangeBound, require_room
from .request import Request
from .reserve import MOST_FOR_WHOLE, MOST_SEEN, Division, divide, most_for_whole
from .score import ROUNDING
from .selector import Selector
from .solvers import choose_solver, is_exact
from .trials import SampledTerms, Trials, WholeData, Windows, find_windows
from .whitening import PENALTY_FOR_AXES, cubic_residuals, may_whiten

_QUERIES = 400  # rows that measure a density well enough for a trial
_MOST_JUDGED_SINGLY = 4  # inputs over decades; more take their logarithms all together, or none


@dataclass(frozen=True)
class Opening:
    """`polynomial_axes` are given if the seen outputs are residuals of a polynomial in them."""

    division: Division
    levels: dict[int, Levels]
    request: Request
    rng: np.random.Generator
    polynomial_axes: Floats | None = None

    def choose_logarithms(self) -> Floats | None:
        """`InputScaler.log_scales`: those that suit the first candidate clearly better."""
        if self.request.warp is False or not self.request.preset.is_adaptive:
            return None
        if not len(
            open_ := np.flatnonzero(scales := log_scales(self.division.shown.without_slopes.X))
        ):
            return None

        def score(scales: Floats) -> float:
            scaler = self._scaler(False, scales)
            return self.selector({"scale": scaler}).best().score - PENALTY_FOR_AXES * scales.any()

        best = score(scales)
        for k in open_ if 1 < len(open_) <= _MOST_JUDGED_SINGLY else []:
            fewer = scales * (np.arange(len(scales)) != k)
            if fewer.any() and (rival := score(fewer)) > best:
                scales, best = fewer, rival
        return scales if best > score(0 * scales) else None

    def choose_scaler(self) -> tuple[InputScaler, dict[str, float]]:
        """Whiten collinear inputs, if that suits a cubic's residuals clearly better."""
        request, seen, logs = self.request, self.division.seen, self.choose_logarithms()
        inputs = self.division.runs[:MOST_SEEN].without_slopes.X
        if not may_whiten(InputScaler(log_scales=logs)._logged(inputs), request):
            return self._scaler(bool(request.whiten), logs), {}
        raw, white = (self._scaler(whiten, logs) for whiten in (False, True))
        axes = as_matrix(white.transform(seen.X))
        on_residuals = replace(
            self,
            division=replace(self.division, seen=replace(seen, y=cubic_residuals(axes, seen.y))),
            request=replace(request, degree=0, basis="legendre", coef_prior=None),
            polynomial_axes=axes,
        )
        of_raw, of_white = (on_residuals.selector({"scale": one}).best() for one in (raw, white))
        wins = replace(of_white, score=of_white.score - PENALTY_FOR_AXES).beats(of_raw)
        return white if wins else raw, {"raw": of_raw.score, "whitened": of_white.score}

    def with_a_warp(self, maps: dict[str, Any]) -> dict[str, Any]:
        """The paper's model cannot learn one, so it takes the one that a plain model learns."""
        request = replace(self.request.unbound(), degree=0, basis="legendre", coef_prior=None)
        division = divide(self.division.runs, request)
        selector = replace(self, division=division, request=request).selector(maps)
        smoothness(selector)
        warp(selector)
        return selector.frames.frame(selector.best().covariance).maps

    def selector(self, maps: dict[str, Any]) -> Selector:
        """One that has scored its first candidate, on the inputs after these fitted maps."""
        request, plain = self.request, Frame.after(maps, self.division.shown.X)
        ranges = first_guess(plain.X) if request.ranges is None else request.ranges
        kernels = PRODUCT_KERNELS if request.preset.is_sparse else RADIAL_KERNELS
        kernel = request.kernel or kernels[len(kernels) // 2]
        is_open = isinstance(kernel, Anova) and kernel.weights is None
        parts = (AnovaWeights.halfway(len(ranges)),) * is_open
        start = Parameters(
            Covariance(kernel, ranges, parts, request.ties),
            FIRST_NUGGET if request.nugget is None else float(request.nugget),
        )
        begin = self._with_the_papers_mean if request.preset.is_sparse else self._with_a_constant
        selector, first = begin(plain, start)
        variance = np.var(selector.trials.model(first, start).y) + ROUNDING
        first = replace(first, parameters=replace(first.parameters, variance=float(variance)))
        if request.preset.is_sparse and request.kernel is not None and request.ranges is not None:
            selector.candidates[first.description] = first  # nothing is left to choose
        else:
            explore = request.ranges is None and self.polynomial_axes is None
            selector.consider(first, explore=explore, is_required=True)
        return selector

    def _scaler(self, whiten: bool, logs: Floats | None) -> InputScaler:
        scaler, ties = InputScaler(whiten, logs).fit(self.division.runs.X), self.request.ties
        return scaler if ties is None else scaler._keeping(ties.is_indicator)

    def _with_a_constant(self, plain: Frame, start: Parameters) -> tuple[Selector, Candidate]:
        request, X = self.request, plain.X
        seen = self.division.seen.at(X[: len(self.division.seen)])
        trials: Trials = (
            WholeData(seen, "dense", self.division.power)
            if len(seen) <= most_for_whole(seen)
            else SampledTerms(seen, request.n_neighbors)
        )
        frames = Frames(plain, self.division, trials.n_training, self.levels, request, self.rng)
        studied = frames.studied_mean(start.covariance)
        needs_more = len(studied.scale_index) > 1 if request.fixes_mean else studied.has_trend
        # Without C the bound never binds, and a box is the cheapest kind for the optimiser.
        bound = RangeBound(X, request if request.C else replace(request, range_prior="cube"), 0)
        selector = Selector(trials, frames, bound, request, is_exact(frames.n_rows, request))
        return selector, Candidate(start, frames.low_mean(start.covariance, 0), needs_more)

    def _with_the_papers_mean(self, plain: Frame, start: Parameters) -> tuple[Selector, Candidate]:
        request, X, axes = self.request, plain.X, self.polynomial_axes
        seen = self.division.seen.at(X)
        require_room(X, request)
        frames = Frames(plain, self.division, len(X), self.levels, request, self.rng)
        mean: Mean = frames.studied_mean(start.covariance)
        n_terms = len(mean.scale_index) if axes is None else 0
        trials: Trials
        if len(X) <= MOST_FOR_WHOLE:
            solver = choose_solver(len(X), RangeBound(X, request, n_terms), request)
            trials = WholeData(seen, solver.name)
            start = replace(start, scales=ridge_fit(mean.terms, mean.scale_index, seen.y)[1])
        elif axes is None:
            trials = Windows(seen, mean, find_windows(X))
        else:  # both scalers are judged on the same rows
            trials = Windows(seen, None, find_windows(axes))
        bound = RangeBound(X, request, n_terms, _QUERIES)
        return Selector(trials, frames, bound, request, is_exact=True), Candidate(start, mean)
