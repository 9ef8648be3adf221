"""The exact solver for values and slopes: one dense factor of them all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._covariance import Covariance
from ..._runtime.memory import FLOAT_BYTES, require_memory
from ..._typing import Floats
from ..cholesky import DenseFactor
from ..interface import Cost, DerivativeRequest, Derivatives, KrigingIndex, Solver
from ..regression import Regression
from .matrix import FunctionalMatrix, Functionals, correlations, flops_of_matrix

_MATRICES = 24  # the memory of a gradient, in matrices of the size of G


@dataclass(frozen=True)
class WholeWeights:
    """The covariances r of the runs with `points`, which are in the covariance's coordinates."""

    runs: FunctionalMatrix
    points: Floats

    @cached_property
    def matrix(self) -> Floats:
        return self.runs.with_values_at(self.points)

    @cached_property
    def slopes(self) -> Floats:
        return self.runs.with_slopes_at(self.points)

    def times(self, weights: Floats) -> Floats:
        return self.matrix @ weights


@dataclass(frozen=True)
class WholeIndex(KrigingIndex[WholeWeights]):
    runs: Functionals

    def __call__(self, points: Floats, covariance: Covariance, noise: Floats) -> WholeWeights:
        return WholeWeights(FunctionalMatrix(self.runs, covariance), covariance.coordinates(points))

    @property
    def joint_bytes(self) -> float:
        return 4.0 * FLOAT_BYTES * len(self.runs)

    def typical_count(self, covariance: Covariance) -> float:
        return 2 * len(self.runs)


class WholeSolver(Solver[WholeWeights]):
    def __init__(self, name: str, runs: Functionals) -> None:
        self.name, self.X, self._runs = name, runs.X, runs

    def factorise(
        self, covariance: Covariance, noise: Floats, reserve: float = 0.0
    ) -> "WholeFactor":
        require_memory(
            _MATRICES * FLOAT_BYTES * len(self.X) ** 2 + reserve,
            f"The exact model of {len(self.X):,} values and slopes",
            'Use solver="vecchia", or fewer slopes.',
        )
        return WholeFactor(self._runs, covariance, noise)

    def cost(self, covariance: Covariance, n_terms: int) -> Cost:
        return Cost(flops_of_matrix(len(self.X), n_terms), FLOAT_BYTES * len(self.X) ** 2)

    def index(self, shape: Floats, quick: bool = False) -> WholeIndex:
        return WholeIndex(self._runs)


class WholeFactor(DenseFactor[WholeWeights]):
    density = 1.0

    def __init__(self, runs: Functionals, covariance: Covariance, noise: Floats) -> None:
        self._matrix, self._kernel = FunctionalMatrix(runs, covariance), covariance.kernel
        super().__init__(lambda jitter: self._matrix.root(noise + jitter), self._kernel)

    def derivatives(self, regression: Regression, wanted: DerivativeRequest) -> Derivatives:
        # Traces and forms are the inner products of each derivative with P and with w w'.
        both = np.empty((2, *self._root.shape))
        self._projected_inverse(regression, out=both[0])
        both[0] += np.triu(both[0], 1).T
        np.matmul(wanted.weights, wanted.weights.T, out=both[1])
        vectors = wanted.weights[:, wanted.shown]
        sums, images = self._matrix.derivatives(wanted.names, wanted.diagonals, both, vectors)
        white = [self.whiten(images.reshape(len(images), -1))] if images.size else []
        return Derivatives(sums[0].tolist(), sums[1].tolist(), white, regression.determined)

    def _among(self, at_points: WholeWeights) -> Floats:
        return correlations(self._kernel, at_points.points, at_points.points)
