"""The exact solver: a Cholesky factor of all of G, sparse if the kernel is compact."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from .._covariance import Covariance
from .._numerics.statistics import SMALLEST_PIVOT
from .._runtime.threads import chunks, spread
from .._typing import Floats
from ..kernels import Kernel
from . import dense
from .assembly import Correlations, reach
from .cholesky import Cholesky, CholeskyFactor
from .derivatives import covariance_derivatives
from .dissection import Structure, analyse
from .interface import (
    FLOPS_PER_DISTANCE,
    Cost,
    DerivativeRequest,
    Derivatives,
    KrigingIndex,
    Solver,
    TooDenseError,
    rows_per_task,
    with_least_jitter,
)
from .pairs import BoxTree
from .regression import Regression

_EXACT_TRACES_UP_TO = 520  # rows; up to here a complete set of probe vectors is cheap
_FEWEST_PROBES, _MOST_PROBES, _NUMBERS_IN_PROBES = 32, 96, 1_000_000  # for estimated traces
_COUNTED_RUNS, _TYPICAL_QUANTILE = 200, 0.9  # `typical_count` is this quantile over so many runs


def factor_cost(flops: float, entries: float, n_distances: float, n_terms: int) -> float:
    """The part of one likelihood's arithmetic that depends on the ranges."""
    return flops + 2 * entries * n_terms + FLOPS_PER_DISTANCE * n_distances


@dataclass(frozen=True)
class ExactWeights:
    """The correlations r between `points`, after the maps, and the runs that `tree` holds."""

    kernel: Kernel
    ranges: Floats
    points: Floats
    tree: BoxTree

    @cached_property
    def correlations(self) -> Correlations:
        return Correlations.across(self.kernel, self.ranges, self.points, self.tree)

    @cached_property
    def matrix(self) -> csr_array:
        return self._in_order(self.correlations.values())

    @cached_property
    def slopes(self) -> list[csr_array]:
        return list(map(self._in_order, self.correlations.left_slopes() / self.ranges[:, None]))

    def times(self, weights: Floats) -> Floats:
        return self.matrix @ weights

    def _in_order(self, values: Floats) -> csr_array:
        """A sparse matrix of values on the pairs, with the columns in the order of the runs."""
        matrix = self.correlations.matrix(values)
        matrix.indices = self.tree.order[matrix.indices].astype(matrix.indices.dtype)
        return matrix


class ExactIndex(KrigingIndex[ExactWeights]):
    def __init__(self, X: Floats, shape: Floats) -> None:
        self._X, self._tree = X, BoxTree(X, shape)

    def __call__(self, points: Floats, covariance: Covariance, noise: Floats) -> ExactWeights:
        mapped, tree = covariance.transform(points), self._tree_for(covariance)
        return ExactWeights(covariance.kernel, covariance.ranges, mapped, tree)

    @property
    def joint_bytes(self) -> float:
        return 16.0 * len(self._tree.points)

    def typical_count(self, covariance: Covariance) -> float:
        sample, reaches = self._X[:_COUNTED_RUNS], reach(covariance.kernel, covariance.ranges)
        counts = self._tree_for(covariance).count(covariance.transform(sample), reaches)
        return float(np.quantile(counts, _TYPICAL_QUANTILE))

    def _tree_for(self, covariance: Covariance) -> BoxTree:
        if not covariance.maps:
            return self._tree
        return BoxTree(covariance.transform(self._X), covariance.ranges)


@dataclass(frozen=True)
class ExactSolver(Solver[ExactWeights]):
    """`library` does the factorising. Without `dissect`, G is one dense block."""

    name: str
    X: Floats
    library: Callable[[Structure, Floats, Floats], Cholesky]
    dissect: bool = True
    max_density: float = 1.0

    @property
    def gradient_noise(self) -> float:
        n_probes = _n_probes(len(self.X))
        return 1 / n_probes if n_probes else 0.0

    def structure(self, covariance: Covariance) -> Structure:
        """The sparsity of G and of its factor."""
        X, ranges = covariance.transform(self.X), covariance.ranges
        return analyse(X, ranges, reach(covariance.kernel, ranges), self.dissect)

    def factorise(
        self, covariance: Covariance, noise: Floats, reserve: float = 0.0
    ) -> "ExactFactor":
        structure, kernel = self.structure(covariance), covariance.kernel
        self._require_sparse(structure.density)
        structure.require_memory(besides=reserve)
        points = structure.points
        correlations = Correlations(kernel, covariance.ranges, points, points, structure.pairs)
        values = correlations.values()

        def attempt(jitter: float) -> Cholesky:
            cholesky = self.library(structure, values, 1 + noise + jitter)
            if not cholesky.pivots.min() > SMALLEST_PIVOT:
                raise np.linalg.LinAlgError
            return cholesky

        cholesky, jitter = with_least_jitter(attempt, kernel)
        return ExactFactor(self.X, covariance, structure, correlations, cholesky, jitter)

    def cost(self, covariance: Covariance, n_terms: int) -> Cost:
        structure = self.structure(covariance)
        n_distances = len(structure.pairs.indices) * len(covariance.ranges)
        flops = factor_cost(structure.flops, structure.entries, n_distances, n_terms)
        return Cost(flops, structure.peak_bytes)

    def index(self, shape: Floats, quick: bool = False) -> ExactIndex:
        return ExactIndex(self.X, shape)

    def _require_sparse(self, density: float) -> None:
        if density > self.max_density:
            raise TooDenseError(
                f"{density:.2%} of the matrix is non-zero, above the limit of "
                f"{self.max_density:.2%}. Raise density or shorten the ranges."
            )


