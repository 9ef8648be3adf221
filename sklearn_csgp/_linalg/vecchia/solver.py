"""The solver and its factor. Neighbours are sites, so replicates cannot crowd a set."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._utils.memory import require_memory
from ..._utils.threads import chunks
from ..._utils.typing import Floats, Ints
from ...kernels import Kernel
from .. import dense
from ..interface import (
    FLOPS_PER_DISTANCE,
    SMALLEST_PIVOT,
    Cost,
    Derivatives,
    Factor,
    Neighbourhood,
    Slopes,
    Solver,
    with_least_jitter,
)
from ..regression import Columns, Regression
from ..sites import Pooling, Sites
from .block import distances_per_pair
from .links import VecchiaLinker, VecchiaLinks
from .nearest import NearestTree
from .root import InverseRoot

_BYTES_PER_NEIGHBOUR = 12  # its number and its coefficient
_BYTES_PER_LOCAL_PAIR = 400  # a block's work arrays, for all its lanes
_SITES_PER_CHUNK = 2**14
_FLOPS_FOR_EXACT_TRACE, _PROBES = 5e8, 48


class VecchiaSolver(Solver[VecchiaLinks]):
    """Sites are taken in the order of the rows, which must be random.

    The neighbours depend on `neighbourhood` alone, so the likelihood is smooth in the ranges.
    """

    name = "vecchia"
    neighbourhood: Neighbourhood

    def __init__(self, kernel: Kernel, X: Floats, neighbourhood: Neighbourhood) -> None:
        self.kernel, self.X, self.neighbourhood = kernel, X, neighbourhood
        self.sites = Sites(X)
        self._count = max(1, min(neighbourhood.in_fit, len(self.sites) - 1))

    @property
    def gradient_noise(self) -> float:
        return 0.0

    def factorise(self, ranges: Floats, noise: Floats, reserve: float = 0.0) -> "VecchiaFactor":
        width = distances_per_pair(self.kernel, len(ranges))
        require_memory(
            self.cost(ranges, 0).bytes + _BYTES_PER_LOCAL_PAIR * width * self._count**2 + reserve,
            f"Conditioning {len(self.sites):,} rows on {self._count:,} neighbours each",
            "Lower n_neighbors.",
        )
        points = self.X[self.sites.first] / ranges

        def attempt(jitter: float) -> tuple[Pooling, InverseRoot]:
            pooling = Pooling(self.sites, noise + jitter)
            if np.any(pooling.row_noise[self.sites.replicated] <= SMALLEST_PIVOT):
                raise np.linalg.LinAlgError
            return pooling, InverseRoot(self.kernel, points, pooling.noise, self._sets)

        (pooling, root), jitter = with_least_jitter(attempt, self.kernel)
        return VecchiaFactor(self, ranges, pooling, root, jitter)

    def cost(self, ranges: Floats, n_terms: int) -> Cost:
        n, m = len(self.sites), self._count
        distances = distances_per_pair(self.kernel, len(ranges)) * m * m / 2
        each = m**3 / 3 + FLOPS_PER_DISTANCE * distances + 2 * m * n_terms
        return Cost(n * each, _BYTES_PER_NEIGHBOUR * n * (m + 1.0))

    def linker(self, shape: Floats, quick: bool = False) -> VecchiaLinker:
        rule = self.neighbourhood
        count = min(rule.in_prediction, 2 * rule.in_fit) if quick else rule.in_prediction
        return VecchiaLinker(self.kernel, self.X, self.sites, rule.metric, count)

    @property
    def density(self) -> float:
        """The share of the pairs of sites in which one is conditioned on the other."""
        n, m = len(self.sites), self._count
        return min(1.0, m * (2 * n - m - 1) / max(1, n * (n - 1)))

    @cached_property
    def _sets(self) -> Ints:
        tree = NearestTree(self.X[self.sites.first] / self.neighbourhood.metric)
        return tree.earlier(np.arange(len(self.sites)), self._count)


class VecchiaFactor(Factor[VecchiaLinks]):
    """Whitened rows are the sites' contrasts, and then the replicates' deviations.

    Links hold kriging coefficients, so the weights for columns v are v itself.
    """

    def __init__(
        self,
        solver: VecchiaSolver,
        ranges: Floats,
        pooling: Pooling,
        root: InverseRoot,
        jitter: float,
    ) -> None:
        self._solver, self._ranges, self._pooling, self._root = solver, ranges, pooling, root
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

    def derivatives(self, regression: Regression, wanted: Slopes) -> Derivatives:
        pooling, n_sites = self._pooling, len(self._pooling.sites)
        probes, white_probes = _trace_columns(regression)
        diagonals = np.reshape([pooling.noise_slopes(v) for v in wanted.diagonals], (-1, n_sites))
        traces, forms, images = self._root.derivatives(
            wanted.ranges,
            diagonals.T.copy(),
            pooling.means(probes),
            white_probes[:n_sites],
            pooling.means(wanted.weights),
            wanted.shown,
        )
        images = np.pad(images, ((0, len(pooling.sites.replicated)), (0, 0), (0, 0)))
        determined = 1 - regression.precision * dense.squared_norms(regression.inverse_root, 1)
        out = Derivatives(list(traces), list(forms), list(images.swapaxes(0, 1)), determined)
        if len(pooling.sites.replicated):
            self._add_replicates(out, wanted)
        return out

    def variance(self, links: VecchiaLinks) -> Floats:
        return links.variance

    def covariance(self, links: VecchiaLinks) -> Floats:
        return links.covariance()

    def krige(self, links: VecchiaLinks, columns: Sequence[Columns]) -> tuple[list[Floats], Floats]:
        return [links.matrix @ v.plain for v in columns], links.variance

    def leave_one_out(self, weights: Sequence[Floats]) -> tuple[list[Floats], Floats]:
        """As prediction would: from the nearest other sites, and the row's own replicates."""
        pooling, at = self._pooling, self._pooling.sites.of_rows
        means = [pooling.means(v) for v in weights]
        kriged, unexplained = self._from_other_sites(means)
        # The precision of the site's other rows, and what is unexplained once they are seen.
        others = (1 - pooling.shares) / pooling.noise[at] * (pooling.sites.counts[at] > 1)
        kept = 1 / (1 + unexplained[at] * others)
        precision = 1 / np.maximum(unexplained[at] * kept + pooling.row_noise, SMALLEST_PIVOT)
        out: list[Floats] = []
        for values, mean, afar in zip(weights, means, kriged, strict=True):
            error = kept[:, None] * (values - afar[at])
            error += (kept * unexplained[at] / pooling.noise[at])[:, None] * (values - mean[at])
            out.append(precision[:, None] * error)
        return out, precision

    def _from_other_sites(self, means: list[Floats]) -> tuple[list[Floats], Floats]:
        """Each matrix of `means` kriged to every site from the others, and the variance left."""
        linker, n = self._solver.linker(self._ranges), len(self._pooling.sites)
        kriged: list[Floats] = [np.empty(mean.shape) for mean in means]
        variance = np.empty(n)
        if n == 1:
            return [np.zeros(mean.shape) for mean in means], np.ones(1)
        for rows in chunks(n, _SITES_PER_CHUNK):
            links = linker.from_others(
                np.arange(rows.start, rows.stop), self._ranges, self._pooling
            )
            variance[rows] = links.variance
            for out, mean in zip(kriged, means, strict=True):
                out[rows] = links.on_sites @ mean
        return kriged, variance

    def _add_replicates(self, out: Derivatives, wanted: Slopes) -> None:
        """A change in the noise acts on each row, where `out` has it act on the sites' means."""
        pooling, shown = self._pooling, wanted.shown
        sites, n = pooling.sites, len(pooling.sites)
        on_sites = self._root.multiply_transposed(wanted.white[:n])
        on_rows = pooling.shares[:, None] * on_sites[sites.of_rows]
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


def _trace_columns(regression: Regression) -> tuple[Floats, Floats]:
    """Columns T with T T' = F A^-1 F', and their whitened form.

    For a large mean, random combinations of its terms stand in for them all. That blurs only
    the mean's own part of the gradient, which is small beside the rows'.
    """
    terms, root = regression.terms, regression.inverse_root
    if len(root) <= 2 * _PROBES or len(terms.plain) * len(root) ** 2 <= _FLOPS_FOR_EXACT_TRACE:
        probes = root
    else:  # a fixed seed keeps the estimate a function of the parameters alone
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(root), _PROBES))
        probes = root @ signs / np.sqrt(_PROBES)
    return dense.matmul(terms.plain, probes), dense.matmul(terms.white, probes)
