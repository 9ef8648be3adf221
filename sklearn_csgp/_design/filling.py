"""Runs that need no emulator: a first design, and whatever lies farthest from the runs so far."""

from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from .._typing import Floats
from .setup import Setup

_POOL = 2048  # runs beyond the first design are picked from at least this many Halton points


def fill(setup: Setup, known: Floats, count: int, rng: np.random.Generator) -> Floats:
    """New points of the unit cube: what is left of the Latin hypercube, and then others.

    The hypercube is the same at each call, so it can be asked for in parts.
    """
    d, n_first = len(setup.space), int(np.clip(setup.n_initial - len(known), 0, count))
    if n_first:
        first = _hypercube(d, setup.n_initial, setup.seed)
        known = _with_farthest(setup, known, first.copy(), n_first, rng)
    if count > n_first:
        pool = qmc.Halton(d, seed=rng).random(max(_POOL, 2 * count))
        known = _with_farthest(setup, known, pool, count - n_first, rng)
    return known[-count:]


@lru_cache(maxsize=16)
def _hypercube(d: int, size: int, seed: int) -> Floats:
    """A Latin hypercube of low discrepancy. It is kept, since even a small one takes a second."""
    return qmc.LatinHypercube(d, optimization="random-cd", seed=seed).random(size)


def _with_farthest(
    setup: Setup, known: Floats, pool: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Append `count` points of the pool to the `known`, each the farthest from all before it."""
    pool, free, picks = setup.space.snapped(pool), setup.space.is_free, []
    gaps = cdist(pool[:, free], known[:, free]).min(axis=1, initial=np.inf)
    for _ in range(count):
        picks.append(np.argmax(gaps) if gaps.any() else rng.integers(len(pool)))
        gaps = np.minimum(gaps, cdist(pool[:, free], pool[picks[-1:]][:, free])[:, 0])
    return np.vstack([known, pool[picks]])
