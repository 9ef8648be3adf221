"""Hand many sets to the compiled loops, in chunks and on all threads, for any kernel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..._numerics.statistics import TINY
from ..._runtime.lanes import LANES
from ..._runtime.threads import chunks, n_threads, split, spread
from ..._typing import Floats, Ints
from ...kernels import Kernel
from ..assembly import product_slopes, product_values
from . import loops
from .lockstep import Sets

R = TypeVar("R")
Chunks = Iterator[tuple[slice, Sets]]
_PAIRS_PER_CHUNK = 2_000_000  # in a chunk whose kernel is compiled
_PAIRS_PER_THREAD = 100_000  # the fewest that repay starting a thread
_SHARES_PER_THREAD = 4  # with one each, all would wait for the thread that started last
_DISTANCES_IN_CACHE = 60_000  # in a chunk whose kernel is evaluated in Python


def distances_per_pair(kernel: Kernel, n_inputs: int) -> int:
    return 1 if kernel._is_radial else n_inputs


@dataclass(frozen=True)
class Contrasts:
    """The result of kriging each set's point from its neighbours: see `lockstep`."""

    weights: Floats  # (set, member): the contrast u
    variances: Floats  # the conditional variance of the point
    least_pivots: Floats  # in the Cholesky factor of the neighbours' matrix K


@dataclass(frozen=True)
class Batch:
    """Many sets. Each row of `members` lists rows of `points` and `noise`.

    It has the neighbours and then the set's own point. The points are in units of their ranges.
    """

    kernel: Kernel
    points: Floats
    noise: Floats
    members: Ints

    def contrasts(self, columns: Floats | None = None) -> Contrasts:
        """Krige every set. Also apply its K^-1, in place, to `columns` (set, column, neighbour)."""
        n, size = self.members.shape
        out = Contrasts(np.empty((n, size)), np.empty(n), np.empty(n))
        solved = np.empty((n, 0, size - 1)) if columns is None else columns

        def fill(share: Chunks) -> None:
            for rows, sets in share:
                found = (out.weights[rows], out.variances[rows], out.least_pivots[rows])
                loops.contrasts(sets, *found, solved[rows])

        self.spread(fill)
        return out

    def spread(self, work: Callable[[Chunks], R], with_rates: bool = False) -> list[R]:
        """Apply `work` to shares of the chunks of sets, which threads take as they come free."""
        n, size = self.members.shape
        pairs, groups = max(1, size * (size - 1) // 2), -(-n // LANES)
        most = _PAIRS_PER_CHUNK if len(self._series) else _DISTANCES_IN_CACHE // self._width

        def chunked(share: slice) -> Chunks:
            for part in chunks(share.stop - share.start, most // (LANES * pairs)):
                start, stop = (LANES * (share.start + end) for end in (part.start, part.stop))
                yield slice(start, stop), self._sets(self.members[start:stop], with_rates)

        threads = min(n_threads(), n * pairs // _PAIRS_PER_THREAD)
        shares = split(groups, _SHARES_PER_THREAD * threads if threads > 1 else 1)
        return spread(lambda share: work(chunked(share)), shares)

    def point_gradients(self) -> Floats:
        """The gradient of each neighbour's correlation in the point: (set, input, neighbour)."""
        gaps = (self.points[self.members[:, -1:]] - self.points[self.members[:, :-1]]).T
        is_radial = self.kernel._is_radial
        distances = np.linalg.norm(gaps, axis=0)[None] if is_radial else np.abs(gaps)
        return np.ascontiguousarray(
            (gaps * self._rates(self._capped(distances))).transpose(2, 0, 1)
        )

    def shape_slopes(self, members: Ints, of_shape: Callable[[Floats], Floats] | None) -> Floats:
        """The derivatives of some sets' correlations in the parameters of the kernel's shape.

        They are (parameter, lane group, pair and lane), as in `lockstep`.
        """
        if of_shape is None:
            return np.empty((0, 0, 0))
        return np.ascontiguousarray(of_shape(self._distances(members)))

    def _distances(self, members: Ints) -> Floats:
        points = np.ascontiguousarray(self.points)
        return self._capped(np.sqrt(loops.squared_distances(points, members, self._width)))

    def _sets(self, members: Ints, with_rates: bool) -> Sets:
        points, noise = np.ascontiguousarray(self.points), self.noise.reshape(-1, 1)
        values: Floats = np.empty((0, 0))
        rates: Floats = np.empty((self._width, 0, 0))
        if not len(self._series):
            distances = self._distances(members)
            values = np.ascontiguousarray(product_values(self.kernel, distances))
            rates = self._rates(distances) if with_rates else rates
        return Sets(points, noise, members, self._series, values, rates)

    def _capped(self, distances: Floats) -> Floats:
        return np.minimum(distances, 1) if self.kernel.compact else distances

    def _rates(self, distances: Floats) -> Floats:
        """Each slope over its distance. At distance 0 it will multiply a gap of 0."""
        return product_slopes(self.kernel, distances) / (distances + TINY)

    @property
    def _width(self) -> int:
        return distances_per_pair(self.kernel, self.points.shape[1])

    @cached_property
    def _series(self) -> Floats:
        series = None if self.kernel.compact else self.kernel._series()
        return np.empty((0, 0)) if series is None else series
