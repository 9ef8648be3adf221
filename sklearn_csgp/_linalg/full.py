"""The exact solver on few runs, for the kernels that `matrices` can evaluate.

Whole matrices spare the search for pairs and their indexing, so the time goes to arithmetic. Any
other kernel falls back on the general code of `exact`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._covariance import AnovaWeights, Covariance
from .._covariance.parts import STEP, Shape
from .._numerics.statistics import SMALLEST_PIVOT
from .._runtime.memory import FLOAT_BYTES
from .._typing import Floats
from . import blas
from .cholesky import DenseFactor
from .exact import ExactIndex, ExactSolver, factor_cost
from .interface import Cost, DerivativeRequest, Derivatives, KrigingIndex
from .matrices import Found, KernelMatrix, has_fast_matrix, kernel_matrix, point_tangents
from .regression import Regression

MOST_RUNS = 1000  # prediction keeps a whole matrix for each draw


@dataclass(frozen=True)
class FullWeights:
    """The correlations r between `points` and `runs`, both in the covariance's coordinates."""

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
        return self._matrix.times(weights[None])[0]

    @cached_property
    def slopes(self) -> Floats:
        return self._matrix.left_slopes()[0] / self.covariance.ranges[:, None, None]


class FullIndex(KrigingIndex[Any]):
    def __init__(self, X: Floats, shape: Floats) -> None:
        self._X, self._shape = X, shape

    def __call__(self, points: Floats, covariance: Covariance, noise: Floats) -> Any:
        if not has_fast_matrix(covariance.kernel):
            return self._general(points, covariance, noise)
        both = covariance.coordinates(np.concatenate([points, self._X]))
        return FullWeights(covariance, both[: len(points)], both[len(points) :])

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
        if not has_fast_matrix(covariance.kernel):
            return super().factorise(covariance, noise, reserve)
        factor = FullFactor(self.X, covariance, noise)
        self._require_sparse(factor.density)
        return factor

    def cost(self, covariance: Covariance, n_terms: int) -> Cost:
        n, d = self.X.shape
        flops = factor_cost(n**3 / 3, n * n / 2, d * n * (n - 1) / 2, n_terms)
        return Cost(flops, FLOAT_BYTES * n * n)

    def index(self, shape: Floats, quick: bool = False) -> Any:
        return FullIndex(self.X, shape)


class FullFactor(DenseFactor[FullWeights]):
    def __init__(self, X: Floats, covariance: Covariance, noise: Floats) -> None:
        self._X, self._covariance, self._points = X, covariance, covariance.coordinates(X)
        self._matrix = kernel_matrix(covariance.kernel, self._points, self._points)
        self.density, n = 1.0, len(X)
        if covariance.kernel.compact:
            self.density = (np.count_nonzero(self._matrix.values > 0) - n) / max(1, n * (n - 1))

        def attempt(jitter: float) -> Floats:
            root = self._matrix.values.copy()
            root.ravel()[:: len(root) + 1] = 1 + noise + jitter
            blas.cholesky(root)
            if not root.diagonal().min() ** 2 > SMALLEST_PIVOT:
                raise np.linalg.LinAlgError
            return root

        super().__init__(attempt, covariance.kernel)

    def derivatives(self, regression: Regression, wanted: DerivativeRequest) -> Derivatives:
        # Traces and forms are the inner products of each derivative with P and with w w'.
        both = np.empty((2, *self._root.shape))
        self._projected_inverse(regression, out=both[0])
        blas.add_gram(both[1], 1.0, np.ascontiguousarray(wanted.weights.T), keep=0.0)

        vectors = wanted.weights[:, wanted.shown]
        found = self._of_covariance(wanted.names, both, vectors)
        for diagonal in wanted.diagonals:
            sums = both.diagonal(0, 1, 2) @ diagonal
            found.append((sums[:, None], (diagonal[:, None] * vectors)[:, None]))
        if not found:
            return Derivatives([], [], [], regression.determined)
        traces, forms = np.concatenate([sums for sums, _ in found], axis=1).tolist()
        if not vectors.size:
            return Derivatives(traces, forms, [], regression.determined)
        images = np.concatenate([images for _, images in found], axis=1).reshape(len(vectors), -1)
        return Derivatives(traces, forms, [self.whiten(images)], regression.determined)

    def _among(self, at_points: FullWeights) -> Floats:
        return kernel_matrix(self._covariance.kernel, at_points.points, at_points.points).values

    def _of_covariance(self, names: tuple[str, ...], both: Floats, vectors: Floats) -> list[Found]:
        """The traces, forms and images of the named parameters, a few parameters at a time."""
        covariance = self._covariance
        moves = point_tangents(covariance, self._X, self._points, names)
        of_moves, of_logits = self._matrix.derivatives(moves, both, vectors)
        if (shape := covariance.shape) is None or shape.name not in names:
            return [of_moves]
        if of_logits is not None and isinstance(shape, AnovaWeights):
            return [of_moves, of_logits]
        return [of_moves, *(self._by_differences(pair, both, vectors) for pair in shape.nudged())]

    def _by_differences(self, nudged: tuple[Shape, Shape], both: Floats, vectors: Floats) -> Found:
        kernels = (self._covariance.with_part(one).kernel for one in nudged)
        above, below = (kernel_matrix(one, self._points, self._points).values for one in kernels)
        slopes = (above - below) / (2 * STEP)
        return 2 * np.tensordot(np.triu(both, 1), slopes)[:, None], (slopes @ vectors)[:, None]
