"""Grow the mean, and then the neighbourhoods, while held-out sites are predicted better."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..features import KernelFeatures
from .holdout import Candidate, Holdout
from .levels import Levels, degree_limit
from .mean import Mean, build_mean, choose_mean, lowered, wants_kernel_features
from .neighbours import widened
from .pilot import Frame, rougher, with_long_part
from .request import Request

# Each is a held-out loss, as a share of that of the model before.
_HELPS = 0.98  # a dearer model must reach this
_PROMISING = 0.995  # before its parameters are fitted, a larger mean must reach this
_GO_ON = 0.75  # gains dwindle and costs quadruple, so a basis doubles again only after this
_RIVALS_MAPS = 0.85  # a mean that reaches this may do better still on unmapped inputs
_HARMLESS = 1.005
_LARGE_GAIN = 0.5  # from here the mean, not the kernel, does most of the work
_MOST_ROWS_FOR_BASES = 500_000  # beyond, an affordable basis is too small to help
_MOST_ENTRIES, _FEW_TERMS = 1e8, 20  # of the Legendre terms on all the rows


class Growth:
    """`losses` records each candidate's held-out loss, under a description of it."""

    def __init__(
        self,
        holdout: Holdout,
        request: Request,
        levels: dict[int, Levels],
        rng: np.random.Generator,
    ) -> None:
        self._holdout, self._request, self._levels, self._rng = holdout, request, levels, rng
        self._studied: dict[tuple[str, ...], Mean] = {}
        self.losses: dict[str, float] = {}

    def mean_does_the_work(self, frame: Frame) -> bool:
        """Whether it halves the neighbours' errors. Maps would then only spoil its fit."""
        constant, studied = self._means(frame)
        if studied is constant:
            return False
        base = self._holdout.score(self._holdout.start(frame, constant))
        rival = self._holdout.score(self._holdout.with_mean(base, studied))
        return rival.loss < _LARGE_GAIN * base.loss

    def choose_mean(self, frames: list[Frame]) -> Candidate:
        """In the first frame, or in a later one if the mean does what the maps were learned for."""
        leaders: list[tuple[Candidate, Iterator[Candidate]]] = []
        is_given = self._request.degree is not None
        for frame in frames:
            constant, studied = self._means(frame)
            best = base = self._choose_order(self._holdout.start(frame, constant))
            if studied is not constant:
                is_demanded = is_given or studied.extra is not None
                best = self._better(base, studied, base.loss, is_demanded)
            if best is base and self._request.degree is None:
                best = self._with_trend(base)
            larger = self._with_bases(best, base.loss)
            best = next(larger, best)
            leaders.append((best, larger))
            if best.loss > _RIVALS_MAPS * base.loss:
                break
        best, larger = min(leaders, key=lambda leader: leader[0].loss)
        return [best, *larger][-1]

    def choose_solver(self, candidate: Candidate, may_be_exact: bool) -> Candidate:
        """More neighbours in prediction, or all rows, if that helps."""
        best, wider = candidate, widened(candidate.neighbourhood, self._holdout.n_sites)
        rivals = [replace(candidate, neighbourhood=wider)] if wider else []
        for rival in rivals + [replace(candidate, solver="dense")] * may_be_exact:
            scored = self._record(self._holdout.score(rival))
            best = scored if scored.loss < _HELPS * best.loss else best
        return best

    def _means(self, frame: Frame) -> tuple[Mean, Mean]:
        """A constant, and the mean that was asked for or that least squares prefers."""
        X, request, key = frame.X[self._holdout.kept], self._request, tuple(frame.maps)
        if key not in self._studied:
            most = max(_FEW_TERMS, _MOST_ENTRIES / len(frame.X))
            limit = replace(degree_limit(self._levels, frame.maps), terms=most)
            self._studied[key] = choose_mean(
                X, self._holdout.y, self._holdout.noise, request, limit, self._rng
            )
        studied = self._studied[key]
        return lowered(X, self._holdout.noise, studied, 0, request), studied

    def _choose_order(self, start: Candidate) -> Candidate:
        """The likelihood favours the order of the smooth majority; errors come from the rest."""
        best = self._record(self._holdout.fit(start))
        for kernel in [] if self._request.kernel else rougher(best.kernel):
            rival = self._record(self._holdout.fit(replace(best, kernel=kernel)))
            if rival.loss >= _HELPS * best.loss:
                break
            best = rival
        if self._request.kernel is None and self._holdout.has_gaps:
            rival = replace(start, kernel=with_long_part(start.kernel))
            rival = self._record(self._holdout.fit(rival))
            best = rival if rival.loss < _HELPS * best.loss else best
        return best

    def _with_trend(self, base: Candidate) -> Candidate:
        """A strong slope joins the mean unless it harms: it counts only beyond the data."""
        if not base.mean.has_trend:
            return base
        X = base.frame.X[self._holdout.kept]
        mean = lowered(X, self._holdout.noise, base.mean, 1, self._request)
        rival = self._record(self._holdout.score(self._holdout.with_mean(base, mean)))
        return rival if rival.loss < _HARMLESS * base.loss else base

    def _with_bases(self, best: Candidate, kernel_loss: float) -> Iterator[Candidate]:
        """Each doubling of smooth `KernelFeatures` that helps. Neighbours serve for rough ones."""
        X, n_rows = best.frame.X[self._holdout.kept], self._holdout.n_rows
        if not wants_kernel_features(n_rows, self._request) or n_rows > _MOST_ROWS_FOR_BASES:
            return
        template = KernelFeatures(smoothness=np.inf, random_state=int(self._rng.integers(2**31)))
        for features in template._doubling(X, self._holdout.y, n_rows):
            mean = build_mean(
                X, self._holdout.noise, best.mean.legendre, features, best.mean.study, self._request
            )
            before, best = best, self._better(best, mean, kernel_loss)
            if best is not before:
                yield best
            if best.loss > _GO_ON * before.loss:
                return

    def _better(
        self, incumbent: Candidate, mean: Mean, kernel_loss: float, is_demanded: bool = False
    ) -> Candidate:
        """The incumbent with this mean, if that helps. `kernel_loss` is that of a constant mean."""
        is_smooth = incumbent.loss < _LARGE_GAIN * kernel_loss
        rival = self._holdout.score(self._holdout.with_mean(incumbent, mean, is_smooth))
        if is_demanded or rival.loss < _PROMISING * incumbent.loss:
            if rival.loss < _LARGE_GAIN * (incumbent.loss if is_smooth else kernel_loss):
                afresh = self._holdout.score(self._holdout.with_kernel_for_residuals(rival))
                rival = afresh if afresh.loss < rival.loss else rival
            rival = self._holdout.fit(rival)
        self._record(rival)
        return rival if is_demanded or rival.loss < _HELPS * incumbent.loss else incumbent

    def _record(self, candidate: Candidate) -> Candidate:
        self.losses[candidate.description] = candidate.loss
        return candidate
