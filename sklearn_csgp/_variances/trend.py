"""Fit the smooth trends of the two log variances to a model's errors.

Each trend is a sum of up to three parts: one that they share, the function's own, and the noise's.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._predict.variation import Trend, trend_terms
from .._utils.statistics import robust_spread
from .._utils.typing import Floats
from .errors import TAILS, Errors, t_divisor

_WIDTH = 2.5  # in robust sds of an input: where the trend starts to level off
_STEPS, _LONGEST_STEP, _SETTLED = 15, 2.5, 0.02  # the last two in log variance, at any site
# Prior sds of the three parts' constants. Those of their other coefficients are learned, from
# one of the sets below, and drawn to `_USUAL_SD`.
_CONSTANT_SDS = (3.0, 0.3, 0.5)
_USUAL_SD, _ITS_WEIGHT = 0.1, 1.0
_PARTS = np.array([[1.0, 1.0, 0.0], [1.0, 0.0, 1.0]])  # each variance as a sum of the parts

Parts = tuple[float, float, float]  # the prior sds to start from; a part with 0 stays constant
FLAT, TOGETHER, APART = (0, 0, 0), (1, 0, 0), (1, 0.3, 0.3)


def fit_trend(X: Floats, errors: Errors, parts: Parts) -> Trend:
    """By Fisher scoring, with MacKay's updates of the prior sds."""
    centre, width = np.median(X, axis=0), _WIDTH * robust_spread(X)
    every = trend_terms((X - centre) / width)
    means = np.append(0, every[:, 1:].mean(axis=0))
    terms = (every - means)[:, : None if any(parts) else 1]
    q = terms.shape[1]
    mixing, coef = np.kron(_PARTS, np.eye(q)), np.zeros((3, q))
    sds = np.column_stack([_CONSTANT_SDS, np.outer(parts, np.ones(q - 1))])
    for _ in range(_STEPS):
        slope, information = _score(terms, errors, _PARTS @ coef @ terms.T)
        precision = np.maximum(sds.ravel(), 1e-6) ** -2
        root = cho_factor(mixing.T @ information @ mixing + np.diag(precision))
        step = cho_solve(root, mixing.T @ slope - precision * coef.ravel()).reshape(3, q)
        length = np.abs(_PARTS @ step @ terms.T).max()
        coef += step / max(1.0, length / _LONGEST_STEP)
        if length < _SETTLED:
            break
        if q > 1 and length < _LONGEST_STEP:
            determined = 1 - precision * np.diagonal(cho_solve(root, np.eye(3 * q)))
            count = determined.reshape(3, q)[:, 1:].sum(axis=1) + _ITS_WEIGHT
            squares = np.sum(coef[:, 1:] ** 2, axis=1) + _ITS_WEIGHT * _USUAL_SD**2
            sds[:, 1:] = (np.sqrt(squares / count) * np.sign(parts))[:, None]

    both = np.pad(_PARTS @ coef, ((0, 0), (0, len(means) - q)))
    both[:, 0] -= both @ means
    values = both @ every.T
    return Trend(centre, width, both, np.column_stack([values.min(axis=1), values.max(axis=1)]))


def _score(terms: Floats, errors: Errors, logs: Floats) -> tuple[Floats, Floats]:
    """The gradient of `Errors.scores` in both trends' coefficients, and its information."""
    of_values, in_rows = errors.variances(logs[:, :, None])
    function, noise = np.exp(logs) * [errors.latent, errors.learned]
    by_values, information = _in_log_variance(errors.values**2 / of_values, np.ones(len(terms)))
    shares = np.array([function, noise / errors.counts]) / of_values[:, 0]
    slopes, curvatures = shares * by_values, shares[:, None] * shares * information

    by_scatter, information = _in_log_variance(errors.scatter / in_rows, errors.repeats)
    share = noise / in_rows[:, 0] * (errors.repeats > 0)
    slopes[1] += share * by_scatter
    curvatures[1, 1] += share**2 * information
    both, own = (
        terms.T * curvatures[0, 1] @ terms,
        [terms.T * curvatures[k, k] @ terms for k in (0, 1)],
    )
    return (slopes @ terms).ravel(), np.block([[own[0], both], [both, own[1]]])


def _in_log_variance(squares: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The slope and the information for sums of `counts` standardised squares (site, output)."""
    pull = np.mean(squares / (t_divisor(counts)[:, None] + squares), axis=1)
    return ((TAILS + counts) * pull - counts) / 2, counts * TAILS / (2 * (TAILS + counts + 2))
