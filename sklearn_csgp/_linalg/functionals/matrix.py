"""The covariance of values and slopes, for any kernel.

A slope is a linear functional of the process, so its covariances are derivatives of the kernel.
They are central differences in the kernel's own coordinates. With K the correlations among the
points of those differences, and A the sparse matrix that takes them, G = A K A' + noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ..._covariance import AnovaWeights, Covariance
from ..._data.observations import Observations
from ..._numerics.differences import central_differences
from ..._numerics.statistics import SMALLEST_PIVOT, TINY
from ..._runtime.compilation import compiled
from ..._runtime.threads import chunks
from ..._typing import Floats, Ints
from ...kernels import Kernel
from .. import blas
from ..assembly import full_matrix
from ..interface import FLOPS_PER_DISTANCE
from ..matrices import Found, has_fast_matrix, kernel_matrix, point_tangents

# The half-width of a central difference, in ranges. The truncation error is about its square, and
# the rounding error is 1e-16 over its square.
HALF_WIDTH = 1e-3
_FLOOR = 1e-9  # the share of its variance that a slope always has as noise: ten times that rounding
_NUDGE = 1e-4  # the step in a parameter, where the derivative of G is taken by differences
NUMBERS_PER_STRIP = 2**22  # a joint covariance takes the kernel's matrix in strips of this size


@dataclass(frozen=True, eq=False)
class Functionals:
    """Values and slopes, as in `Observations`. `owners` has the row of each one's owner."""

    X: Floats
    owners: Ints
    steps: Floats

    @classmethod
    def of(cls, runs: Observations) -> Self:
        assert runs.steps is not None
        return cls(runs.X, runs.rows_of_owners, runs.steps)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Ints) -> Self:
        """Select some rows, which must include the owner of each."""
        order = np.argsort(rows)
        owners = order[np.searchsorted(rows, self.owners[rows], sorter=order)]
        return type(self)(self.X[rows], owners, self.steps[rows])

    @cached_property
    def values(self) -> Ints:
        return np.flatnonzero(self.steps == 0)

    def with_slopes(self, values: Ints) -> Ints:
        """The rows of these values, each followed by the rows of its slopes."""
        order, starts = self._by_owner
        counts = starts[values + 1] - starts[values]
        ends = np.cumsum(counts)
        return order[np.arange(counts.sum()) + np.repeat(starts[values] + counts - ends, counts)]

    @cached_property
    def _by_owner(self) -> tuple[Ints, Ints]:
        order = np.lexsort([self.steps != 0, self.owners])
        return order, np.searchsorted(self.owners[order], np.arange(len(self) + 1))


