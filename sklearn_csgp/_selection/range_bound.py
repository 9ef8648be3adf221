"""Decide how dense the matrix may be, and express that as a prior on the ranges."""

from dataclasses import replace

import numpy as np

from .._linalg.dissection import analyse
from .._linalg.exact import factor_cost
from .._linalg.pairs import BYTES_PER_PAIR, SPARSER
from .._model.priors import LONGEST_RANGE, JointPrior, RangePrior
from .._utils.memory import FLOAT_BYTES, available_bytes, require_memory
from .._utils.statistics import robust_spread
from .._utils.typing import Floats
from .density import PRECISE, DensityGauge
from .request import Request

_FADE = 3.0
# With fewer rows for each input, the prior decides which are inert. Its tail then follows their
# number: one of many inputs may well be inert, and an only one is not.
_ROWS_TO_SHOW_INERT, _ACTIVE, _HEAVIEST_TAIL = 20, 3.0, 1.5
_FLOPS_AT_20K_ROWS, _LEAST_FLOPS, _MOST_FLOPS = 4e10, 1.2e10, 1e12
_MOST_BYTES = 5e9
_SHARE_OF_FREE_MEMORY = 0.5  # later ranges may be longer than those that were costed
_COSTING_ROUNDS, _NEAR_ENOUGH = 6, (0.7, 1.4)  # the budget, as a multiple of the cost
_BYTES_PER_DENSE_ENTRY = 22.0


class RangeBound:
    """The prior on the ranges, for inputs X in the unit cube.

    A given C is the paper's prior. Otherwise the bound is a plane that touches, at the
    current shape of the ranges, the surface on which the density reaches its limit. A
    range that already spans its input adds no entries, so it gets almost no weight.
    Outside the sparse preset, the cost does not depend on the ranges, and only C bounds them.
    """

    def __init__(
        self,
        X: Floats,
        request: Request,
        n_terms: int,
        n_queries: int = PRECISE,
    ):
        self._X, self._request, self._n_terms, self._n_queries = X, request, n_terms, n_queries
        n, d = X.shape
        # A large mean costs n q^2 whatever the ranges, so half as much again is cheap.
        wanted = max(_FLOPS_AT_20K_ROWS * (n / 20_000) ** 1.5, n * n_terms**2 / 2)
        self._flops = float(np.clip(wanted, _LEAST_FLOPS, _MOST_FLOPS))
        is_small = factor_cost(n**3 / 3, n * n / 2, d * n * n / 2, n_terms) <= self._flops
        compact = request.preset.is_sparse and (request.kernel is None or request.kernel.compact)
        self.is_dense = not compact or (
            is_small if request.density is None else request.density >= 1
        )
        self.density = request.density or (1.0 if self.is_dense else 8 / n)
        self._touching = self._costed = np.full(d, np.inf)
        self._bytes_for_terms, self._was_cut = 2 * FLOAT_BYTES * n * n_terms, False

    def remarks(self) -> list[Warning]:
        """The budget depends on the data alone, unless it had to be cut."""
        message = (
            f"Too little memory was free for the usual budget, so the density was cut to "
            f"{self.density:.3g}, and the same call with more memory would give another model. "
            "Free some memory, or set density to get the same model everywhere."
        )
        return [UserWarning(message)] if self._was_cut else []

    def prior(self, shape: Floats, recost: bool = True) -> RangePrior:
        """The prior for ranges roughly in the proportions of `shape`. Tied ones count as one."""
        request, ties = self._request, self._request.ties
        ones = np.ones(len(shape if ties is None else ties.fold(shape)))
        cube = request.range_prior == "cube"
        if request.C is not None:
            return RangePrior(float(request.C), ones, cube)
        if self.is_dense:
            prior = RangePrior(LONGEST_RANGE * (1 if cube else len(ones)), ones, cube, _FADE)
            has_few_rows = len(self._X) < _ROWS_TO_SHOW_INERT * len(ones)
            if has_few_rows and request.preset.is_adaptive:
                return replace(prior, tail=max(_HEAVIEST_TAIL, 1 + _ACTIVE / len(ones)))
            return prior
        shape = np.full(len(shape), shape.min()) if cube else shape
        gauge = DensityGauge(self._X, shape, self._n_queries)
        if request.density is None and recost and _moved(shape, self._costed) > 0.5:
            self._afford(gauge, shape)
        self._touching = edge = gauge.stretch(shape, self._limit(gauge))
        if cube:
            return RangePrior(float(edge[0]), ones, cube)
        slopes = gauge.elasticities(edge)
        weights = np.maximum(slopes / edge, max(slopes.sum(), 1) / LONGEST_RANGE)
        if ties is not None:
            weights, edge = weights @ ties.matrix, ties.fold(edge)
        weights /= weights.max()
        return RangePrior(float(weights @ edge), weights, fade=_FADE)

    def pull_inside(self, prior: RangePrior, ranges: Floats) -> Floats:
        """`RangePrior.pull_inside`, for a range of each column."""
        if (ties := self._request.ties) is None:
            return prior.pull_inside(ranges)
        return prior.pull_inside(ties.fold(ranges))[ties.labels]

    def rebound(self, prior: JointPrior, x: Floats, recost: bool = True) -> JointPrior:
        """Move the plane after ranges that press against it."""
        ranges = np.exp(x[: prior.n_bounded])
        follows = self._request.C is None and not (self.is_dense or prior.ranges.cube)
        usage = prior.ranges.usage(ranges) if follows else 0.0
        if self._request.ties is not None:
            ranges = ranges[self._request.ties.labels]
        if usage > 0.7 and _moved(ranges / usage, self._touching) > 0.15:
            return replace(prior, ranges=self.prior(ranges, recost))
        return prior

    def _limit(self, gauge: DensityGauge) -> float:
        if self._request.density is not None:
            return 0.97 * self.density  # the plane only approximates the surface
        return min(1.0, self.density + gauge.repeats())

    def _afford(self, gauge: DensityGauge, shape: Floats) -> None:
        """Set the density at which ranges of this shape use the flops or the memory allowed."""
        room = _SHARE_OF_FREE_MEMORY * (available_bytes() - self._bytes_for_terms)
        for _ in range(_COSTING_ROUNDS):
            self._costed = shape = gauge.stretch(shape, self._limit(gauge))
            plan = analyse(self._X, shape, shape)
            n_pairs = len(plan.pairs.indices)
            cost = factor_cost(plan.flops, plan.entries, n_pairs * len(shape), self._n_terms)
            n_bytes = plan.peak_bytes + BYTES_PER_PAIR * n_pairs
            spare = min(self._flops / cost, _MOST_BYTES / n_bytes)
            if _growth(room / n_bytes) < _growth(spare):
                spare, self._was_cut = room / n_bytes, True
            self.density = min(1.0, self.density * _growth(spare))
            if _NEAR_ENOUGH[0] < spare < _NEAR_ENOUGH[1] or self.density == 1:
                break


