"""Starting values for the ranges and the nugget.

A search from ranges in proportion to the inputs' spans can end at "it is all noise", far below the
mode that resolves short waves or the inside of small clusters.
"""

import numpy as np
from scipy.spatial.distance import cdist

from .._data.sites import SAME_SITE
from .._numerics.statistics import TINY, robust_spread
from .._typing import Floats

FIRST_NUGGET, _FIRST_NEIGHBOURS = 0.1, 100
GUESSED_NUGGETS = (0.03, 1.0)  # a restart tries each of these with each guess of `range_guesses`
# Waves may be a small part of the variance, beside a trend that the same kernel must carry.
NUGGETS_UNDER_WAVES = (1e-4, 0.03)
_STRETCHES = (1, 4)  # the short ranges to try, as multiples of the residuals' correlation length
_RUNG = 3.0  # the ratio of successive guesses in a ladder
_WIDEST_GAP = 30  # median gaps; an input's spread within clusters cuts wider gaps down to this
_SURE = 2.5  # standard errors by which an autocorrelation must exceed 0
_MOST_INPUTS_WITH_WAVES = 3
_SLOW = 10.0  # spans: the range of the other inputs, beside one with short waves
_MOST_ROWS = 100_000
_QUERIES, _PARTNERS = 400, 5000  # rows; even among millions, some of their pairs are neighbours
LENGTHS_IN_A_SUPPORT = 3  # a compact kernel resembles a Matérn of a third of its range


def first_guess(X: Floats) -> Floats:
    """Ranges within which a row has about `_FIRST_NEIGHBOURS` others, but at most half of them.

    The rows must be in random order.
    """
    shape = robust_spread(X)
    distances = cdist(X[:_QUERIES] / shape, X[:_PARTNERS] / shape, "chebyshev")
    apart = distances[distances > SAME_SITE]
    return shape * (np.quantile(apart, min(0.5, _FIRST_NEIGHBOURS / len(X))) if len(apart) else 1)


def range_guesses(X: Floats, compact: bool) -> list[list[Floats]]:
    """Geometric sequences of ranges, from those that span the data down to the rows' spacing.

    The first is in proportion to the inputs' spreads. Clustered inputs get a second one, in
    proportion to the spreads within the clusters.
    """
    (n, d), overall = X.shape, robust_spread(X)
    within = np.minimum([_spread_within_clusters(x) for x in X[:_MOST_ROWS].T], overall)
    shapes = [overall] + [within] * bool(np.any(overall > _RUNG * within))
    rungs = _RUNG ** -np.arange(1 + int(np.log(n) / (d * np.log(_RUNG))))
    stretch = np.sqrt(d) * (LENGTHS_IN_A_SUPPORT if compact else 1)
    return [[stretch * rung * shape for rung in rungs] for shape in shapes]


def short_waves(X: Floats, residuals: Floats, ranges: Floats, compact: bool) -> list[Floats]:
    """Guesses that each shorten the range of an input along which the residuals are correlated.

    The residuals are those of a fit with these `ranges`.
    """
    X, residuals = X[:_MOST_ROWS], residuals[:_MOST_ROWS]
    found = sorted((*_autocorrelation(x, residuals), k) for k, x in enumerate(X.T) if np.ptp(x))
    out = []
    for evidence, length, k in found[-_MOST_INPUTS_WITH_WAVES:]:
        if evidence > _SURE and length > 0:
            length *= LENGTHS_IN_A_SUPPORT if compact else 1
            others = [ranges] + [np.maximum(ranges, _SLOW)] * (len(ranges) > 1)
            is_short = np.arange(len(ranges)) == k
            out += [np.where(is_short, s * length, other) for other in others for s in _STRETCHES]
    return out


def _spread_within_clusters(x: Floats) -> float:
    gaps = np.diff(np.unique(x))
    if len(gaps) < 2:
        return np.inf
    return float(np.cumsum(np.minimum(gaps, _WIDEST_GAP * np.median(gaps))).std())


def _autocorrelation(x: Floats, residuals: Floats) -> tuple[float, float]:
    """The z-score of the residuals' lag-one autocorrelation along x, and a correlation length.

    The length is 1.5 times the distance at which the autocorrelation first falls to 0. Of several
    outputs, the one with the largest autocovariance is used.
    """
    order, n = np.argsort(x, kind="stable"), len(x)
    series = residuals[order] - residuals.mean(axis=0)
    series = series[:, np.argmax(np.sum(series[1:] * series[:-1], axis=0))]
    products = np.fft.irfft(np.abs(np.fft.rfft(series, 2 * n)) ** 2)[:n]
    lag = max(1, int(np.argmax(products <= 0)))
    evidence = np.sqrt(n) * products[1] / (products[0] + TINY)
    return float(evidence), 1.5 * float(np.median(x[order][lag:] - x[order][:-lag]))
