"""Krige from the values and slopes of nearby runs.

With its slopes a run is many observations, so a factor for each point's own neighbours would be
costly. The runs are therefore divided into small cells, the leaves. A point takes the neighbours of
its nearest run's leaf, and all the points of a leaf share one factor.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.spatial import KDTree

from ..._covariance import Covariance
from ..._numerics.partition import halved
from ..._runtime.threads import chunks, spread
from ..._typing import Floats, Ints
from .. import dense
from ..interface import KrigingIndex, with_least_jitter
from ..vecchia.kriging import LocalPredictive, with_mean_refitted
from .matrix import NUMBERS_PER_STRIP, FunctionalMatrix, Functionals, correlations

# A neighbourhood has so many observations for each neighbour that is asked for. With the usual
# number of neighbours, it then holds the whole of any table that an exact solver would take.
_OBSERVATIONS_EACH = 17
_LEAVES_IN_A_NEIGHBOURHOOD = 4  # a neighbourhood has so many times the runs of the largest leaf


def nearest_to_any(tree: KDTree, points: Floats, count: int) -> Ints:
    """The tree's nearest to each point, then the second nearest to each, and so on, once each."""
    ranked = tree.query(points, range(1, min(count, tree.n) + 1))[1].T.ravel()
    return ranked[np.sort(np.unique(ranked, return_index=True)[1])]


