"""Condition a block of points, each on its own neighbours.

With K the matrix of the neighbours and k their correlations with the point, the kriging
coefficients are b = K^-1 k, and the variance left is the point's own less k' b. The
contrast u = (-b, 1) turns the values of a set into that prediction's error.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from ..._utils.lanes import LANES
from ..._utils.threads import chunks, n_threads, split, spread
from ..._utils.typing import Floats, Ints
from ...kernels import Kernel
from ..assembly import product_slopes, product_values
from ..interface import SMALLEST_PIVOT, not_positive_definite
from . import loops

R = TypeVar("R")
_DISTANCES_PER_BLOCK = 60_000  # few enough to stay in cache, and enough to hide Python


def over_blocks(
    work: Callable[[list[slice]], R], n_points: int, n_neighbours: int, width: int
) -> list[R]:
    """Give each thread its share of the blocks, whose pairs have `width` distances each."""
    per_group = LANES * width * max(1, n_neighbours * (n_neighbours + 1) // 2)
    groups = chunks(-(-n_points // LANES), _DISTANCES_PER_BLOCK // per_group)
    blocks = [slice(LANES * part.start, min(LANES * part.stop, n_points)) for part in groups]
    return spread(
        work, [blocks[share] for share in split(len(blocks), min(n_threads(), len(blocks) // 4))]
    )


def distances_per_pair(kernel: Kernel, n_inputs: int) -> int:
    return 1 if kernel._is_radial else n_inputs


def to_lanes(rows: np.ndarray, padding: float = 0) -> np.ndarray:
    """(point, ...) becomes (group, ..., lane)."""
    if missing := -len(rows) % LANES:
        rows = np.concatenate([rows, np.full((missing, *rows.shape[1:]), padding, rows.dtype)])
    grouped = rows.reshape(-1, LANES, *rows.shape[1:])
    return np.ascontiguousarray(grouped.transpose(0, *range(2, grouped.ndim), 1))


class Block:
    """`sets` lists rows of `points` (in ranges) and of `noise`: neighbours, then the point.

    -1 stands for no neighbour. Arrays here are laid out as in `loops`.
    """

    def __init__(self, kernel: Kernel, points: Floats, noise: Floats, sets: Ints) -> None:
        self._kernel, self._length, self._m = kernel, len(sets), sets.shape[1] - 1
        self.members = to_lanes(sets, padding=-1)
        self._points = loops.gather(points, self.members)
        measure = loops.euclidean_distances if kernel._is_radial else loops.axis_distances
        self._distances = measure(self._points)
        if kernel.compact:
            np.minimum(self._distances, 1, out=self._distances)
        self._lower = self._masked(product_values(kernel, self._distances))
        diagonal = 1 + self.gather(noise[:, None])[:, :, 0]
        self._pivots, self._scales = loops.factorise(self._lower, diagonal)

        coefficients = self._lower[:, -self._m :, None].copy()
        loops.backward_solve(self._lower, self._scales, coefficients)
        self.contrast = np.ones(diagonal.shape)
        self.contrast[:, :-1] = -coefficients[:, :, 0]

    @property
    def variance(self) -> Floats:
        """What the neighbours leave unexplained: (group, lane)."""
        return self._pivots[:, -1]

    @property
    def least_pivot(self) -> Floats:
        """Among the neighbours. It is NaN or negative where K is not positive definite."""
        return self._pivots[:, :-1].min(axis=1)

    def checked(self) -> Self:
        """Raise unless every set's whole matrix is positive definite."""
        if not self._pivots.min() > SMALLEST_PIVOT:
            raise not_positive_definite(self._kernel)
        return self

    def gather(self, source: Floats) -> Floats:
        """The members' rows of a matrix: (group, member, column, lane)."""
        return loops.gather(source, self.members)

    def rows(self, lanes: Floats) -> Floats:
        """The inverse of `to_lanes`."""
        moved = lanes.transpose(0, -1, *range(1, lanes.ndim - 1))
        return moved.reshape(-1, *lanes.shape[1:-1])[: self._length]

    def solve(self, columns: Floats) -> Floats:
        """K^-1 times the neighbours' rows of (group, member, column, lane); 0 for the point."""
        solved, out = columns[:, :-1].copy(), np.zeros(columns.shape)
        loops.forward_solve(self._lower, self._scales, solved)
        loops.backward_solve(self._lower, self._scales, solved)
        out[:, :-1] = solved
        return out

    def range_images(self) -> Floats:
        """The set's matrix, differentiated in each log range, times the contrast."""
        return loops.range_images(self._points, self._rates, self.contrast)

    def point_gradients(self, vectors: Floats) -> Floats:
        """The gradient, in each member's position, of vectors' (the set's matrix) contrast."""
        return loops.point_gradients(self._points, self._rates, vectors, self.contrast)

    def coefficient_gradients(self) -> Floats:
        """The derivative of b in each coordinate of the point: (group, member, input, lane)."""
        rates = self._rates[:, :, -self._m :].transpose(1, 2, 0, 3)
        slopes = self._points[:, -1:] - self._points
        slopes[:, :-1] *= rates
        return self.solve(slopes)

    @cached_property
    def _rates(self) -> Floats:
        """Each slope over its distance. At distance 0 it will multiply a gap of 0."""
        slopes = product_slopes(self._kernel, self._distances)
        slopes /= self._distances + 1e-100
        return self._masked(slopes)

    def _masked(self, on_pairs: Floats) -> Floats:
        if self.members.min() < 0:
            a, b = np.tril_indices(self._m + 1, -1)
            on_pairs *= (self.members[:, a] >= 0) & (self.members[:, b] >= 0)
        return on_pairs
