"""The solver and the factor of Vecchia's approximation.

Neighbours are sites and not rows, so that the replicates at one site cannot fill a set.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._covariance import Covariance
from ..._data.sites import Pooling, Sites
from ..._numerics.statistics import SMALLEST_PIVOT
from ..._runtime.memory import require_memory
from ..._runtime.progress import Progress, silent
from ..._runtime.threads import chunks, spread
from ..._typing import Floats, Ints
from .. import dense
from ..interface import (
    FLOPS_PER_DISTANCE,
    Cost,
    DerivativeRequest,
    Derivatives,
    Factor,
    Neighbourhood,
    Solver,
    with_least_jitter,
)
from ..regression import Columns, NormalEquations, Regression
from .batch import distances_per_pair
from .kriging import LocalKriging
from .nearest import NearestTree, earlier_sets, renumber
from .root import InverseRoot
from .weights import VecchiaIndex, VecchiaWeights

_BYTES_PER_NEIGHBOUR = 12  # its number and its coefficient
_BYTES_PER_LOCAL_PAIR = 400  # the work arrays of `lockstep`, for each pair of a set's neighbours
_SITES_PER_BLOCK, _FEWEST_BLOCKS = 2**14, 8
# Beyond this arithmetic, the mean's part of a trace is estimated from so many random probes.
_FLOPS_FOR_EXACT_TRACE, _PROBES = 1e8, 48


@dataclass(frozen=True)
class Block:
    """The sets of some nearby sites. Their members are numbered by their places in `sites`."""

    sites: Ints
    sets: Ints


class VecchiaSolver(Solver[VecchiaWeights]):
    """Sites are taken in the order of the rows, which must be random.

    The neighbours depend on `neighbourhood` alone, so the likelihood is smooth in the ranges.
    """

    name = "vecchia"
    neighbourhood: Neighbourhood

    def __init__(self, X: Floats, neighbourhood: Neighbourhood, sites: Sites | None = None) -> None:
        self.X, self.neighbourhood = X, neighbourhood
        self.sites = sites or Sites.of(X)
        self.centres = X[self.sites.first] if len(self.sites.replicated) else X
        self._count = max(1, min(neighbourhood.in_fit, len(self.sites) - 1))
        self._blocks: list[Block] = []

    @property
    def blocks(self) -> list[Block]:
        """The sites' sets, in blocks of nearby sites. Each set is in one block."""
        self.prepare(silent)
        return self._blocks

    def prepare(self, progress: Progress) -> None:
        """Find the neighbours."""
        if self._blocks:
            return
        rule, n = self.neighbourhood, len(self.sites)
        self._require_memory(rule.metric, _BYTES_PER_NEIGHBOUR / 2 * n * self._count)
        points = rule.metric.coordinates(self.centres)
        sets = earlier_sets(points, np.arange(n), self._count, rule.is_exhaustive, progress)
        parts = chunks(n, min(_SITES_PER_BLOCK, n // _FEWEST_BLOCKS))
        self._blocks = spread(lambda rows: Block(renumber(sets[rows]), sets[rows]), parts)

    def factorise(
        self, covariance: Covariance, noise: Floats, reserve: float = 0.0
    ) -> "VecchiaFactor":
        self._require_memory(covariance, self.cost(covariance, 0).bytes + reserve)

        def attempt(jitter: float) -> tuple[Pooling, InverseRoot]:
            pooling = Pooling(self.sites, noise + jitter)
            if np.any(pooling.row_noise[self.sites.replicated] <= SMALLEST_PIVOT):
                raise np.linalg.LinAlgError
            return pooling, InverseRoot(covariance, self.centres, pooling.noise, self._sets)

        (pooling, root), jitter = with_least_jitter(attempt, covariance.kernel)
        return VecchiaFactor(self, covariance, pooling, root, jitter)

    def cost(self, covariance: Covariance, n_terms: int) -> Cost:
        n, m = len(self.sites), self._count
        each = flops_per_site(covariance, m) + 2 * m * n_terms
        return Cost(n * each, _BYTES_PER_NEIGHBOUR * n * (m + 1.0))

    def index(self, shape: Floats, quick: bool = False) -> VecchiaIndex:
        rule = self.neighbourhood
        count = min(rule.in_prediction, 2 * rule.in_fit) if quick else rule.in_prediction
        return VecchiaIndex(
            self.centres, self.sites, self._tree, rule.metric, min(count, len(self.sites))
        )

    def kriging(self, covariance: Covariance, noise: Floats) -> LocalKriging:
        """What predictions need of a factor. It takes no search for the fit's own neighbours."""
        return LocalKriging(
            partial(self.index, covariance.ranges), covariance, Pooling(self.sites, noise)
        )

    @property
    def density(self) -> float:
        """The share of the pairs of sites in which one is conditioned on the other."""
        n, m = len(self.sites), self._count
        return min(1.0, m * (2 * n - m - 1) / max(1, n * (n - 1)))

    def _require_memory(self, covariance: Covariance, n_bytes: float) -> None:
        require_room_for_sets(covariance, len(self.sites), self._count, n_bytes)

    @cached_property
    def _tree(self) -> NearestTree:
        rule = self.neighbourhood
        return NearestTree(rule.metric.coordinates(self.centres), rule.is_exhaustive)

    @cached_property
    def _sets(self) -> Ints:
        """All the sets. Those of nearby sites come together, so their neighbours stay in cache."""
        return np.vstack([np.append(b.sites, np.int32(-1))[b.sets] for b in self.blocks])


class VecchiaFactor(LocalKriging, Factor[VecchiaWeights]):
    """Whitened rows are the sites' contrasts, and then the replicates' deviations.

    The points' weights do all the kriging, so the factor's weights for columns v are v itself.
    """

    def __init__(
        self,
        solver: VecchiaSolver,
        covariance: Covariance,
        pooling: Pooling,
        root: InverseRoot,
        jitter: float,
    ) -> None:
        super().__init__(partial(solver.index, covariance.ranges), covariance, pooling)
        self._root = root
        self.log_determinant = np.log(root.variances).sum() + pooling.log_determinant
        self.density, self.jitter = solver.density, jitter

    def whiten(self, b: Floats) -> Floats:
        means = self._pooling.means(b)
        white = self._root.multiply(means)
        if not len(self._pooling.sites.replicated):
            return white
        return np.vstack([white, self._pooling.deviations(b, means)])

    def weights(self, columns: Columns) -> Floats:
        return columns.plain

    def derivatives(self, regression: Regression, wanted: DerivativeRequest) -> Derivatives:
        pooling, n_sites = self._pooling, len(self._pooling.sites)
        terms = regression.terms.plain
        probes = dense.matmul(terms, trace_mixing(regression, len(terms)))
        diagonals = np.reshape([pooling.noise_slopes(v) for v in wanted.diagonals], (-1, n_sites))
        traces, forms, images = self._root.derivatives(
            wanted.names,
            diagonals.T.copy(),
            pooling.means(probes),
            pooling.means(wanted.weights),
            wanted.shown,
        )
        images = np.pad(images, ((0, len(pooling.sites.replicated)), (0, 0), (0, 0)))
        out = Derivatives(
            list(traces), list(forms), list(images.swapaxes(0, 1)), regression.determined
        )
        if len(pooling.sites.replicated):
            self._add_replicates(out, wanted)
        return out

    def krige(
        self, at_points: VecchiaWeights, columns: Sequence[Columns]
    ) -> tuple[list[Floats], Floats]:
        return [at_points.krige(self._pooling.means(v.plain)) for v in columns], at_points.variance

    def for_prediction(self) -> LocalKriging:
        return LocalKriging(self._index, self._covariance, self._pooling)

    def _add_replicates(self, out: Derivatives, wanted: DerivativeRequest) -> None:
        """Correct the derivatives in the noise, which `out` has for the sites' means alone.

        A change in the noise acts on each replicate.
        """
        pooling, shown = self._pooling, wanted.shown
        sites, n = pooling.sites, len(pooling.sites)
        on_sites = self._root.multiply_transposed(wanted.white[:n])
        on_rows = pooling.proportions[:, None] * on_sites[sites.of_rows]
        on_rows[sites.replicated] += wanted.white[n:] / np.sqrt(
            pooling.row_noise[sites.replicated, None]
        )
        for k, slopes in enumerate(wanted.diagonals, start=len(out.traces) - len(wanted.diagonals)):
            pooled = pooling.noise_slopes(slopes)
            out.traces[k] += pooling.log_determinant_slope(slopes)
            out.forms[k] += float(slopes @ dense.squared_norms(on_rows, 1))
            out.forms[k] -= float(pooled @ dense.squared_norms(on_sites, 1))
            out.images[k] += self.whiten(slopes[:, None] * on_rows[:, shown])
            out.images[k][:n] -= self._root.multiply(
                np.ascontiguousarray(pooled[:, None] * on_sites[:, shown])
            )


def require_room_for_sets(covariance: Covariance, n_sites: int, count: int, besides: float) -> None:
    """Raise unless the work arrays for `count` neighbours fit, with some bytes `besides`."""
    width = distances_per_pair(covariance.kernel, len(covariance.ranges))
    require_memory(
        besides + _BYTES_PER_LOCAL_PAIR * width * count**2,
        f"Conditioning {n_sites:,} rows on {count:,} neighbours each",
        "Lower n_neighbors.",
    )


def flops_per_site(covariance: Covariance, n_neighbours: int) -> float:
    """The arithmetic in conditioning one site on its neighbours."""
    distances = distances_per_pair(covariance.kernel, len(covariance.ranges)) * n_neighbours**2 / 2
    return n_neighbours**3 / 3 + FLOPS_PER_DISTANCE * distances


def trace_mixing(equations: NormalEquations, n_rows: int) -> Floats:
    """A matrix M with M M' = A^-1, so that the probes F M give the mean's part of a trace.

    For a large mean, random combinations of its terms stand in for them all. That blurs only
    the mean's own part of the gradient, which is small beside the rows'.
    """
    root = equations.inverse_root
    if len(root) <= 2 * _PROBES or n_rows * len(root) ** 2 <= _FLOPS_FOR_EXACT_TRACE:
        return root
    # A fixed seed keeps the estimate a function of the parameters alone.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(root), _PROBES))
    return root @ signs / np.sqrt(_PROBES)
