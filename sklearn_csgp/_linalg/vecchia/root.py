"""The sparse triangle W whose W' W approximates the inverse of the sites' matrix.

Row i of W is the contrast of site i with its neighbours, over its standard deviation.
"""

import numpy as np

from ..._utils.threads import chunks, compiled, spread
from ..._utils.typing import Floats, Ints
from . import loops
from .batch import Batch, Chunks

_PRODUCTS_PER_TASK = 2**21
_FEW_COLUMNS = 12  # too few to fill the vector registers


class InverseRoot:
    """A row for each of the batch's sets, which hold a site's earlier neighbours and the site."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._sets, found = batch, batch.members, batch.contrasts().checked()
        self._contrasts, self.variances = found.weights, found.variances

    def multiply(self, b: Floats) -> Floats:
        """W b."""
        return self.errors(b, 1 / np.sqrt(self.variances))

    def errors(self, b: Floats, scales: Floats) -> Floats:
        """The error in kriging each site's row of b from its neighbours', times its scale."""
        out, b = np.empty((len(self._sets), b.shape[1])), np.ascontiguousarray(b)

        def fill(rows: slice) -> None:
            _multiply(self._contrasts[rows], scales[rows], self._sets[rows], b, out[rows])

        spread(
            fill, chunks(len(out), _PRODUCTS_PER_TASK // (max(1, b.shape[1]) * self._sets.shape[1]))
        )
        return out

    def multiply_transposed(self, b: Floats) -> Floats:
        """W' b."""
        scaled = np.ascontiguousarray(b / np.sqrt(self.variances)[:, None])
        return _multiply_transposed(self._contrasts, self._sets, scaled, len(self._batch.points))

    def derivatives(
        self,
        ranges: bool,
        diagonals: Floats,
        probes: Floats,
        white_probes: Floats,
        residuals: Floats,
        shown: Ints,
    ) -> tuple[Floats, Floats, Floats]:
        """Traces, forms and images (site, parameter, output), as `Derivatives` defines them.

        The parameters are the log ranges, if wanted, and one for each column of `diagonals`.
        The probes T have T T' = F A^-1 F'. For residuals r, e = W r and a change dW:

            trace = d log|G| + 2 <W T, dW T>,  form = -2 <e, dW r>

        The images give each site's own information, from the changes in its conditional mean
        and variance. That of the covariance (W' W)^-1 would overstate the curvature, since it
        lacks the close correlations that the neighbours have among themselves.
        """
        residuals, probes = np.ascontiguousarray(residuals), np.ascontiguousarray(probes)
        white, n_ranges = self.multiply(residuals), ranges * self._batch.points.shape[1]
        images = np.empty((len(white), n_ranges + diagonals.shape[1], len(shown)))

        def accumulate(share: Chunks) -> Floats:
            sums = np.zeros((3, images.shape[1]))
            for rows, sets in share:
                own = (white_probes[rows], white[rows])
                vectors = _vectors(sets.members, probes, residuals, *own, shown)
                found = loops.changes(sets, n_ranges, diagonals, vectors)
                sums += found[:, :3].sum(axis=0)
                in_variance = found[:, 0, :, None] * white[rows][:, None, shown]
                in_mean = -found[:, 3:].swapaxes(1, 2) - in_variance / 2
                images[rows] = np.sqrt(2) * in_mean + in_variance
            return sums

        of_variances, of_probes, of_residuals = np.sum(
            self._batch.spread(accumulate, ranges), axis=0
        )
        return of_variances + 2 * of_probes, -2 * of_residuals, images


@compiled
def _vectors(
    sets: Ints, probes: Floats, residuals: Floats, white_probes: Floats, white: Floats, shown: Ints
) -> Floats:
    """(set, vector, member): the probes and the residuals times the set's own whitened row of
    each, and then the residuals that are shown.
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
    for i in range(sets.shape[0]):
        if b.shape[1] < _FEW_COLUMNS:
            for c in range(b.shape[1]):
                total = 0.0
                for a in range(sets.shape[1]):  # a missing neighbour's entry is 0
                    total += entries[i, a] * b[np.uint32(max(sets[i, a], 0)), c]
                out[i, c] = total * scales[i]
            continue
        out[i] = 0.0
        for a in range(sets.shape[1]):
            j, entry = np.uint32(max(sets[i, a], 0)), entries[i, a] * scales[i]
            for c in range(b.shape[1]):
                out[i, c] += entry * b[j, c]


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
