"""Vecchia's likelihood, from a sample of its terms.

Each sampled site is conditioned on its nearest among *all* earlier sites, so a few thousand terms
see the data at their full resolution.
"""

import numpy as np

from ..._data.sites import Sites
from ..._typing import Floats, Ints
from ..interface import Neighbourhood
from .nearest import earlier_sets, renumber
from .solver import VecchiaSolver, require_room_for_sets


class SampledSolver(VecchiaSolver):
    """The likelihood of the `chosen` sites, among distinct sites in random order.

    Its runs are only the `rows` of X: the chosen sites and their neighbours. It does not serve
    prediction.
    """

    def __init__(self, X: Floats, neighbourhood: Neighbourhood, chosen: Ints) -> None:
        count = max(1, min(neighbourhood.in_fit, len(X) - 1))
        require_room_for_sets(neighbourhood.metric, len(X), count, 0)
        sets = earlier_sets(neighbourhood.metric.coordinates(X), chosen, count)
        self.rows = renumber(sets)
        super().__init__(X[self.rows], neighbourhood, Sites.distinct(len(self.rows)))
        self.counted, self._sets = sets[:, -1].copy(), sets


def evenly_spaced(n_sites: int, count: int) -> Ints:
    """Choose sites evenly along the order, as early ones have far neighbours and late ones near."""
    return np.linspace(0, n_sites - 1, min(n_sites, count)).astype(int)
