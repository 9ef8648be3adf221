"""Find the numeric inputs that take only a few grid values, and limit the mean's degree by them.

A grid value need not be exact. It may be a narrow cluster of values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._covariance.maps import InputMap, Mixing, Scaling
from ..._data.embedding import Embedding
from ..._data.observations import Observations
from ..._numerics.statistics import rounding_of
from ..._typing import Floats, Ints

MOST_GRID_VALUES = 24  # with more, a kernel sees enough of the input to judge its own errors
_SITES_PER_GRID_VALUE = 2  # on average; with fewer, the other inputs do not vary at a grid value
_GROUPS_PER_TERM = 10  # with fewer site groups for each term, a polynomial fits the groups
_NARROW = 0.1  # the widest cluster of values, as a share of the narrowest gap between two
_ANY_POWER = np.iinfo(int).max


@dataclass(frozen=True)
class Grid:
    """One input's grid values, in rising order, as the two ends of each one's cluster."""

    low: Floats
    high: Floats

    @property
    def highest_power(self) -> int:
        """L grid values determine the powers below L. Those above 2 sqrt(L) swing between them."""
        return min(len(self.low) - 1, int(2 * np.sqrt(len(self.low))))


@dataclass(frozen=True)
class DegreeLimit:
    """What "auto" may take at most: each input's power, the total degree, and the terms.

    `n_rows` are those of the final fit, if the mean is studied on fewer.
    """

    powers: Ints
    total: int = _ANY_POWER
    terms: float = np.inf
    n_rows: int = 0


def find_grids(inputs: Floats, n_sites: int, embedding: Embedding) -> dict[int, Grid]:
    """The grid of each input that has one, by the input's number. Constants have none."""
    most = min(MOST_GRID_VALUES, n_sites // _SITES_PER_GRID_VALUE)
    found = {k: _grid(np.unique(inputs[:, k]), most) for k in embedding.numeric.tolist()}
    return {k: grid for k, grid in found.items() if grid is not None}


def degree_limit(
    grids: dict[int, Grid], maps: Sequence[InputMap], embedding: Embedding
) -> DegreeLimit:
    """The limit for polynomials in the inputs after these `maps`.

    Once inputs are mixed, every term holds each of them, so the limit is on the total degree.
    """
    powers = np.where(embedding.is_discrete, 1, _ANY_POWER)
    highest = [one.highest_power for one in grids.values()]
    if any(isinstance(one, Mixing) or (isinstance(one, Scaling) and one.whiten) for one in maps):
        return DegreeLimit(powers, min(highest, default=_ANY_POWER))
    powers[list(grids)] = highest
    return DegreeLimit(powers)


def within_groups(limit: DegreeLimit, runs: Observations) -> DegreeLimit:
    """Lower the powers of inputs that hardly vary within a site group, which is one run to them."""
    if runs.site_groups is None:
        return limit
    groups = [runs.X[runs.site_groups == label] for label in np.unique(runs.site_groups)]
    spread = np.median([np.ptp(X, axis=0) for X in groups], axis=0)
    is_held = spread < _NARROW * np.ptp(runs.X, axis=0)
    power = len(groups) // (_GROUPS_PER_TERM * max(1, is_held.sum()))
    return replace(limit, powers=np.minimum(limit.powers, np.where(is_held, power, _ANY_POWER)))


def _grid(values: Floats, most: int) -> Grid | None:
    """Cut sorted values at their widest gaps, into as many narrow clusters as there can be."""
    gaps = np.diff(values)
    widest = np.argsort(-gaps, kind="stable")[: max(0, most - 1)]
    rounding = 1e-9 * np.ptp(values) + rounding_of(np.abs(values).max())
    for count in range(len(widest), 0, -1):
        cuts = np.sort(widest[:count])
        low, high = values[np.append(0, cuts + 1)], values[np.append(cuts, -1)]
        if gaps[cuts].min() > max(rounding, (high - low).max() / _NARROW):
            return Grid(low, high)
    return None