def _growth(spare: float) -> float:
    """How far to move the density when the budget is `spare` times the cost.

    Fill makes the cost grow about as the density to the power 4/3.
    """
    return float(np.clip(max(spare, 0) ** 0.75, 0.1, 6))


def require_room(X: Floats, request: Request) -> None:
    """Refuse settings whose densest matrix cannot be factorised, before any slow step."""
    n, d = X.shape
    if _BYTES_PER_DENSE_ENTRY * n * n < available_bytes():
        return
    if (request.kernel and not request.kernel.compact) or request.solver == "dense":
        require_memory(_BYTES_PER_DENSE_ENTRY * n * n, f"A dense matrix of {n:,} rows", SPARSER)
    if request.inference == "fixed" and request.ranges is not None:
        ranges = request.ranges
    elif request.C is not None:
        ranges = np.full(d, request.C / (d if request.range_prior == "simplex" else 1))
    elif request.density is not None:
        shape = robust_spread(X)
        ranges = DensityGauge(X, shape, n_queries=100).stretch(shape, request.density)
    else:
        return
    analyse(X, ranges, ranges).require_memory()


def _moved(ranges: Floats, reference: Floats) -> float:
    """The largest log ratio, ignoring differences between ranges that span their input."""
    if not np.isfinite(reference).all():
        return np.inf
    return float(np.abs(np.log(np.minimum(ranges, 1.5) / np.minimum(reference, 1.5))).max())
