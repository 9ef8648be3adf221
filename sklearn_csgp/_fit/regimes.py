"""Tell far values that belong to a regime of the simulator from those that strike at random.

A regime is a region of the inputs in which such values are real results. A classifier of the far
rows is fitted. They form a regime if it predicts each row from the others clearly better than their
overall share does, and if they may well be common where they lie. Wild values that only strike
somewhat more often in one region make no regime.
"""

import numpy as np
from scipy.special import expit
from scipy.stats import hypergeom

from .._data.embedding import Embedding
from .._data.observations import Observations
from .._emulator.discrete import Classes
from .._emulator.latent import site_sums
from .._numerics.expectations import logistic_mean
from .._numerics.statistics import TINY
from .._typing import Floats
from .latent.settling import Latent

_LEAST_GAIN = 5.0  # what the classifier must gain, in log density, to show a regime
_FEWEST_OTHERS = 300  # it sees a sample of so many rows that are not far, or as many as are far
_BY_CHANCE = 0.005  # the p value below which far rows fill an end of an input
# Far values may well be common if their share reaches this, within so many stds of its log odds.
_COMMON, _DOUBT = 0.25, 2.0


def in_a_regime(
    X: Floats, is_far: np.ndarray, embedding: Embedding, least_gain: float = _LEAST_GAIN
) -> np.ndarray:
    """Mask the far rows that are real results.

    Among them are those at a category's level that has no other rows to disagree with them.
    """
    out = np.zeros(len(X), bool)
    for column in X[:, embedding.is_discrete].T:
        out |= is_far & ~np.isin(column, column[~is_far])
    out[~out] = _predicted_by_inputs(X[~out], is_far[~out], embedding, least_gain)
    return out


def _predicted_by_inputs(
    X: Floats, is_far: np.ndarray, embedding: Embedding, least_gain: float
) -> np.ndarray:
    """Mask the far rows whose inputs predict that they are far."""
    out = np.zeros(len(X), bool)
    if not 1 < is_far.sum() < len(X):
        return out
    if _fill_an_end(X[:, embedding.numeric], is_far):
        return is_far.copy()
    X, embedding = _with_remoteness(X, embedding)
    order = np.random.default_rng(0).permutation(np.lexsort(X.T))
    far, others = order[is_far[order]], order[~is_far[order]]
    rows = np.append(far, others[: max(_FEWEST_OTHERS, len(far))])
    table = Observations.of_single_rows(X[rows], is_far[rows, None].astype(float))
    sums, share = site_sums(table, np.random.default_rng(0)), len(far) / len(rows)
    cavities = Latent.first(sums, Classes([False, True], "bool"), embedding).cavities
    by_share = len(far) * np.log(share) + (len(rows) - len(far)) * np.log1p(-share)
    if cavities.log_mass.sum() > by_share + least_gain:
        own, sampled = cavities[sums.sites[: len(far)]], (len(rows) - len(far)) / len(others)
        stds = np.sqrt(own.variance)
        may_be_common = expit(own.mean + np.log(sampled) + _DOUBT * stds) > _COMMON
        out[far] = may_be_common & (logistic_mean(own.mean, stds) > min(share, 1 / 2))
    return out


def _fill_an_end(X: Floats, is_far: np.ndarray) -> bool:
    """Whether the far rows are most of those at one end of an input, and not by chance.

    Among many inputs, a classifier could not pick that one out from a few rows.
    """
    far, count = X[is_far], int(is_far.sum())
    at_ends = np.append(np.sum(far.max(axis=0) >= X, axis=0), np.sum(far.min(axis=0) <= X, axis=0))
    fewest = at_ends.min(initial=len(X))
    chance = len(at_ends) * hypergeom.pmf(count, len(X), fewest, count)
    return bool(fewest < 2 * count and chance < _BY_CHANCE)


def _with_remoteness(X: Floats, embedding: Embedding) -> tuple[Floats, Embedding]:
    """Add the distance from the middle as an input, to show a regime all round the rim."""
    numbers = X[:, embedding.numeric]
    standard = (numbers - numbers.mean(axis=0)) / (numbers.std(axis=0) + TINY)
    wider = Embedding(
        np.append(embedding.inputs, embedding.inputs.max() + 1),
        np.append(embedding.factors, embedding.factors.max() + 1),
        np.append(embedding.fills, np.nan),
    )
    return np.column_stack([X, np.linalg.norm(standard, axis=1)]), wider
