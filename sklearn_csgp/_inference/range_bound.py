"""The prior on the ranges, where the cost of a likelihood does not depend on them."""

from dataclasses import dataclass, replace

import numpy as np

from .._data.embedding import Embedding
from .._model.priors import LONGEST_RANGE, JointPrior, RangePrior
from .._typing import Floats

FADE = 3.0  # spans, beyond which the prior density of a range falls
# With fewer rows for each input, the prior decides which are inert. Its tail then follows their
# number: one of many inputs may well be inert, and an only one is not.
_ROWS_TO_SHOW_INERT, _ACTIVE, _HEAVIEST_TAIL = 20, 3.0, 1.5


@dataclass
class RangeBound:
    """Makes the prior on the ranges, for runs in the unit cube.

    A given `C` means the paper's uniform prior, on the simplex or the `cube`. The `DensityBound` of
    a sparse model also keeps its matrix affordable, and needs `shape`, `recost` and `rebound` for
    that.
    """

    n_runs: int
    embedding: Embedding
    C: float | None = None
    cube: bool = True
    expects_inert: bool = True
    density: float = 1.0  # the largest share of the matrix that may be non-zero

    def prior(self, shape: Floats, recost: bool = True) -> RangePrior:
        """The prior for ranges roughly in the proportions of `shape`. A category has one range."""
        ones = np.ones(self.embedding.factors.max() + 1)
        if self.C is not None:
            return RangePrior(float(self.C), ones, self.cube)
        prior = RangePrior(LONGEST_RANGE * (1 if self.cube else len(ones)), ones, self.cube, FADE)
        if self.expects_inert and self.n_runs < _ROWS_TO_SHOW_INERT * len(ones):
            return replace(prior, tail=max(_HEAVIEST_TAIL, 1 + _ACTIVE / len(ones)))
        return prior

    def pull_inside(self, prior: RangePrior, ranges: Floats) -> Floats:
        """As `RangePrior.pull_inside`, but for `ranges` with an entry for every coordinate."""
        return prior.pull_inside(self.embedding.by_factor(ranges))[self.embedding.factors]

    def rebound(self, prior: JointPrior, x: Floats, recost: bool = True) -> JointPrior:
        """The prior to use once a search has reached x. This bound never moves."""
        return prior
