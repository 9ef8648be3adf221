"""Find site groups: the time series, stations, profiles or tracks that sites may come in.

A site that is left out alone is then predicted from the others of its group, and says nothing of
how a new group would be. The sign is that sites lie far closer to each other than they would if
each input were shuffled: in all the inputs, or in all but one, such as time. A dense spatial map
with holes has the same trouble, and gets groups of the holes' size.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..._data.sites import Sites
from ..._linalg.vecchia.nearest import searcher
from ..._typing import Floats, Ints

_QUERIES = 300  # they settle a median distance to about 5%
_CLUMPED = 3.0  # shuffled points lie this many times as far from the sites as sites do
_FEWEST_GROUPS = 5  # with fewer, holding one out is extrapolation
_JOINS = 8  # the nearest sites that a site may be joined to
# The 8th neighbour is 4 times as far as the 2nd along a curve, and twice as far on a surface.
_ALONG_A_CURVE = 2.7
# Holes are looked for only among at least so many sites, in at most so many inputs.
_DENSE, _MOST_INPUTS_OF_A_MAP = 5000, 3
_IN_A_HOLE = 0.95  # a hole's depth is this quantile of the distances from midpoints to a site
_FOLDS = 6
_ENOUGH_HELD = 1000  # sites, over all the folds


def find_site_groups(X: Floats) -> Ints | None:
    """Each site's group, from 0, or None. The sites are distinct, scaled and in random order."""
    (n, d), found = X.shape, []
    if n < 2 * _FEWEST_GROUPS:
        return None
    for view in [X] * (d > 1) + [np.delete(X, k, axis=1) for k in range(d if d > 2 else 0)]:
        own, shuffled = _spacings(view)
        if shuffled > _CLUMPED * own:
            found.append((own / shuffled, shuffled, view))
    if not found:
        return _like_the_holes(X)
    _, reach, view = min(found, key=lambda one: one[0])
    labels = _joined(view, reach / 2)
    sizes = np.bincount(labels)
    if sizes.max() <= n / 2 and np.median(sizes[labels]) > 1:
        return labels if len(sizes) >= _FEWEST_GROUPS else None
    return _stretches(view, reach) if _is_on_curves(view) else None


def group_folds(labels: Ints) -> list[tuple[Ints, Ints]]:
    """For each fold of whole groups: the sites to predict, and all the sites outside it."""
    folds, n_held = labels % _FOLDS, 0
    out: list[tuple[Ints, Ints]] = []
    for fold in np.unique(folds):
        held = np.flatnonzero(folds == fold)[: _ENOUGH_HELD - n_held]
        out.append((held, np.flatnonzero(folds != fold)))
        if (n_held := n_held + len(held)) >= _ENOUGH_HELD:
            break
    return out


def _spacings(X: Floats) -> tuple[float, float]:
    """The median distance to the nearest site: from another site, and from a shuffled point."""
    tree, rows = searcher(X), np.arange(min(len(X), _QUERIES))
    shuffled = np.random.default_rng(0).permuted(X[rows], axis=0)
    steps = (
        X[tree.others(X[rows], rows, 1)[:, 0]] - X[rows],
        X[tree.nearest(shuffled, 1)[:, 0]] - shuffled,
    )
    own, of_shuffled = np.median(np.linalg.norm(steps, axis=2), axis=1)
    return float(own), float(of_shuffled)


def _joined(X: Floats, radius: float) -> Ints:
    """Label the connected components of the graph that joins near sites within the radius."""
    sites = Sites.of(X)
    nearest, distances = _nearest(X[sites.first], len(sites))
    pairs = np.nonzero(distances < radius)
    graph = csr_array((np.ones(len(pairs[0])), (pairs[0], nearest[pairs])), (len(sites),) * 2)
    return connected_components(graph, directed=False)[1][sites.of_rows]


def _is_on_curves(X: Floats) -> bool:
    distances = _nearest(X[Sites.of(X).first], _QUERIES)[1]
    has_enough = distances.shape[1] == _JOINS
    return has_enough and bool(np.median(distances[:, -1] / distances[:, 1]) > _ALONG_A_CURVE)


def _stretches(X: Floats, reach: float) -> Ints | None:
    """Cut the sites into Voronoi cells of a few times `reach` in radius, or return None.

    This serves for tracks that cross, which cannot be told apart.
    """
    count = _FEWEST_GROUPS
    while count < len(X) / 2:
        labels = searcher(X[:count]).nearest(X, 1)[:, 0]
        if np.median(np.linalg.norm(X - X[labels], axis=1)) < _CLUMPED * reach:
            return np.unique(labels, return_inverse=True)[1]
        count *= 2
    return None


def _like_the_holes(X: Floats) -> Ints | None:
    """Cells as large as any holes in a dense map or series, where predictions will be wanted."""
    if len(X) < _DENSE or X.shape[1] > _MOST_INPUTS_OF_A_MAP:
        return None
    between = (X[:_QUERIES] + X[_QUERIES : 2 * _QUERIES]) / 2
    depths = np.linalg.norm(X[searcher(X).nearest(between, 1)[:, 0]] - between, axis=1)
    depth, spacing = np.quantile([depths, _nearest(X, _QUERIES)[1][:, 0]], _IN_A_HOLE, axis=1)
    return _stretches(X, depth) if depth > _CLUMPED * spacing else None


def _nearest(X: Floats, n_queries: int) -> tuple[Ints, Floats]:
    """The nearest other sites of the first `n_queries`, and the distances to them."""
    rows = np.arange(min(len(X), n_queries))
    nearest = searcher(X).others(X[rows], rows, min(_JOINS, len(X) - 1))
    return nearest, np.linalg.norm(X[nearest] - X[rows, None], axis=2)
