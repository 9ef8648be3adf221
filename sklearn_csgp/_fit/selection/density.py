"""Measure, on the actual design, how dense a compact kernel's matrix is at given ranges."""

import numpy as np

from ..._linalg.pairs import BoxTree
from ..._numerics.statistics import TINY
from ..._typing import Floats

PRECISE = 20_000  # query rows that measure a density to better than 1%
_ENOUGH_PAIRS = 500_000  # they settle the elasticities well enough


class DensityGauge:
    """Counts the neighbours of evenly spaced rows of X, which lies in the unit cube."""

    def __init__(self, X: Floats, shape: Floats, n_queries: int) -> None:
        self._tree = BoxTree(X, shape)
        self._queries = self._tree.points[:: -(-len(X) // n_queries)]

    def density(self, ranges: Floats) -> float:
        """The share of off-diagonal entries that are non-zero."""
        neighbours = self._tree.count(self._queries, ranges).mean() - 1
        return float(neighbours / max(1, len(self._tree.points) - 1))

    def repeats(self) -> float:
        """The density that repeated rows give by themselves, below which no ranges can go."""
        return self.density(np.full(self._queries.shape[1], 1e-9))

    def stretch(self, shape: Floats, density: float) -> Floats:
        """The largest multiple of `shape`, to about 1%, whose density is within `density`."""
        low, high, scale = 0.0, np.inf, 1.0
        power = max(1.0, float(np.sum(shape < 1)))
        for attempt in range(80):
            found = self.density(scale * shape)
            low, high = (scale, high) if found <= density else (low, scale)
            if 0.99 * density <= found <= density or high < 1.001 * low or min(low * shape) > 1:
                break
            scale *= np.clip((0.997 * density / max(found, TINY)) ** (1 / power), 0.25, 4)
            if low and high < np.inf and (attempt > 3 or not low < scale < high):
                scale = np.sqrt(low * high)
            elif attempt > 3:
                scale *= 1.3 if low else 0.5
        if not low:
            raise ValueError(
                f"Repeated rows of X alone make {found:.3g} of the matrix non-zero, more than "
                f"density={density:.3g}. Raise density, or average the repeated rows."
            )
        return low * shape

    def elasticities(self, ranges: Floats) -> Floats:
        """The slope of the log density in each log range; 0 once a range spans its input."""
        counts = self._tree.count(self._queries, ranges)
        queries = self._queries[:: 1 + int(counts.sum() // _ENOUGH_PAIRS)]
        step = 1.15
        out = np.empty(len(ranges))
        for k, stretch in enumerate(np.where(np.eye(len(ranges)), step, 1)):
            wide, narrow = (self._tree.count(queries, ranges * s) for s in (stretch, 1 / stretch))
            ratio = (wide.sum() - len(queries) + 1) / (narrow.sum() - len(queries) + 1)
            out[k] = np.log(ratio) / (2 * np.log(step))
        return out


def simplex_cutoff(X: Floats, density: float) -> float:
    """The C at which the densest ranges that sum to C have the given density."""
    d = X.shape[1]
    if density >= 1:
        return float(d)
    shape = np.full(d, density ** (1 / d) / 2)
    gauge, cutoff = DensityGauge(X, shape, PRECISE), np.inf
    for _ in range(8):
        ranges = gauge.stretch(shape, density)
        cutoff = min(cutoff, float(ranges.sum()))
        # At the densest point, each range is in proportion to its elasticity.
        slopes = gauge.elasticities(ranges) + 1e-3
        shape = np.sqrt(ranges * slopes / slopes.sum() * ranges.sum())
        if np.abs(shape - ranges).max() < 0.005 * ranges.mean():
            break
    return cutoff
