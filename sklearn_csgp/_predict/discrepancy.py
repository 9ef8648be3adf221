"""Errors that the likelihood cannot see, since they vanish at every run.

One is what the bounds cut from a mean. The others lie in the gaps between the levels of an
input that took few values. Each is a fixed function times an independent normal number.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Floats

_FARTHEST = 1e6  # in widths of a gap; keeps the squares finite


def gap_loadings(gaps: Floats, inputs: Floats) -> Floats:
    """For each point and gap, a parabola that is 1 in the gap's middle and 0 at its ends.

    A row of `gaps` holds an input's number, then the gap's two ends, and then the values
    below and above which the parabola goes on, outside all of the input's levels.
    """
    if not len(gaps):
        return np.empty((len(inputs), 0))
    numbers, start, stop, below, above = gaps.T
    x = inputs[:, numbers.astype(int)]
    inside = np.clip(np.minimum(x - start, stop - x), 0, None)
    outside = np.clip(np.maximum(below - x, x - above), 0, None)
    t = (inside - np.minimum(outside, _FARTHEST * (stop - start))) / (stop - start)
    return 4 * t * (1 - t)


@dataclass(frozen=True)
class Discrepancy:
    """At m points: `clipped` is (m, t), `loadings` (m, gap) and `sizes` (gap, t)."""

    clipped: Floats
    loadings: Floats
    sizes: Floats

    def variance(self) -> Floats:
        """(m, t)."""
        return self.clipped**2 + self.loadings**2 @ self.sizes**2

    def root(self, output: int) -> Floats:
        """A matrix R with a row for each point, whose R R' is one output's covariance."""
        columns = np.column_stack([self.clipped[:, output], self.loadings * self.sizes[:, output]])
        return columns[:, columns.any(axis=0)]
