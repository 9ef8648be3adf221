"""The sparse triangle W whose W' W approximates the inverse of the sites' matrix.

Row i of W is the contrast of site i with its neighbours, over its standard deviation.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._utils.threads import chunks, compiled, spread
from ..._utils.typing import Floats, Ints
from ...kernels import Kernel
from .block import Block, distances_per_pair, over_blocks, to_lanes

R = TypeVar("R")
_PRODUCTS_PER_TASK = 2**22


class InverseRoot:
    """`sets[i]` holds the earlier neighbours of site i, and then i. `points` are in ranges."""

    def __init__(self, kernel: Kernel, points: Floats, noise: Floats, sets: Ints) -> None:
        self._kernel, self._points, self._noise, self._sets = kernel, points, noise, sets
        self._entries, self.variances = np.empty(sets.shape), np.empty(len(sets))

        def fill(blocks: list[slice]) -> None:
            for rows in blocks:
                block = self._block(rows)
                self._entries[rows] = block.rows(block.contrast / np.sqrt(block.variance)[:, None])
                self.variances[rows] = block.rows(block.variance)

        self._over_blocks(fill)

    def multiply(self, b: Floats) -> Floats:
        """W b."""
        out = np.empty(b.shape)
        parts = chunks(len(b), _PRODUCTS_PER_TASK // (b.shape[1] * self._sets.shape[1]))
        spread(lambda rows: _multiply(self._entries[rows], self._sets[rows], b, out[rows]), parts)
        return out

    def multiply_transposed(self, b: Floats) -> Floats:
        """W' b."""
        return _multiply_transposed(self._entries, self._sets, np.ascontiguousarray(b))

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
        white, n = self.multiply(residuals), len(self._sets)
        p = ranges * self._points.shape[1] + diagonals.shape[1]
        images = np.empty((n, p, len(shown)))
        shown_residuals = np.ascontiguousarray(residuals[:, shown])

        def accumulate(blocks: list[slice]) -> tuple[Floats, Floats]:
            traces, forms = np.zeros(p), np.zeros(p)
            for rows in blocks:
                block, sets = self._block(rows), self._sets[rows]
                log_variances, changes = _changes(block, ranges, diagonals)
                traces += log_variances.sum(axis=(0, 2))
                traces += 2 * _contract(changes, _products(white_probes[rows], probes, sets))
                forms -= 2 * _contract(changes, _products(white[rows], residuals, sets))

                in_all = np.einsum("gapl,gasl->gpsl", changes, block.gather(shown_residuals))
                in_variance = block.rows(log_variances)[:, :, None] * white[rows][:, None, shown]
                in_mean = -block.rows(in_all) - in_variance / 2
                images[rows] = np.sqrt(2) * in_mean + in_variance
            return traces, forms

        traces, forms = np.sum(self._over_blocks(accumulate), axis=0)
        return traces, forms, images

    def _block(self, rows: slice) -> Block:
        return Block(self._kernel, self._points, self._noise, self._sets[rows]).checked()

    def _over_blocks(self, work: Callable[[list[slice]], R]) -> list[R]:
        width = distances_per_pair(self._kernel, self._points.shape[1])
        return over_blocks(work, len(self._sets), self._sets.shape[1] - 1, width)


def _changes(block: Block, ranges: bool, diagonals: Floats) -> tuple[Floats, Floats]:
    """The derivatives of the log variances (group, parameter, lane), and of the rows of W."""
    contrast, variance = block.contrast[:, :, None], block.variance[:, None]
    images = block.gather(diagonals) * contrast
    if ranges:
        images = np.concatenate([block.range_images(), images], axis=2)
    log_variances = np.einsum("gapl,gal->gpl", images, block.contrast) / variance
    changes = block.solve(images)
    changes += contrast * (log_variances[:, None] / 2)
    changes *= -1 / np.sqrt(variance[:, None])
    return log_variances, changes


def _contract(changes: Floats, weights: Floats) -> Floats:
    return np.einsum("gapl,gal->p", changes, to_lanes(weights))


@compiled
def _products(left: Floats, right: Floats, sets: Ints) -> Floats:
    """The inner product of each row of `left` with the rows of `right` in its set."""
    out = np.zeros(sets.shape)
    for i in range(sets.shape[0]):
        for a in range(sets.shape[1]):
            j = sets[i, a]
            if j >= 0:
                total = 0.0
                for c in range(left.shape[1]):
                    total += left[i, c] * right[j, c]
                out[i, a] = total
    return out


@compiled
def _multiply(entries: Floats, sets: Ints, b: Floats, out: Floats) -> None:
    out[:] = 0.0
    for i in range(sets.shape[0]):
        for a in range(sets.shape[1]):
            j = sets[i, a]
            if j >= 0:
                entry = entries[i, a]
                for c in range(b.shape[1]):
                    out[i, c] += entry * b[j, c]


@compiled
def _multiply_transposed(entries: Floats, sets: Ints, b: Floats) -> Floats:
    out = np.zeros(b.shape)
    for i in range(sets.shape[0]):
        for a in range(sets.shape[1]):
            j = sets[i, a]
            if j >= 0:
                for c in range(b.shape[1]):
                    out[j, c] += entries[i, a] * b[i, c]
    return out
