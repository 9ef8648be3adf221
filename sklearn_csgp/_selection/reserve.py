"""Which runs selection may see. Rows that accept a choice must not set the intervals' width."""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg.sites import Sites
from .._model.observations import Observations
from .._utils.ties import Ties, numeric_columns
from .._utils.typing import Floats, Ints
from .._utils.validation import as_matrix
from ..features import InputScaler
from .request import Request
from .site_groups import find_site_groups

MOST_SEEN = 2**17  # runs; outside the paper's model, selection sees only the first so many
MOST_FOR_WHOLE = 500  # runs; up to here an exact likelihood costs no more than a sample's
_FEWEST_TO_RESERVE = 100  # sites; of fewer, none can be spared
# A share of the sites at first, then a multiple of their root, and at last enough for any width.
_LARGEST_RESERVE, _RESERVE_PER_ROOT, _MOST_RESERVED = 0.2, 6, 1500


@dataclass(frozen=True)
class Division:
    """Selection has the inputs of the `shown` runs, and the outputs too of the `seen` ones.

    The last `n_reserved` sites of `runs` are never seen. If the fit `samples_maps`, its posterior
    covers what they learn, and they need no such check.
    """

    runs: Observations
    shown: Observations
    seen: Observations
    n_reserved: int = 0
    samples_maps: bool = False

    @property
    def power(self) -> float:
        """`Model.power`: the effective share of the outputs, from their correlations.

        The 200 points of a smooth curve would otherwise pin the parameters 200 times over.
        """
        y = self.seen.y
        if not (self.samples_maps and y.any()):
            return 1.0
        variances = np.linalg.svd(y, compute_uv=False) ** 2
        return float(variances.sum() ** 2 / np.sum(variances**2) / y.shape[1])


def most_for_whole(runs: Observations) -> int:
    """Slopes crowd the other runs out of a set of neighbours, so they are worth more."""
    return MOST_FOR_WHOLE * (1 if runs.is_slope is None else 2)


def is_small(n_runs: int, request: Request, most: int = MOST_FOR_WHOLE) -> bool:
    """Whether the automatic search can fit every candidate exactly, to all the runs."""
    is_open = request.preset.is_adaptive and not request.demands_neighbours
    return is_open and n_runs <= most


def divide(runs: Observations, request: Request) -> Division:
    """For runs in random order. Outside the paper's model, those at one site are pooled."""
    if request.preset.is_sparse:
        return Division(runs, runs, runs)
    X = as_matrix(InputScaler().fit_transform(runs.X))
    sites, n_sites = Sites(X[:MOST_SEEN]), len(Sites(X)) - len(runs) + len(runs.values)
    samples_maps = is_small(len(runs), request, most_for_whole(runs))
    samples_maps &= request.coef_prior != "flat"
    needs_reserve = request.has_given_basis or not samples_maps
    n_reserved = _n_reserved(n_sites, request) if needs_reserve else 0
    shown = runs[:MOST_SEEN].by_site(sites)
    if request.preset.is_adaptive:
        groups = _site_groups(X[sites.first[shown.values]], request.ties)
        shown = replace(
            shown, site_groups=groups if groups is None else groups[shown.places_of_owners]
        )
    seen = shown[
        : np.append(shown.values, len(shown))[min(n_sites - n_reserved, len(shown.values))]
    ]
    return Division(runs, shown, seen, n_reserved, samples_maps)


def _site_groups(X: Floats, ties: Ties | None) -> Ints | None:
    """Rows of one level of a category lie close together, but new ones will have it too."""
    numeric = numeric_columns(ties)
    if numeric is None:
        return find_site_groups(X)
    return find_site_groups(X[:, numeric]) if len(numeric) else None


def _n_reserved(n_sites: int, request: Request) -> int:
    if not request.preset.is_adaptive or request.coef_prior == "flat":
        return 0
    is_fitted_to_y = request.warp or request.has_given_basis
    if n_sites < _FEWEST_TO_RESERVE and not is_fitted_to_y:
        return 0
    root = _RESERVE_PER_ROOT * np.sqrt(n_sites)
    return int(min(_LARGEST_RESERVE * n_sites, root, _MOST_RESERVED))
