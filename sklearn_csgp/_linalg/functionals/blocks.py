"""Vecchia's approximation for values and slopes, in blocks (Stein, Chi and Welty 2004).

A few nearby runs, with their slopes, are conditioned together on the nearest earlier runs with
their slopes. So slopes never take the place of a run in a conditioning set, and the work goes to
large matrix products.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._covariance import Covariance
from ..._numerics.partition import halved
from ..._runtime.memory import FLOAT_BYTES, require_memory
from ..._runtime.threads import spread
from ..._typing import Floats, Ints
from .. import dense
from ..interface import (
    Cost,
    DerivativeRequest,
    Derivatives,
    Factor,
    Neighbourhood,
    Solver,
    with_least_jitter,
)
from ..regression import Columns, Regression
from ..vecchia.kriging import LocalPredictive
from ..vecchia.solver import trace_mixing
from .local import LocalFunctionals, LocalIndex, LocalWeights, nearest_to_any
from .matrix import FunctionalMatrix, Functionals, flops_of_matrix

# A block is conditioned on at most so many observations for each neighbour that is asked for.
# Runs with many slopes therefore get fewer neighbours.
_OBSERVATIONS_EACH = 12
_MATRICES = 48  # the memory of all the threads, in matrices of the size of the largest block


@dataclass(frozen=True)
class Block:
    """`rows` lists the observations that it is conditioned on, and then `size` of its own."""

    rows: Ints
    size: int

    @property
    def own(self) -> Ints:
        return self.rows[-self.size :]


class BlockSolver(Solver[LocalWeights]):
    """Runs are taken in their order, which must be random.

    With `n_terms`, the likelihood is a sample of that many of its terms. Prediction still uses
    all the runs.
    """

    name = "vecchia"
    neighbourhood: Neighbourhood

    def __init__(
        self, runs: Functionals, neighbourhood: Neighbourhood, n_terms: int | None = None
    ) -> None:
        self.runs, self.X, self.neighbourhood = runs, runs.X, neighbourhood
        self.rows, share = np.arange(len(runs)), _OBSERVATIONS_EACH * len(runs.values) / len(runs)
        self._n_given = max(1, int(neighbourhood.in_fit * min(1, share)))
        self._n_own = max(1, self._n_given // 2)
        if n_terms is not None and n_terms < len(runs):
            self.blocks = _sample(self.blocks, n_terms)
            self.counted = np.concatenate([block.own for block in self.blocks])

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks, in stages that each double the runs, so that early ones tie distant runs."""
        runs, values = self.runs, self.runs.values
        points = self.neighbourhood.metric.coordinates(runs.X[values])
        done = min(len(values), self._n_given + self._n_own)
        first = runs.with_slopes(values[:done])
        out, is_given = [Block(first, len(first))], np.arange(len(values)) < done
        while done < len(values):
            stage, tree = np.arange(done, min(2 * done, len(values))), KDTree(points[: 2 * done])
            labels = halved(points[stage], self._n_own)
            by_label = stage[np.argsort(labels, kind="stable")]
            for own in np.split(by_label, np.cumsum(np.bincount(labels))[:-1]):
                near = nearest_to_any(tree, points[own], 2 * self._n_given + len(own))
                given = values[near[is_given[near]][: self._n_given]]
                rows = runs.with_slopes(values[own])
                out.append(Block(np.append(runs.with_slopes(given), rows), len(rows)))
                is_given[own] = True
            done += len(stage)
        return out

    def factorise(
        self, covariance: Covariance, noise: Floats, reserve: float = 0.0
    ) -> "BlockFactor":
        largest = max(len(block.rows) for block in self.blocks)
        require_memory(
            self.cost(covariance, 0).bytes + _MATRICES * FLOAT_BYTES * largest**2 + reserve,
            f"Conditioning {len(self.X):,} values and slopes in blocks of {largest:,}",
            "Lower n_neighbors.",
        )
        return BlockFactor(self, covariance, noise)

    def cost(self, covariance: Covariance, n_terms: int) -> Cost:
        sizes, own = np.transpose([(len(block.rows), block.size) for block in self.blocks])
        flops = sum(map(flops_of_matrix, sizes.tolist())) + (sizes + 2 * n_terms) * sizes @ own
        return Cost(float(flops), FLOAT_BYTES * float(sizes @ own))

    def index(self, shape: Floats, quick: bool = False) -> LocalIndex:
        rule = self.neighbourhood
        count = min(rule.in_prediction, rule.in_fit) if quick else rule.in_prediction
        return LocalIndex(self.runs, self.runs.values, rule.metric, count)

    def kriging(self, covariance: Covariance, noise: Floats) -> LocalFunctionals:
        """What predictions need of a factor."""
        return LocalFunctionals(self.index(covariance.ranges), covariance, noise)


