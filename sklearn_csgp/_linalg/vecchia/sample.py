"""A sample of the terms of Vecchia's likelihood, as a function of where the sites lie.

Its gradient in the positions costs the same however many parameters move them, which
makes it cheap to learn a map of the inputs.
"""

import numpy as np

from ..._utils.typing import Floats
from . import loops
from .batch import Batch, Chunks
from .root import weigh_rows


def conditional_errors(batch: Batch, y: Floats) -> tuple[Floats, Floats]:
    """The error (set, output) in kriging the last member of each set, and its variance."""
    found = batch.contrasts().checked()
    return weigh_rows(found.weights, batch.members, y), found.variances


def conditional_slopes(batch: Batch, y: Floats, precisions: Floats) -> tuple[Floats, Floats]:
    """The gradients in the points and in their noise, of the sum of the log variances and the
    squared standardised errors, with each output's times its precision.
    """
    y = np.ascontiguousarray(y)

    def accumulate(share: Chunks) -> tuple[Floats, Floats]:
        by_points, by_noise = np.zeros(batch.points.shape), np.zeros(len(batch.points))
        for _, sets in share:
            loops.pulls(sets, y, precisions, by_points, by_noise[:, None])
        return by_points, by_noise

    (by_points, by_noise), *others = batch.spread(accumulate, with_rates=True)
    for more in others:
        by_points += more[0]
        by_noise += more[1]
    return by_points, by_noise
