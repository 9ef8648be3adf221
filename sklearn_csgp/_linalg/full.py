"""The exact solver on few runs, for sums and products of Matérn functions.

With whole matrices in place of lists of pairs, the time goes to arithmetic. Any other kernel
takes the general way of `exact`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._covariance import AnovaWeights, Covariance, Tangents
from .._covariance.parts import STEP, Shape
from .._utils.typing import Floats
from . import blas, dense
from .exact import ExactIndex, ExactSolver
from .interface import (
    SMALLEST_PIVOT,
    Derivatives,
    Factor,
    KrigingIndex,
    Slopes,
    with_least_jitter,
)
from .matrices import KernelMatrix, has_fast_matrix, kernel_matrix
from .regression import Columns, Regression

MOST_RUNS = 1000  # a product keeps a matrix for each input


@dataclass(frozen=True)
class FullWeights:
    """The correlations r themselves, between points and `runs` in the covariance's coordinates."""

    covariance: Covariance
    points: Floats
    runs: Floats

    @cached_property
    def _matrix(self) -> KernelMatrix:
        return kernel_matrix(self.covariance.kernel, self.points, self.runs)

    @property
    def matrix(self) -> Floats:
        return self._matrix.values

    def times(self, weights: Floats) -> Floats:
        return dense.multiply_by_rows(self.matrix, weights)

    def gradient(self, weights: Floats) -> Floats:
        each = [dense.multiply_by_rows(slopes, weights) for slopes in self._matrix.left_slopes()]
        return np.stack(each, axis=1) / self.covariance.ranges[:, None]


class FullIndex(KrigingIndex[Any]):
    def __init__(self, X: Floats, shape: Floats) -> None:
        self._X, self._shape = X, shape

    def __call__(self, points: Floats, covariance: Covariance, noise: Floats) -> Any:
        if not has_fast_matrix(covariance.kernel):
            return self._general(points, covariance, noise)
        return FullWeights(covariance, *map(covariance.coordinates, (points, self._X)))

    @property
    def joint_bytes(self) -> float:
        return self._general.joint_bytes

    def typical_count(self, covariance: Covariance) -> float:
        return len(self._X)

    @cached_property
    def _general(self) -> ExactIndex:
        return ExactIndex(self._X, self._shape)


class FullSolver(ExactSolver):
    def factorise(self, covariance: Covariance, noise: Floats, reserve: float = 0.0) -> Any:
        if has_fast_matrix(covariance.kernel):
            return FullFactor(self.X, covariance, noise)
        return super().factorise(covariance, noise, reserve)

    def index(self, shape: Floats, quick: bool = False) -> Any:
        return FullIndex(self.X, shape)


class FullFactor(Factor[FullWeights]):
    """G = U' U. Its weights for columns v are G^-1 v."""

    density = 1.0

    def __init__(self, X: Floats, covariance: Covariance, noise: Floats) -> None:
        self._X, self._covariance, self._points = X, covariance, covariance.coordinates(X)
        self._matrix = kernel_matrix(covariance.kernel, self._points, self._points)

        def attempt(jitter: float) -> Floats:
            root = self._matrix.values.copy()
            np.fill_diagonal(root, 1 + noise + jitter)
            blas.cholesky(root)
            if not np.diagonal(root).min() ** 2 > SMALLEST_PIVOT:
                raise np.linalg.LinAlgError
            return root

        self._root, self.jitter = with_least_jitter(attempt, covariance.kernel)
        self.log_determinant = 2 * np.log(np.diagonal(self._root)).sum()

    def whiten(self, b: Floats) -> Floats:
        out = np.array(b, order="C")
        dense.solve(self._root, out, transpose=True)
        return out

    def weights(self, columns: Columns) -> Floats:
        out = np.array(columns.white, order="C")
        dense.solve(self._root, out, transpose=False)
        return out

    def derivatives(self, regression: Regression, wanted: Slopes) -> Derivatives:
        of_terms = self.weights(regression.terms) @ regression.inverse_root
        # Traces and forms are the inner products of each derivative with these two matrices.
        both = np.zeros((2, *self._root.shape))
        both[0] = self._root
        blas.invert_from_cholesky(both[0])
        blas.add_gram(both[0], -1.0, np.ascontiguousarray(of_terms.T))
        blas.add_gram(both[1], 1.0, np.ascontiguousarray(wanted.weights.T))
        dense.mirror(both)

        vectors = wanted.weights[:, wanted.shown]
        found = self._of_covariance(wanted.names, both, vectors)
        for diagonal in wanted.diagonals:
            sums = np.einsum("wii,i->w", both, diagonal)
            found.append((sums[:, None], (diagonal[:, None] * vectors)[:, None]))
        if not found:
            return Derivatives([], [], [], regression.determined)
        traces, forms = np.hstack([sums for sums, _ in found]).tolist()
        images = np.hstack([images for _, images in found]).reshape(len(vectors), -1)
        return Derivatives(traces, forms, [self.whiten(images)], regression.determined)

    def variance(self, at_points: FullWeights) -> Floats:
        return self.krige(at_points, ())[1]

    def covariance(self, at_points: FullWeights) -> Floats:
        points = at_points.points
        out = np.triu(kernel_matrix(self._covariance.kernel, points, points).values)
        dense.add_gram(out, -1.0, self.whiten(at_points.matrix.T))
        np.fill_diagonal(out, np.maximum(np.diagonal(out), 0))
        return out

    def krige(
        self, at_points: FullWeights, columns: Sequence[Columns]
    ) -> tuple[list[Floats], Floats]:
        white = self.whiten(at_points.matrix.T)
        kriged = [dense.matmul(white.T, v.white) for v in columns]
        return kriged, np.maximum(1 - dense.squared_norms(white, 0), 0)

    def leave_one_out(self, weights: Sequence[Floats]) -> tuple[list[Floats], Floats]:
        return list(weights), dense.squared_norms(dense.inverse_triangle(self._root), 1)

    def _of_covariance(
        self, names: tuple[str, ...], both: Floats, vectors: Floats
    ) -> list[tuple[Floats, Floats]]:
        """A few parameters at a time: their sums (2, p), and their images (run, p, column)."""
        covariance, d = self._covariance, self._points.shape[1]
        moves = [Tangents.along_inputs(-self._points, np.arange(d), d)] * ("ranges" in names)
        if (of_maps := covariance.tangents(self._X, names)) is not None:
            moves.append(of_maps)
        found = [self._matrix.of_moves(Tangents.joined(moves), both, vectors)] if moves else []
        if (shape := covariance.shape) is None or shape.name not in names:
            return found
        if isinstance(shape, AnovaWeights):
            return [*found, self._matrix.of_logits(both, vectors)]
        return found + [self._by_differences(pair, both, vectors) for pair in shape.nudged()]

    def _by_differences(
        self, nudged: tuple[Shape, Shape], both: Floats, vectors: Floats
    ) -> tuple[Floats, Floats]:
        kernels = (self._covariance.with_part(one).kernel for one in nudged)
        above, below = (kernel_matrix(one, self._points, self._points).values for one in kernels)
        slopes = (above - below) / (2 * STEP)
        return np.tensordot(both, slopes)[:, None], (slopes @ vectors)[:, None]
