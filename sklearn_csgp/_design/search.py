"""Maximise a score over the unit cube, by an evolution strategy from several starts.

It needs no slopes, so integers, categories and the edges of constraints are no obstacle.
"""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from .._typing import Floats

_FIRST_POINTS = 1024  # these fill the cube, and as many again lie around the best runs
_STARTS = 8
_APART = 0.15  # any two starts differ by more than this in some input
_ROUNDS, _OFFSPRING = 12, 24  # in each round, each start has this many mutated copies
_FIRST_STEP, _LARGEST_STEP, _SMALLEST_FIRST_STEP = 0.05, 0.3, 0.001  # sds of a mutation
_SHRINKAGE = 0.4  # multiplies the step after a round that gained nothing


def search(
    score: Callable[[Floats], Floats],
    centres: Floats,
    is_category: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return every point that was tried, and its score. The `centres` are the best runs so far."""
    d = len(is_category)
    points = qmc.Sobol(d, seed=rng).random(_FIRST_POINTS)
    if len(centres):
        points = np.vstack([points, points_around(centres, _FIRST_POINTS, is_category, rng)])
    tried, scores = [points], [score(points)]
    starts = spread_leaders(points, scores[0], _STARTS, _APART)
    parents, best, each = points[starts], scores[0][starts], np.arange(len(starts))
    step = np.full(len(starts), _FIRST_STEP)
    for _ in range(_ROUNDS):
        steps = step[:, None] * np.exp(rng.normal(size=(len(step), _OFFSPRING)))
        tried.append(_mutated(parents.repeat(_OFFSPRING, axis=0), steps.ravel(), is_category, rng))
        scores.append(score(tried[-1]))
        winners = each * _OFFSPRING + scores[-1].reshape(steps.shape).argmax(axis=1)
        gains = scores[-1][winners] > best
        parents[gains], best[gains] = tried[-1][winners[gains]], scores[-1][winners[gains]]
        step = np.where(gains, np.sqrt(step * steps.ravel()[winners]), _SHRINKAGE * step)
        step = np.minimum(step, _LARGEST_STEP)
    return np.vstack(tried), np.concatenate(scores)


def points_around(
    centres: Floats, count: int, is_category: np.ndarray, rng: np.random.Generator
) -> Floats:
    """Random points near the centres, at distances that are uniform on a log scale."""
    steps = _LARGEST_STEP * (_SMALLEST_FIRST_STEP / _LARGEST_STEP) ** rng.random(count)
    return _mutated(rng.choice(centres, count), steps, is_category, rng)


def spread_leaders(points: Floats, scores: Floats, count: int, apart: float) -> np.ndarray:
    """The positions of up to `count` points: the best, then the best `apart` from it, and so on."""
    left, out = np.argsort(-scores, kind="stable"), list[int]()
    while len(left) and len(out) < count:
        out.append(left[0])
        left = left[np.abs(points[left] - points[left[0]]).max(axis=1) > apart]
    return np.array(out, int)


def _mutated(
    parents: Floats, steps: Floats, is_category: np.ndarray, rng: np.random.Generator
) -> Floats:
    """Move each parent along a random subset of the inputs (Regis and Shoemaker 2013).

    A category has no order, so its label is picked anew, the more often the longer the step.
    """
    n, d = parents.shape
    moves = rng.random((n, d)) < rng.random((n, 1))
    moves[np.arange(n), rng.integers(d, size=n)] = True
    out = np.clip(parents + moves * steps[:, None] * rng.normal(size=(n, d)), 0, 1)
    jumps = moves & (rng.random((n, d)) < np.sqrt(steps[:, None]))
    return np.where(is_category, np.where(jumps, rng.random((n, d)), parents), out)
