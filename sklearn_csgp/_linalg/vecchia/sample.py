"""A sample of the terms of Vecchia's likelihood, as a function of where the sites lie.

Its gradient in the positions costs the same however many parameters move them, which
makes it cheap to learn a map of the inputs.
"""

from dataclasses import dataclass, fields

import numpy as np

from ..._utils.typing import Floats, Ints
from ...kernels import Kernel
from . import loops
from .block import Block, distances_per_pair, over_blocks


def conditional_errors(
    kernel: Kernel, points: Floats, noise: Floats, y: Floats, sets: Ints
) -> tuple[Floats, Floats]:
    """The error (set, output) in kriging the last member of each set, and its variance."""
    errors, variances = np.empty((len(sets), y.shape[1])), np.empty(len(sets))

    def fill(blocks: list[slice]) -> None:
        for rows in blocks:
            block = Block(kernel, points, noise, sets[rows]).checked()
            errors[rows] = block.rows(np.einsum("gatl,gal->gtl", block.gather(y), block.contrast))
            variances[rows] = block.rows(block.variance)

    over_blocks(fill, len(sets), sets.shape[1] - 1, distances_per_pair(kernel, points.shape[1]))
    return errors, variances


@dataclass(frozen=True)
class Terms:
    """Sums over the sets, and the gradient of `log_variances + precisions @ squares`."""

    log_variances: float
    squares: Floats
    by_points: Floats
    by_noise: Floats


def conditional_terms(
    kernel: Kernel, points: Floats, noise: Floats, y: Floats, sets: Ints, precisions: Floats
) -> Terms:
    """The log conditional variances, and each output's squared standardised errors."""
    d = points.shape[1]

    def accumulate(blocks: list[slice]) -> Terms:
        log_variances, squares = 0.0, np.zeros(y.shape[1])
        by_points, by_noise = np.zeros(points.shape), np.zeros((len(points), 1))
        for rows in blocks:
            block = Block(kernel, points, noise, sets[rows]).checked()
            contrast, variance, values = block.contrast, block.variance, block.gather(y)
            errors = np.einsum("gatl,gal->gtl", values, contrast)
            ratios = errors / variance[:, None]
            log_variances += np.log(variance).sum()
            squares += np.einsum("gtl,gtl->t", errors, ratios)

            # With dK a change in the set's matrix, the sum changes by pull' dK contrast.
            ratios *= precisions[:, None]
            surprise = np.einsum("gtl,gtl->gl", errors, ratios)
            pull = contrast * ((1 - surprise) / variance)[:, None]
            pull -= 2 * block.solve(np.einsum("gatl,gtl->gal", values, ratios)[:, :, None])[:, :, 0]
            loops.scatter(block.point_gradients(pull), block.members, by_points)
            loops.scatter((pull * contrast)[:, :, None], block.members, by_noise)
        return Terms(log_variances, squares, by_points, by_noise[:, 0])

    parts = over_blocks(accumulate, len(sets), sets.shape[1] - 1, distances_per_pair(kernel, d))
    return Terms(*(np.sum([getattr(p, f.name) for p in parts], axis=0) for f in fields(Terms)))