class BlockFactor(LocalPredictive[LocalWeights], Factor[LocalWeights]):
    """A block's matrix is U' U. The last columns of the inverse of U whiten its own rows."""

    def __init__(self, solver: BlockSolver, covariance: Covariance, noise: Floats) -> None:
        self._solver, self._covariance = solver, covariance

        def attempt(jitter: float) -> list[Floats]:
            self._noise = noise + jitter
            return spread(lambda block: _last_columns(self._root(block)[1], block), solver.blocks)

        self._contrasts, self.jitter = with_least_jitter(attempt, covariance.kernel)
        pivots = (np.diagonal(own[-own.shape[1] :]) for own in self._contrasts)
        self.log_determinant = -2 * sum(np.log(own).sum() for own in pivots)
        self.density = min(1.0, 2 * sum(own.size for own in self._contrasts) / len(noise) ** 2)
        counted = np.arange(len(noise))[solver.counted]
        self._places = np.zeros(len(noise), int)
        self._places[counted], self._n_counted = np.arange(len(counted)), len(counted)

    def whiten(self, b: Floats) -> Floats:
        out = np.empty((self._n_counted, b.shape[1]))

        def fill(k: int) -> None:
            block = self._solver.blocks[k]
            out[self._places[block.own]] = self._contrasts[k].T @ b[block.rows]

        spread(fill, range(len(self._contrasts)))
        return out

    def weights(self, columns: Columns) -> Floats:
        return columns.plain

    def derivatives(self, regression: Regression, wanted: DerivativeRequest) -> Derivatives:
        terms = regression.terms.plain
        probes = dense.matmul(terms, trace_mixing(regression, len(terms)))
        found = spread(lambda block: self._of_block(block, probes, wanted), self._solver.blocks)
        traces, forms = np.sum([sums for sums, _ in found], axis=0).tolist()
        images = np.empty((self._n_counted, found[0][1].shape[1]))
        for block, (_, own) in zip(self._solver.blocks, found, strict=True):
            images[self._places[block.own]] = own
        return Derivatives(traces, forms, [images] if images.size else [], regression.determined)

    def krige(
        self, at_points: LocalWeights, columns: Sequence[Columns]
    ) -> tuple[list[Floats], Floats]:
        return [at_points.times(own.plain) for own in columns], at_points.variance

    def for_prediction(self) -> LocalFunctionals:
        return self._solver.kriging(self._covariance, self._noise)

    def leave_out(
        self, residuals: Floats, leverages: Floats, runs: Ints, blocks: Ints | None
    ) -> tuple[Floats, Floats]:
        return self.for_prediction().leave_out(residuals, leverages, runs, blocks)

    def _root(self, block: Block) -> tuple[FunctionalMatrix, Floats]:
        matrix = FunctionalMatrix(self._solver.runs[block.rows], self._covariance)
        return matrix, matrix.root(self._noise[block.rows])

    def _of_block(
        self, block: Block, probes: Floats, wanted: DerivativeRequest
    ) -> tuple[Floats, Floats]:
        """Return one block's traces and forms, and the images of its own rows.

        For columns v, split the block's G^-1 v into a, from its own whitened rows, and b, from the
        given ones. A derivative D then lowers the squares of the own whitened rows by a' D (a + 2
        b). The images give the conditional's own information, as in `vecchia.root`.
        """
        matrix, root = self._root(block)
        k, n_given = probes.shape[1], len(block.rows) - block.size
        contrasts = _last_columns(root, block)
        b = np.hstack([probes[block.rows], wanted.weights[block.rows]])
        dense.solve(root, b, transpose=True)
        a = contrasts @ b[n_given:]
        b[n_given:] = 0
        dense.solve(root, b, transpose=False)
        halves = [a[:, own] @ (a / 2 + b)[:, own].T for own in (slice(k), slice(k, None))]
        both = [contrasts @ contrasts.T - halves[0] - halves[0].T, halves[1] + halves[1].T]
        vectors = (a + np.sqrt(2) * b)[:, k + wanted.shown]
        diagonals = [own[block.rows] for own in wanted.diagonals]
        sums, images = matrix.derivatives(wanted.names, diagonals, np.array(both), vectors)
        return sums, contrasts.T @ images.reshape(len(images), images[0].size)


def _last_columns(root: Floats, block: Block) -> Floats:
    dense.solve(root, out := np.eye(len(root), block.size, block.size - len(root)), transpose=False)
    return out


def _sample(blocks: list[Block], n_terms: int) -> list[Block]:
    """Evenly spaced blocks, with `n_terms` rows of their own in all. The last is cut short."""
    sizes, count = np.array([block.size for block in blocks]), 1
    while sizes[chosen := np.linspace(0, len(blocks) - 1, count).astype(int)].sum() < n_terms:
        count += 1
    out = []
    for block in (blocks[k] for k in chosen):
        if (size := min(block.size, n_terms)) > 0:
            out.append(Block(block.rows[: len(block.rows) - block.size + size], size))
        n_terms -= size
    return out
