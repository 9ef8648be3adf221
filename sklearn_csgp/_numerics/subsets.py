"""Subset simulation (Au and Beck 2001): reach a rare event of standard normal numbers in stages.

Each stage keeps the quarter of its points that score highest, and spreads copies of those over
their region by adaptive conditional sampling (Papaioannou et al. 2015).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._typing import Floats

_KEPT, _MOVES = 0.25, 3  # the share of the points that a stage keeps, and its Metropolis steps
_FIRST_STEP = 0.6  # in sds of the kept points
_ACCEPTANCE = 0.44  # the share of accepted proposals that the size of the steps is tuned to


@dataclass(frozen=True)
class Stage:
    """One stage: points from a region of this `probability`. `passes` marks those in the next."""

    points: Floats
    scores: Floats
    probability: float
    passes: np.ndarray


def subset_stages(
    score: Callable[[Floats], Floats],
    shape: tuple[int, int],
    rng: np.random.Generator,
    goal: float = np.inf,
) -> Iterator[Stage]:
    """Yield stages of points (point, dimension), until all score above the goal or all the same."""
    points, probability, step = rng.standard_normal(shape), 1.0, _FIRST_STEP
    scores = score(points)
    while True:
        below_the_top = scores[scores < scores.max()].max(initial=-np.inf)
        threshold = min(np.sort(scores)[int((1 - _KEPT) * len(scores))], below_the_top, goal)
        yield Stage(points, scores, probability, passes := scores > threshold)
        if passes.all():
            return
        probability *= float(passes.mean())
        seeds = np.resize(rng.permutation(np.flatnonzero(passes)), len(points))
        spreads = np.maximum(points[passes].std(axis=0), points.std(axis=0) * _KEPT)
        points, scores = points[seeds], scores[seeds]
        for _ in range(_MOVES):
            share = move_within(
                score, threshold, points, scores, np.minimum(step * spreads, 1), rng
            )
            step = min(step * np.exp(2 * (share - _ACCEPTANCE)), 1 / _KEPT)


def move_within(
    score: Callable[[Floats], Floats],
    threshold: float,
    points: Floats,
    scores: Floats,
    sds: Floats | float,
    rng: np.random.Generator,
) -> float:
    """Move the points by one preconditioned Crank-Nicolson step, in place.

    A move is accepted if its score is above the threshold. Return the share that are accepted.
    """
    proposed = np.sqrt(1 - sds**2) * points + sds * rng.standard_normal(points.shape)
    moves = (found := score(proposed)) > threshold
    points[moves], scores[moves] = proposed[moves], found[moves]
    return float(moves.mean())
