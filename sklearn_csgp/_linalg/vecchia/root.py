"""The sparse triangle W whose W' W approximates the inverse of the sites' matrix.

Row i of W is the contrast of site i with its neighbours, over its standard deviation.
"""

import numpy as np

from ..._covariance import Covariance
from ..._numerics.statistics import SMALLEST_PIVOT
from ..._runtime.compilation import compiled, compiled_part
from ..._runtime.lanes import LANES, everywhere, load_at, store_at
from ..._runtime.threads import chunks, spread
from ..._typing import Floats, Ints
from ..interface import not_positive_definite
from . import loops
from .batch import Batch, Chunks
from .lockstep import aligned

_PRODUCTS_PER_TASK = 2**23
_NARROW = 4 * LANES  # the columns in a strip; fewer than these take about as long
_WIDE = 4 * _NARROW  # columns; from here on, the rows that nearby sets share overflow the cache
_USES_TO_COPY = 4  # copying a strip pays if the sets use each of its rows so often, on average


def weigh_rows(weights: Floats, sets: Ints, b: Floats, scales: Floats | None = None) -> Floats:
    """For each set, the weighted sum of its rows of b, times any scale."""
    out, b = np.empty((len(sets), b.shape[1])), np.ascontiguousarray(b)
    factors = np.ones(len(sets)) if scales is None else scales
    if b.shape[1] >= _WIDE and sets.size >= _USES_TO_COPY * len(b):
        starts = np.minimum(np.arange(0, b.shape[1], _NARROW), b.shape[1] - _NARROW)
        parts = chunks(len(starts), _PRODUCTS_PER_TASK // (_NARROW * sets.size))
        spread(lambda some: _multiply_strips(weights, factors, sets, b, starts[some], out), parts)
        return out
    parts = chunks(len(out), _PRODUCTS_PER_TASK // (max(_NARROW, b.shape[1]) * sets.shape[1]))
    spread(lambda rows: _multiply(weights[rows], factors[rows], sets[rows], b, out[rows]), parts)
    return out


class InverseRoot:
    """W, with a row for each of the `sets`. Their members are rows of X."""

    def __init__(self, covariance: Covariance, X: Floats, noise: Floats, sets: Ints) -> None:
        self._covariance, self._X, self._sets = covariance, X, sets
        self._batch = Batch(covariance.kernel, covariance.coordinates(X), noise, sets)
        found = self._batch.contrasts()
        if not np.minimum(found.variances, found.least_pivots).min() > SMALLEST_PIVOT:
            raise not_positive_definite(covariance.kernel)
        self._contrasts, self.variances = found.weights, found.variances

    def multiply(self, b: Floats) -> Floats:
        """W b."""
        return weigh_rows(self._contrasts, self._sets, b, 1 / np.sqrt(self.variances))

    def multiply_transposed(self, b: Floats) -> Floats:
        """W' b."""
        scaled = np.ascontiguousarray(b / np.sqrt(self.variances)[:, None])
        return _multiply_transposed(self._contrasts, self._sets, scaled, len(self._batch.points))

    def derivatives(
        self,
        names: tuple[str, ...],
        diagonals: Floats,
        probes: Floats,
        residuals: Floats,
        shown: Ints,
    ) -> tuple[Floats, Floats, Floats]:
        """Traces, forms and images (site, parameter, output), as `Derivatives` defines them.

        The parameters are the covariance's `names`, and one for each column of `diagonals`.
        The probes T have T T' = F A^-1 F'. For residuals r, e = W r and a change dW:

            trace = d log|G| + 2 <W T, dW T>,  form = -2 <e, dW r>

        The images give each site's own information, from the changes in its conditional mean
        and variance. That of the covariance (W' W)^-1 would overstate the curvature, since it
        lacks the close correlations that the neighbours have among themselves.
        """
        residuals, probes = np.ascontiguousarray(residuals), np.ascontiguousarray(probes)
        white, white_probes = self.multiply(residuals), self.multiply(probes)
        covariance, n_ranges = self._covariance, self._X.shape[1] * ("ranges" in names)
        tangents, of_shape = covariance.tangents(self._X, names), covariance.shape_slopes(names)
        if tangents is not None:
            moves = (np.ascontiguousarray(tangents.speeds), tangents.axes, tangents.directions)
        n_own = sum(map(len, covariance.values(names).values()))
        images = np.empty((len(white), n_own + diagonals.shape[1], len(shown)))

        def accumulate(share: Chunks) -> Floats:
            sums = np.zeros((3, images.shape[1]))
            for rows, sets in share:
                own = (white_probes[rows], white[rows])
                vectors = _vectors(sets.members, probes, residuals, *own, shown)
                shapes = self._batch.shape_slopes(sets.members, of_shape)
                found = loops.changes(sets, n_ranges, shapes, diagonals, vectors)
                if tangents is not None:
                    of_ranges, rest = np.split(found, [n_ranges], axis=2)
                    found = np.dstack([of_ranges, loops.movements(sets, *moves, vectors), rest])
                sums += found[:, :3].sum(axis=0)
                in_variance = found[:, 0, :, None] * white[rows][:, None, shown]
                in_mean = -found[:, 3:].swapaxes(1, 2) - in_variance / 2
                images[rows] = np.sqrt(2) * in_mean + in_variance
            return sums

        of_variances, of_probes, of_residuals = np.sum(
            self._batch.spread(accumulate, with_rates=n_ranges > 0), axis=0
        )
        return of_variances + 2 * of_probes, -2 * of_residuals, images


@compiled
def _vectors(
    sets: Ints, probes: Floats, residuals: Floats, white_probes: Floats, white: Floats, shown: Ints
) -> Floats:
    """The vectors (set, vector, member) whose contrasts `loops.changes` differentiates.

    The first is the members' probes, weighted by the set's own row of whitened probes. The second
    is the same for the residuals. The rest are the residuals of the outputs that are `shown`.
    """
    out = np.zeros((len(sets), 2 + len(shown), sets.shape[1]))
    for i in range(len(sets)):
        for a in range(sets.shape[1]):
            if sets[i, a] >= 0:
                j, of_probes, of_residuals = np.uint32(sets[i, a]), 0.0, 0.0
                for c in range(probes.shape[1]):
                    of_probes += white_probes[i, c] * probes[j, c]
                for c in range(residuals.shape[1]):
                    of_residuals += white[i, c] * residuals[j, c]
                out[i, 0, a], out[i, 1, a] = of_probes, of_residuals
                for c in range(len(shown)):
                    out[i, 2 + c, a] = residuals[j, shown[c]]
    return out


@compiled
def _multiply(entries: Floats, scales: Floats, sets: Ints, b: Floats, out: Floats) -> None:
    """The loop of `weigh_rows`. A missing neighbour's entry is 0, so any row serves for it."""
    width, size = b.shape[1], sets.shape[1]
    source, target, step = b.reshape(b.size), out.reshape(out.size), _NARROW
    for i in range(len(sets) if width < step else 0):
        for c in range(width):
            total = 0.0
            for a in range(size):
                total += entries[i, a] * b[np.uint32(max(sets[i, a], 0)), c]
            out[i, c] = total * scales[i]
    for i in range(0 if width < step else len(sets)):
        for start in range(0, width, step):
            c = min(start, width - step)
            _weigh(entries, scales, sets, i, source, c, width, target, i * width + c)


@compiled
def _multiply_strips(
    entries: Floats, scales: Floats, sets: Ints, b: Floats, starts: Ints, out: Floats
) -> None:
    """As `_multiply`, for the narrow strips of columns that have these `starts`.

    Each is first copied to one piece of memory, which stays in cache for all the sets.
    """
    width, strip = b.shape[1], aligned(len(b) * _NARROW)
    source, target = b.reshape(b.size), out.reshape(out.size)
    for c in starts:
        for j in range(len(b)):
            for k in range(0, _NARROW, LANES):
                store_at(strip, j * _NARROW + k, load_at(source, j * width + c + k))
        for i in range(len(sets)):
            _weigh(entries, scales, sets, i, strip, 0, _NARROW, target, i * width + c)


@compiled_part
def _weigh(
    entries: Floats,
    scales: Floats,
    sets: Ints,
    i: int,
    source: Floats,
    column: int,
    width: int,
    target: Floats,
    place: int,
) -> None:
    """Write set i's weighted sums of one narrow strip to `target`, starting at `place`.

    `source` is a flattened matrix of this `width`, in which the strip starts at `column`.
    """
    s0 = s1 = s2 = s3 = everywhere(0.0)
    for a in range(sets.shape[1]):
        at, entry = max(sets[i, a], 0) * width + column, everywhere(entries[i, a])
        s0 += entry * load_at(source, at)
        s1 += entry * load_at(source, at + LANES)
        s2 += entry * load_at(source, at + 2 * LANES)
        s3 += entry * load_at(source, at + 3 * LANES)
    for k, lanes in enumerate((s0, s1, s2, s3)):
        store_at(target, place + k * LANES, lanes * everywhere(scales[i]))


@compiled
def _multiply_transposed(entries: Floats, sets: Ints, b: Floats, n_sites: int) -> Floats:
    out = np.zeros((n_sites, b.shape[1]))
    for i in range(sets.shape[0]):
        for a in range(sets.shape[1]):
            j = sets[i, a]
            if j >= 0:
                for c in range(b.shape[1]):
                    out[j, c] += entries[i, a] * b[i, c]
    return out
