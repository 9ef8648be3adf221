"""Put more rows among the runs of a fit, pooling those that repeat an input."""

from dataclasses import replace

import numpy as np

from .._linalg.sites import SAME_SITE, first_alike
from .._predict.state import State
from .._utils.typing import Floats, Ints
from .runs import SAME_OUTPUT


def append_rows(
    state: State, X: Floats, y: Floats, known: Floats | None, is_nugget_given: bool
) -> State:
    """For rows in the model's units. Old runs keep their places, and the rules are `fit`'s."""
    # Vecchia's order must be random, and the order given must not matter.
    order = np.lexsort([*y.T, *X.T])[np.random.default_rng(0).permutation(len(X))]
    n, old = len(state.X), state.runs
    X, y = np.vstack([state.X, X[order]]), np.vstack([state.y, y[order]])
    known = (
        None
        if known is None or old.known_noise is None
        else np.append(old.known_noise, known[order])
    )
    noise = np.zeros(len(X)) if known is None else known
    leaders = first_alike(np.column_stack([np.round(X / SAME_SITE), noise]))
    leaders[:n] = np.arange(n)

    differs = (np.abs(y - y[leaders]) > SAME_OUTPUT).any(axis=1)
    is_exact = (noise == 0) & (not state.nugget.any())
    if len(clashes := np.flatnonzero((differs & is_exact)[n:])):
        raise ValueError(
            f"Row {order[clashes].min()} repeats the X of another run with a different y "
            f"({len(clashes)} such rows), which nugget=0 cannot interpolate. Drop such rows, or "
            'fit anew with nugget="auto".'
        )
    is_first = leaders == np.arange(len(X))
    has_replicates = np.isin(leaders, np.append(leaders[differs], old.replicated))
    is_copy = ~is_first & (is_exact | (~has_replicates & (known is None) & (not is_nugget_given)))
    weights = np.append(old.counts, np.ones(len(order), int)) * ~is_copy

    runs = (np.cumsum(is_first) - 1)[leaders]
    places = np.append(state.rows, n + np.argsort(order))
    out = replace(state, X=X[is_first], y=y[is_first], rows=runs[places])
    out = replace(out, noise=None if known is None else known[is_first])
    if weights.sum() == is_first.sum():
        return out
    return _pooled(out, state, y, weights, runs, places)


def _pooled(new: State, old: State, y: Floats, weights: Ints, runs: Ints, places: Ints) -> State:
    """Entry j of y stands for `weights[j]` rows in the run `runs[j]`.

    The user's row i is in the entry `places[i]`.
    """
    counts = np.bincount(runs, weights).astype(int)
    means, scatter = np.zeros((2, *new.y.shape))
    np.add.at(means, runs, y * (weights / counts[runs])[:, None])
    shifts = y - means[runs]
    np.add.at(scatter, runs, weights[:, None] * shifts**2)
    scatter[: len(old.y)] += old.runs.scatter
    deviations = shifts[places]
    if old.deviations is not None:
        deviations[: len(old.rows)] += old.deviations
    return replace(new, y=means, counts=counts, scatter=scatter, deviations=deviations)
