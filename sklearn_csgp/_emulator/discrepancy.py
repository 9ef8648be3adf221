"""The discrepancy D: errors of the emulator that the likelihood cannot see.

They come from clipping the mean to its bounds, from values that were left out as wild, from how far
the mean moves if its maps are learned from other runs, and from the gaps between the grid values of
a numeric input. Each is a fixed function times an independent normal number.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from .._numerics.statistics import TINY
from .._typing import Floats

_FARTHEST = 1e6  # widths of a gap; a point further out counts as there, so that squares stay finite


@dataclass(frozen=True, eq=False)
class LevelGaps:
    """The errors in the gaps between the grid values of inputs that took few values.

    A row of `ends` holds the input's number, the gap's two ends, and two limits. Below the first
    limit and above the second, which are finite only for the outermost gaps, the gap's parabola
    goes on.
    """

    ends: Floats
    sds: Floats  # (gap, output): of the error in the middle of the gap

    @classmethod
    def none(cls, n_outputs: int) -> Self:
        return cls(np.empty((0, 0)), np.empty((0, n_outputs)))

    def loadings(self, inputs: Floats) -> Floats:
        """For each point and gap, a parabola that is 1 in the gap's middle and 0 at its ends."""
        if not len(self.ends):
            return np.empty((len(inputs), 0))
        numbers, start, stop, below, above = self.ends.T
        x = inputs[:, numbers.astype(int)]
        inside = np.maximum(np.minimum(x - start, stop - x), 0)
        outside = np.maximum(np.maximum(below - x, x - above), 0)
        t = (inside - np.minimum(outside, _FARTHEST * (stop - start))) / (stop - start)
        return 4 * t * (1 - t)


@dataclass(frozen=True, eq=False)
class Doubts:
    """The uncertainty around wild values, each of which may be a peak that no other run saw.

    Each gets a bump of unknown height at one of the `centres`, which are scaled inputs.
    """

    centres: Floats
    radii: Floats
    sds: Floats  # (centre, output): at the top of the bump

    def at(self, scaled: Floats) -> Floats:
        """The sd (point, output) of the nearest bump, at these scaled inputs."""
        distances, nearest = self._tree.query(scaled)
        heights = np.maximum(1 - (distances / (self.radii[nearest] + TINY)) ** 2, 0) ** 2
        return heights[:, None] * self.sds[nearest]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.centres)


@dataclass(frozen=True)
class Discrepancy:
    """The fixed functions of the discrepancy, at m points and for t outputs."""

    clipped: Floats  # (m, t): what clipping cut off, with what `Predictor.centres` adds in squares
    refits: Floats  # (fold, m, t): see `beyond_variance`
    loadings: Floats  # (m, gap): see `LevelGaps`
    sds: Floats  # (gap, t)

    def variance(self) -> Floats:
        out = self.clipped * self.clipped
        if len(self.refits):
            out += (self.refits * self.refits).sum(axis=0)
        return out + self.loadings**2 @ self.sds**2 if len(self.sds) else out

    def root(self, output: int) -> Floats:
        """A matrix R with a row for each point, whose R R' is one output's covariance."""
        of_gaps = self.loadings * self.sds[:, output]
        columns = np.column_stack([self.clipped[:, output], self.refits[..., output].T, of_gaps])
        return columns[:, columns.any(axis=0)]


def beyond_variance(differences: Floats, variance: Floats) -> Floats:
    """`Discrepancy.refits`, from the differences between the refits' means and the reported one.

    Two fits that err independently differ by twice the variance of either. The result adds only
    what the model's own `variance` falls short of that.
    """
    if not len(differences):
        return differences
    squares = (differences * differences).sum(axis=0)
    shortfall = np.maximum(squares / (2 * len(differences)) - variance, 0)
    return differences * np.sqrt(shortfall / (squares + TINY))
