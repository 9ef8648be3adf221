"""Split the runs into those that selection sees, and those reserved to check the intervals.

The errors at runs that chose a model are too small, so they must not set the intervals' width.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._covariance.maps import Scaling, unit_scaled
from ..._data.observations import Observations
from ..._data.sites import Sites
from ..._inference.quick import MOST_FOR_WHOLE
from ..._typing import Floats
from ..settings import Settings
from .site_groups import find_site_groups

MOST_SEEN = 2**17  # runs; outside the paper's model, selection sees only the first so many
_FEWEST_TO_RESERVE = 100  # sites; of fewer, none can be spared
# The reserve is the least of: this share of the sites, this multiple of the root of their number,
# and a number that is enough to measure any width.
_LARGEST_RESERVE, _RESERVE_PER_ROOT, _MOST_RESERVED = 0.2, 6, 1500


@dataclass(frozen=True)
class Split:
    """Selection has the inputs of the `shown` runs, and the outputs too of the `seen` ones.

    The last `n_reserved` sites of `runs` are never seen. If the fit `samples_maps`, its posterior
    covers what they learn, and they need no such check.
    """

    runs: Observations
    shown: Observations
    seen: Observations
    n_reserved: int = 0
    samples_maps: bool = False
    # For classes and counts, whose noise is far larger than the errors of fitted maps.
    needs_no_check: bool = False

    @property
    def power(self) -> float:
        """`Model.power`: the effective share of the outputs, from their correlations.

        The 200 points of a smooth curve would otherwise pin the parameters 200 times over.
        """
        return effective_share(self.seen.y) if self.samples_maps else 1.0


def effective_share(y: Floats) -> float:
    """The effective share of independent outputs: their participation ratio over their number."""
    if y.shape[1] == 1 or not y.any():
        return 1.0
    variances = np.linalg.svd(y, compute_uv=False) ** 2
    return float(variances.sum() ** 2 / np.sum(variances**2) / y.shape[1])


def most_for_whole(runs: Observations) -> int:
    """The most runs on which candidates are exact.

    With slopes, the sets of neighbours are large too, so the exact model keeps up for longer.
    """
    return MOST_FOR_WHOLE * (1 if runs.is_slope is None else 2)


def split_by_site(runs: Observations) -> Split:
    """A split that reserves nothing, and pools each site's runs. The runs are in random order."""
    shown = runs[:MOST_SEEN].by_site(Sites.of(unit_scaled(runs.X)[:MOST_SEEN]))
    return Split(runs, shown, shown)


def split_for_validation(runs: Observations, settings: Settings) -> Split:
    """`split_by_site`, with any site groups marked, and the last sites reserved if need be."""
    shown, scaling = split_by_site(runs).shown, Scaling.of(runs.X)
    n_sites = len(Sites.of(scaling(runs.X))) - len(runs) + len(runs.values)
    samples_maps = len(runs) <= most_for_whole(runs) and not settings.demands_neighbours
    samples_maps &= settings.coef_prior != "flat"
    n_reserved = (
        _n_reserved(n_sites, settings) if settings.has_given_basis or not samples_maps else 0
    )
    # Rows of one level of a category lie close together, but new ones will have that level too.
    numbers = scaling(shown.without_slopes.X)[:, settings.embedding.numeric]
    if numbers.size and (groups := find_site_groups(numbers)) is not None:
        shown = replace(shown, site_groups=groups[shown.places_of_owners])
    end = np.append(shown.values, len(shown))[min(n_sites - n_reserved, len(shown.values))]
    return Split(runs, shown, shown[:end], n_reserved, samples_maps)


def split_for_evidence(runs: Observations, n_seen: int, settings: Settings) -> Split:
    """The split for a latent process, of whose runs selection sees the first `n_seen`."""
    samples_maps = len(runs) <= MOST_FOR_WHOLE and not settings.demands_neighbours
    is_flat = settings.coef_prior == "flat"
    seen = runs[:n_seen]
    return Split(runs, seen, seen, 0, samples_maps and not is_flat, needs_no_check=not is_flat)


def _n_reserved(n_sites: int, settings: Settings) -> int:
    if settings.coef_prior == "flat":
        return 0
    is_fitted_to_y = settings.warp or settings.has_given_basis
    if n_sites < _FEWEST_TO_RESERVE and not is_fitted_to_y:
        return 0
    root = _RESERVE_PER_ROOT * np.sqrt(n_sites)
    return int(min(_LARGEST_RESERVE * n_sites, root, _MOST_RESERVED))