class ExactFactor(CholeskyFactor[ExactWeights]):
    def __init__(
        self,
        X: Floats,
        covariance: Covariance,
        structure: Structure,
        correlations: Correlations,
        cholesky: Cholesky,
        jitter: float,
    ) -> None:
        self._X, self._covariance = X, covariance
        self._order, self._correlations, self._cholesky = structure.order, correlations, cholesky
        self.log_determinant = np.log(cholesky.pivots).sum()
        self.density, self.jitter = structure.density, jitter

    def whiten(self, b: Floats) -> Floats:
        return self._cholesky.whiten(b)

    def unwhiten(self, b: Floats) -> Floats:
        return self._cholesky.unwhiten(b)

    def derivatives(self, regression: Regression, wanted: DerivativeRequest) -> Derivatives:
        probes, coef_probes = self._probes(regression)
        order, weights, shown = self._order, wanted.weights, wanted.shown
        out = Derivatives([], [], [], dense.squared_norms(coef_probes, 1))
        for traces, forms, images in covariance_derivatives(
            self._covariance,
            self._X[order],
            self._correlations,
            wanted.names,
            probes[order],
            weights[order],
            shown,
        ):
            out.traces.extend(traces)
            out.forms.extend(forms)
            stacked = np.empty((len(order), len(traces) * len(shown)))
            stacked[order] = np.hstack(list(images))
            out.images.append(self.whiten(stacked))
        for diagonal in wanted.diagonals:
            out.traces.append(float(diagonal @ dense.squared_norms(probes, 1)))
            out.forms.append(float(diagonal @ dense.squared_norms(weights, 1)))
            out.images.append(self.whiten(diagonal[:, None] * weights[:, shown]))
        return out

    def variance(self, at_points: ExactWeights) -> Floats:
        """Fastest when consecutive points are close together."""
        r = at_points.matrix
        parts = chunks(r.shape[0], rows_per_task(r.shape[1]))
        explained = spread(lambda rows: self._cholesky.inverse_norms(r[rows]), parts)
        return np.maximum(1 - np.concatenate(explained), 0)

    def _among(self, at_points: ExactWeights) -> Floats:
        across = at_points.correlations
        tree = BoxTree(across.left, across.ranges)
        among = Correlations.across(across.kernel, across.ranges, across.left, tree)
        return among.matrix().toarray()[:, np.argsort(tree.order)]

    def inverse_diagonal(self) -> Floats:
        return self._cholesky.inverse_diagonal()

    def _probes(self, regression: Regression) -> tuple[Floats, Floats]:
        """Probe vectors whose outer products sum to P, and their counterparts for the coefficients.

        The squared rows of the counterparts sum to `Derivatives.determined`. On many runs both hold
        only in expectation, over m random probes (Hutchinson's estimator). That needs only solves,
        and misplaces the mode by 1 / sqrt(m) posterior standard deviations.
        """
        n, q = regression.terms.white.shape
        if m := _n_probes(n):
            # A fixed seed keeps the estimate a function of the parameters alone.
            bits = np.random.default_rng(0).integers(0, 2, (n + q, m), np.int8)
            signs = (bits - 0.5) * (2 / m**0.5)
        else:
            signs = np.eye(n + q)
        root_precision = np.sqrt(regression.precision)[:, None]
        coef, residuals = regression.fit(signs[:n], root_precision * signs[n:])
        return self._cholesky.unwhiten(residuals), signs[n:] - root_precision * coef


def _n_probes(n_rows: int) -> int:
    """How many random vectors estimate a trace; 0 where a complete set is used."""
    if n_rows <= _EXACT_TRACES_UP_TO:
        return 0
    return int(np.clip(_NUMBERS_IN_PROBES // n_rows, _FEWEST_PROBES, _MOST_PROBES))