class FunctionalMatrix:
    """G for some observations under one covariance.

    `points` are those of the central differences, in the covariance's coordinates.
    """

    def __init__(self, runs: Functionals, covariance: Covariance) -> None:
        self._runs, self._covariance, self._is_slope = runs, covariance, runs.steps != 0
        coordinates = covariance.coordinates(runs.X)
        self._directions = self._along(coordinates)
        self._widths = HALF_WIDTH / (np.linalg.norm(self._directions, axis=1) + TINY)
        self.points, self._differences = self._stencil(coordinates)

    def root(self, noise: Floats) -> Floats:
        """U, in the upper triangle, with U' U = G. It raises if G is not positive definite."""
        out = self.among()
        out.ravel()[:: len(out) + 1] += noise
        sizes = np.diagonal(out).copy()
        blas.cholesky(out)
        if not np.min(np.diagonal(out) ** 2 / sizes) > SMALLEST_PIVOT:
            raise np.linalg.LinAlgError
        return out

    def among(self) -> Floats:
        """G without the noise."""
        out, by_point = np.zeros((len(self._runs),) * 2), self._differences.tocsc()
        values = correlations(self._covariance.kernel, self.points, self.points)
        _to_runs(values, by_point.indices, by_point.data, out)
        out.ravel()[:: len(out) + 1] += _FLOOR * np.sum(self._directions**2, axis=1)
        return out

    def quadratic_form(self, matrix: csr_array) -> Floats:
        """Return matrix @ among() @ matrix', computed for a strip of the points at a time."""
        on_points, kernel = (matrix @ self._differences).tocsc(), self._covariance.kernel
        out = ((matrix * (_FLOOR * np.sum(self._directions**2, axis=1))) @ matrix.T).toarray()
        for strip in chunks(len(self.points), NUMBERS_PER_STRIP // len(self.points)):
            with_strip = on_points @ correlations(kernel, self.points, self.points[strip])
            out += on_points[:, strip] @ with_strip.T
        return np.asarray(out)

    def with_values_at(self, points: Floats) -> Floats:
        """The covariances (point, run) with the values at `points`, which are in coordinates."""
        return (self._differences @ correlations(self._covariance.kernel, self.points, points)).T

    def with_slopes_at(self, points: Floats) -> Floats:
        """The slopes of `with_values_at` along each input after the maps: (input, point, run)."""
        steps, ranges = HALF_WIDTH * np.eye(points.shape[1]), self._covariance.ranges
        rises = [self.with_values_at(points + h) - self.with_values_at(points - h) for h in steps]
        return np.array(rises) / (2 * HALF_WIDTH * ranges[:, None, None])

    def derivatives(
        self, names: tuple[str, ...], diagonals: list[Floats], matrices: Floats, vectors: Floats
    ) -> Found:
        """Each derivative's inner products with whole symmetric `matrices`, and its images D v.

        The derivatives D of G are in the covariance's named parameters, and then the `diagonals`.
        """
        sums, images = self._of_covariance(names, matrices, vectors)
        noises = np.reshape(diagonals, (-1, len(vectors))).T
        sums = np.hstack([sums, np.diagonal(matrices, 0, 1, 2) @ noises])
        return sums, np.hstack([images, noises[:, :, None] * vectors[:, None]])

    def _of_covariance(self, names: tuple[str, ...], matrices: Floats, vectors: Floats) -> Found:
        covariance, shape = self._covariance, self._covariance.shape
        has_shape = shape is not None and shape.name in names
        if not has_fast_matrix(covariance.kernel) or (
            has_shape and not isinstance(shape, AnovaWeights)
        ):
            return self._by_differences(names, matrices, vectors)
        A, runs = self._differences, covariance.coordinates(self._runs.X)
        moves = point_tangents(covariance, self._runs.X, runs, names)
        at_points, by_point = np.empty((len(matrices), *2 * [len(self.points)])), A.tocsc()
        _to_points(matrices, by_point.indices, by_point.data, at_points)
        (sums, images), of_logits = kernel_matrix(
            covariance.kernel, self.points, self.points
        ).derivatives(
            replace(moves, speeds=self._stencil(moves.speeds)[0]), at_points, A.T @ vectors
        )
        of_floor = self._directions @ moves.directions[moves.axes].T
        of_floor *= 2 * _FLOOR * self._along(moves.speeds)
        sums = sums + np.diagonal(matrices, 0, 1, 2) @ of_floor
        if has_shape and of_logits is not None:
            sums, images = np.hstack([sums, of_logits[0]]), np.hstack([images, of_logits[1]])
        images = (A @ images.reshape(len(images), images[0].size)).reshape(
            len(runs), *images.shape[1:]
        )
        images[:, : of_floor.shape[1]] += of_floor[:, :, None] * vectors[:, None]
        return sums, images

    def _by_differences(self, names: tuple[str, ...], matrices: Floats, vectors: Floats) -> Found:
        covariance, sums, images = replace(self._covariance, embedding=None), [], []
        for name, values in covariance.values(names).items():
            for step in _NUDGE * np.eye(len(values)):
                sides = (covariance.at({name: values + side * step}) for side in (1, -1))
                above, below = (FunctionalMatrix(self._runs, one).among() for one in sides)
                sums.append(np.tensordot(matrices, slopes := (above - below) / (2 * _NUDGE)))
                images.append(slopes @ vectors)
        shape = len(sums), *vectors.shape
        return np.reshape(sums, (-1, len(matrices))).T, np.reshape(images, shape).swapaxes(0, 1)

    def _along(self, columns: Floats) -> Floats:
        """Differentiate columns, given at the rows of X, along each slope's step. Values get 0."""
        steps = np.where(self._is_slope, self._runs.steps, 1)
        return (columns - columns[self._runs.owners]) / steps[:, None]

    def _stencil(self, columns: Floats) -> tuple[Floats, csr_array]:
        return central_differences(columns, self._runs.owners, self._runs.steps, self._widths)


@compiled
def _to_runs(K: Floats, runs: Ints, entries: Floats, out: Floats) -> None:
    """Add A K A', where A has one entry for each point, in the row of its run."""
    n = len(out)
    for i in range(len(K)):
        row, own, entry = out[runs[i]], K[i], entries[i]
        for j in range(n):  # the first points are the runs' own, in their order
            row[j] += entry * entries[j] * own[j]
        for j in range(n, len(K)):
            row[runs[j]] += entry * entries[j] * own[j]


@compiled
def _to_points(matrices: Floats, runs: Ints, entries: Floats, out: Floats) -> None:
    """The upper triangle of A' M A, for each matrix."""
    for k in range(len(matrices)):
        for i in range(len(runs)):
            row, own, entry = out[k, i], matrices[k, runs[i]], entries[i]
            for j in range(i, len(runs)):
                row[j] = entry * entries[j] * own[runs[j]]


def correlations(kernel: Kernel, left: Floats, right: Floats) -> Floats:
    if has_fast_matrix(kernel):
        return kernel_matrix(kernel, left, right).values
    return full_matrix(kernel, left, right)


def flops_of_matrix(n: float, n_terms: int = 0) -> float:
    """The arithmetic in building and factorising G for n observations, on about 2n points."""
    return n**3 / 3 + (2 * FLOPS_PER_DISTANCE + n_terms) * n * n
