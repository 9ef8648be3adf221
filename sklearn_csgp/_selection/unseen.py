"""The last sites, in the random order of the runs, are kept from the maps and the basis.

Those are fitted to y, which makes the errors at the other sites too small. The unseen sites
judge what is worth keeping, and in the end how wide the intervals must be.
"""

import numpy as np

from .._linalg.sites import Sites
from .._utils.typing import Floats

SHARE, _MOST = 5, 1500  # one site in this many is unseen, up to so many
MOST_SITES = 2**17  # beside the neighbours, selection sees no more than the first so many


def n_seen(n_sites: int) -> int:
    return n_sites - min(n_sites // SHARE, _MOST)


def seen_runs(X: Floats) -> np.ndarray:
    """A mask of the runs that are not at the unseen sites."""
    sites = Sites(X)
    return sites.of_rows < n_seen(len(sites))