class LocalIndex(KrigingIndex["LocalWeights"]):
    """Only the runs whose values are the rows `members` may serve as neighbours."""

    def __init__(self, runs: Functionals, members: Ints, metric: Covariance, count: int) -> None:
        self.runs, self._members, self._metric = runs, members, metric
        self._points = metric.coordinates(runs.X[members])
        self._size = max(2, _OBSERVATIONS_EACH * count * len(runs.values) // len(runs))
        most = max(1, self._size // _LEAVES_IN_A_NEIGHBOURHOOD)
        self._leaves = halved(self._points, len(members) if len(members) <= self._size else most)
        self._tree = KDTree(self._points)

    def __call__(self, points: Floats, covariance: Covariance, noise: Floats) -> "LocalWeights":
        return LocalWeights(self, points, covariance, noise)

    @property
    def joint_bytes(self) -> float:
        return 100.0 * self._size * len(self.runs) / len(self.runs.values)

    def typical_count(self, covariance: Covariance) -> float:
        return self._size * len(self.runs) / len(self.runs.values)

    def of_points(self, points: Floats) -> Iterator[tuple[Ints, Ints]]:
        """For each leaf with any of the points, yield their positions and its neighbours' rows."""
        return self._by_leaf(self._leaves[self._tree.query(self._metric.coordinates(points))[1]])

    def of_values(self, rows: Ints) -> Iterator[tuple[Ints, Ints]]:
        """As `of_points`, for some of the members. Each is among its own leaf's neighbours."""
        return self._by_leaf(self._leaves[np.searchsorted(self._members, rows)])

    def _by_leaf(self, labels: Ints) -> Iterator[tuple[Ints, Ints]]:
        for label in np.unique(labels):
            own = np.flatnonzero(self._leaves == label)
            others = nearest_to_any(self._tree, self._points[own], self._size)
            chosen = np.append(own, others[~np.isin(others, own)])[: max(self._size, len(own))]
            yield np.flatnonzero(labels == label), self.runs.with_slopes(self._members[chosen])


class LocalWeights:
    """The kriging coefficients of each point on its leaf's neighbours, and the variance left."""

    def __init__(
        self, index: LocalIndex, points: Floats, covariance: Covariance, noise: Floats
    ) -> None:
        self._runs, self._covariance, self._noise = index.runs, covariance, noise
        self._points, self._leaves = covariance.coordinates(points), list(index.of_points(points))
        self._order = np.argsort(np.concatenate([own for own, _ in self._leaves]))
        coefficients, variances = zip(*spread(self._krige, self._leaves), strict=True)
        self.matrix, self.variance = self._joined(coefficients), np.hstack(variances)[self._order]

    @property
    def slopes(self) -> list[csr_array]:
        each = [coefficients for coefficients, _ in self._derivatives]
        return [self._joined(along) for along in zip(*each, strict=True)]

    @property
    def variance_slopes(self) -> Floats:
        return np.hstack([variances for _, variances in self._derivatives])[:, self._order]

    def times(self, weights: Floats) -> Floats:
        return self.matrix @ weights

    def covariance(self) -> Floats:
        """The upper triangle of the covariance of the kriging errors, under the exact model."""
        prior = correlations(self._covariance.kernel, self._points, self._points)
        out = self._across_leaves(prior) if len(self._leaves) > 1 else prior.copy()
        for own, rows in self._leaves:  # a shared factor gives these with far less rounding
            white = self._whitened((own, rows))[1]
            out[np.ix_(own, own)] = prior[np.ix_(own, own)] - white.T @ white
        np.fill_diagonal(out, self.variance)
        return np.triu(out)

    def _across_leaves(self, prior: Floats) -> Floats:
        used = np.unique(self.matrix.indices)
        on_used, every = self.matrix[:, used], FunctionalMatrix(self._runs[used], self._covariance)
        noise = ((on_used * self._noise[used]) @ on_used.T).toarray()
        parts = chunks(len(prior), NUMBERS_PER_STRIP // len(used))
        with_points = np.hstack(
            [on_used @ every.with_values_at(self._points[own]).T for own in parts]
        )
        return prior - with_points - with_points.T + every.quadratic_form(on_used) + noise

    def _whitened(self, leaf: tuple[Ints, Ints]) -> tuple[Floats, Floats]:
        """The leaf's factor U, and U^-T times its neighbours' covariances with its points."""
        matrix, root = _factor(self._runs, leaf[1], self._covariance, self._noise)
        white = np.ascontiguousarray(matrix.with_values_at(self._points[leaf[0]]).T)
        dense.solve(root, white, transpose=True)
        return root, white

    def _krige(self, leaf: tuple[Ints, Ints]) -> tuple[Floats, Floats]:
        root, solved = self._whitened(leaf)
        variances = np.maximum(1 - dense.squared_norms(solved, 0), 0)
        dense.solve(root, solved, transpose=False)
        return solved.T, variances

    @cached_property
    def _derivatives(self) -> list[tuple[Floats, Floats]]:
        """Each leaf's gradients of the coefficients (input, point, neighbour) and the variances."""

        def of_leaf(leaf: tuple[Ints, Ints]) -> tuple[Floats, Floats]:
            matrix, root = _factor(self._runs, leaf[1], self._covariance, self._noise)
            slopes = matrix.with_slopes_at(self._points[leaf[0]])
            solved = dense.cho_solve(root, slopes.reshape(-1, len(root)).T).T.reshape(slopes.shape)
            return solved, -2 * np.vecdot(slopes, self.matrix[leaf[0]][:, leaf[1]].toarray())

        return spread(of_leaf, self._leaves)

    def _joined(self, each: Sequence[Floats]) -> csr_array:
        """Join the leaves' matrices (point, neighbour) into one sparse matrix (point, run)."""
        parts = []
        for values, (own, rows) in zip(each, self._leaves, strict=True):
            pattern = np.tile(rows, len(own)), len(rows) * np.arange(len(own) + 1)
            parts.append(csr_array((values.ravel(), *pattern), (len(own), len(self._runs))))
        return csr_array(vstack(parts, format="csr"))[self._order]


@dataclass(frozen=True, eq=False)
class LocalFunctionals(LocalPredictive[LocalWeights]):
    """Predictive variances and leave-one-out errors, with no factor of all the runs."""

    index: LocalIndex
    _covariance: Covariance
    _noise: Floats

    def leave_out(
        self, residuals: Floats, leverages: Floats, runs: Ints, blocks: Ints | None
    ) -> tuple[Floats, Floats]:
        """Predict each of the `runs`, which must be values, from the rest of its leaf's neighbours.

        A value's slopes are always left out with it, so `blocks` is not read.
        """
        t, every = residuals.shape[1], self.index.runs
        errors, variances = np.empty((len(runs), t + leverages.shape[1])), np.empty(len(runs))

        def of_leaf(leaf: tuple[Ints, Ints]) -> None:
            own, rows = leaf
            root = _factor(every, rows, self._covariance, self._noise)[1]
            columns = (
                np.hstack([residuals[rows], leverages[rows]]) if leverages.size else residuals[rows]
            )
            columns, leaving = np.ascontiguousarray(columns), np.isin(every.owners[rows], runs[own])
            units = (np.arange(len(rows))[:, None] == np.flatnonzero(leaving)).astype(float)
            for white in (units, columns):
                dense.solve(root, white, transpose=True)
            for place in own:
                inverse = np.linalg.pinv(units[:, every.owners[rows[leaving]] == runs[place]], 0)[0]
                errors[place], variances[place] = inverse @ columns, inverse @ inverse

        spread(of_leaf, self.index.of_values(runs))
        return with_mean_refitted(errors, variances, t)


def _factor(
    runs: Functionals, rows: Ints, covariance: Covariance, noise: Floats
) -> tuple[FunctionalMatrix, Floats]:
    matrix = FunctionalMatrix(runs[rows], covariance)
    return matrix, with_least_jitter(
        lambda more: matrix.root(noise[rows] + more), covariance.kernel
    )[0]
