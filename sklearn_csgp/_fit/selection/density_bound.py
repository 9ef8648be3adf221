"""Decide how dense the matrix may be, and express that as a prior on the ranges."""

from dataclasses import replace

import numpy as np

from ..._inference.range_bound import FADE, RangeBound
from ..._linalg.dissection import analyse
from ..._linalg.exact import factor_cost
from ..._linalg.pairs import BYTES_PER_PAIR, SPARSER
from ..._model.priors import LONGEST_RANGE, JointPrior, RangePrior
from ..._numerics.statistics import robust_spread
from ..._runtime.memory import FLOAT_BYTES, available_bytes, require_memory
from ..._typing import Floats
from ..settings import Settings
from .density import PRECISE, DensityGauge

# The budget for one factorisation. Between its limits, it grows as the rows to the power 1.5.
_FLOPS_AT_20K_ROWS, _LEAST_FLOPS, _MOST_FLOPS = 4e10, 1.2e10, 1e12
_MOST_BYTES = 5e9
_SHARE_OF_FREE_MEMORY = 0.5  # later ranges may be longer than those that were costed
# The density is adjusted so many times, or until the budget over the cost lies in this interval.
_COSTING_ROUNDS, _NEAR_ENOUGH = 6, (0.7, 1.4)
_BYTES_PER_DENSE_ENTRY = 22.0
_FIRST_PARTNERS = 8  # the costing starts at a density with so many non-zero entries in a row
_SHARE_OF_DENSITY = 0.97  # of a given density, since the plane only approximates the surface
_PRESSING = 0.7  # ranges that use more than this share of the cutoff press against the plane
# Once the shape of the ranges has `_moved` so far, the plane follows, or the cost is found again.
_MOVE_TO_FOLLOW, _MOVE_TO_RECOST = 0.15, 0.5


class DensityBound(RangeBound):
    """The prior on the ranges of the paper's exact model, for inputs X in the unit cube.

    A given C is the paper's prior. Otherwise the bound is a plane that touches, at the
    current shape of the ranges, the surface on which the density reaches its limit. A
    range that already spans its input adds no entries, so it gets almost no weight.
    """

    def __init__(
        self, X: Floats, settings: Settings, n_terms: int, n_queries: int = PRECISE
    ) -> None:
        super().__init__(**vars(settings.range_bound(len(X))))
        self._X, self._settings, self._n_terms, self._n_queries = X, settings, n_terms, n_queries
        n, d = X.shape
        # A large mean costs n q^2 whatever the ranges, so half as much again is cheap.
        wanted = max(_FLOPS_AT_20K_ROWS * (n / 20_000) ** 1.5, n * n_terms**2 / 2)
        self._flops = float(np.clip(wanted, _LEAST_FLOPS, _MOST_FLOPS))
        is_small = factor_cost(n**3 / 3, n * n / 2, d * n * n / 2, n_terms) <= self._flops
        compact = settings.kernel is None or settings.kernel.compact
        self.is_dense = not compact or (
            is_small if settings.density is None else settings.density >= 1
        )
        self.density = settings.density or (1.0 if self.is_dense else _FIRST_PARTNERS / n)
        self._touching = self._costed = np.full(d, np.inf)
        self.was_cut = False  # whether the machine's free memory has lowered the density
        self._bytes_for_terms = 2 * FLOAT_BYTES * n * n_terms

    def prior(self, shape: Floats, recost: bool = True) -> RangePrior:
        if self.C is not None or self.is_dense:
            return super().prior(shape)
        shape = np.full(len(shape), shape.min()) if self.cube else shape
        gauge = DensityGauge(self._X, shape, self._n_queries)
        may_recost = self._settings.density is None and recost
        if may_recost and _moved(shape, self._costed) > _MOVE_TO_RECOST:
            self._afford(gauge, shape)
        self._touching = edge = gauge.stretch(shape, self._limit(gauge))
        if self.cube:
            return RangePrior(float(edge[0]), np.ones(self.embedding.factors.max() + 1), cube=True)
        slopes = gauge.elasticities(edge)
        weights = np.maximum(slopes / edge, max(slopes.sum(), 1) / LONGEST_RANGE)
        weights = weights @ self.embedding.membership
        weights /= weights.max()
        return RangePrior(float(weights @ self.embedding.by_factor(edge)), weights, fade=FADE)

    def rebound(self, prior: JointPrior, x: Floats, recost: bool = True) -> JointPrior:
        """Move the plane to follow ranges that press against it."""
        if self.C is not None or self.is_dense or self.cube or not prior.n_bounded:
            return prior
        ranges = np.exp(x[: prior.n_bounded])
        usage, ranges = prior.ranges.usage(ranges), ranges[self.embedding.factors]
        if usage > _PRESSING and _moved(ranges / usage, self._touching) > _MOVE_TO_FOLLOW:
            return replace(prior, ranges=self.prior(ranges, recost))
        return prior

    def _limit(self, gauge: DensityGauge) -> float:
        if self._settings.density is not None:
            return _SHARE_OF_DENSITY * self.density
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
                spare, self.was_cut = room / n_bytes, True
            self.density = min(1.0, self.density * _growth(spare))
            if _NEAR_ENOUGH[0] < spare < _NEAR_ENOUGH[1] or self.density == 1:
                break


def _growth(spare: float) -> float:
    """How far to move the density when the budget is `spare` times the cost.

    Fill makes the cost grow about as the density to the power 4/3.
    """
    return float(np.clip(max(spare, 0) ** 0.75, 0.1, 6))


def require_room(X: Floats, settings: Settings) -> None:
    """Refuse settings whose densest matrix cannot be factorised, before any slow step."""
    n, d = X.shape
    if _BYTES_PER_DENSE_ENTRY * n * n < available_bytes():
        return
    if (settings.kernel and not settings.kernel.compact) or settings.solver == "dense":
        require_memory(_BYTES_PER_DENSE_ENTRY * n * n, f"A dense matrix of {n:,} rows", SPARSER)
    if settings.inference == "fixed" and settings.ranges is not None:
        ranges = settings.ranges
    elif settings.C is not None:
        ranges = np.full(d, settings.C / (d if settings.range_prior == "simplex" else 1))
    elif settings.density is not None:
        shape = robust_spread(X)
        ranges = DensityGauge(X, shape, n_queries=100).stretch(shape, settings.density)
    else:
        return
    analyse(X, ranges, ranges).require_memory()


def _moved(ranges: Floats, reference: Floats) -> float:
    """The largest log ratio, ignoring differences between ranges that span their input."""
    if not np.isfinite(reference).all():
        return np.inf
    return float(np.abs(np.log(np.minimum(ranges, 1.5) / np.minimum(reference, 1.5))).max())
