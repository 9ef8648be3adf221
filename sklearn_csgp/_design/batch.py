"""Pick a batch greedily: each pick counts as observed before the next is made."""

import numpy as np

from .._runtime.memory import FLOAT_BYTES
from .._typing import Floats, Ints
from .criteria import Criterion

_WORK_MATRICES = 4  # picking holds this many matrices beside the covariance of each output


def bytes_to_pick(n_points: int, n_outputs: int) -> float:
    """The memory that picking a batch among this many points takes."""
    return FLOAT_BYTES * (n_outputs + _WORK_MATRICES) * n_points**2


class Remaining:
    """What is left of a function's `variance` at some points, as runs are made at them.

    `noise` is the variance that a run adds at each point.
    """

    def __init__(self, covariance: Floats, noise: Floats) -> None:
        self._covariance, self._noise = covariance, noise
        self.variance = np.diagonal(covariance).copy()
        # A pivoted Cholesky factor: row k is what the k-th run explains.
        self._explained, self._count = np.empty(covariance.shape), 0

    def observe(self, point: int) -> Floats:
        """Condition on a run at this point. The result's square is the fall in each variance."""
        before = self._explained[: self._count]
        column = self._covariance[point] - before[:, point] @ before
        column /= np.sqrt(max(column[point], 0) + self._noise[point])
        self._explained[self._count], self._count = column, self._count + 1
        self.variance -= column**2
        return column

    def at_stake(self) -> Floats:
        """The variance by which a run at each point is judged."""
        return self.variance


class Integrated(Remaining):
    """A run is judged by the fall in the variance, summed over the `reference` points."""

    def __init__(self, covariance: Floats, noise: Floats, reference: Ints) -> None:
        super().__init__(covariance, noise)
        self._reference, self._across = reference, covariance[reference]

    def observe(self, point: int) -> Floats:
        explained = super().observe(point)
        self._across -= np.outer(explained[self._reference], explained)
        return explained

    def at_stake(self) -> Floats:
        squares = np.einsum("ij,ij->j", self._across, self._across)
        return squares / (np.maximum(self.variance, 0) + self._noise)


def pick_batch(
    criterion: Criterion, means: Floats, outputs: list[Remaining], count: int, log_weights: Floats
) -> Ints:
    """The positions of `count` distinct points. Only the first `len(log_weights)` may be picked."""
    picks, left = list[int](), np.arange(len(log_weights))
    for _ in range(count):
        variances = np.array([one.at_stake() for one in outputs])
        place = np.argmax(criterion.scores(means[:, left], variances[:, left]) + log_weights[left])
        picks.append(pick := int(left[place]))
        left = np.delete(left, place)
        criterion.believe(means[:, pick])
        for one in outputs:
            one.observe(pick)
    return np.array(picks)
