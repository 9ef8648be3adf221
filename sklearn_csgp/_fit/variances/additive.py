"""Fit the additive parts of the two log variances to a model's residuals.

They are sums of three components: one that both share, one for the function's variance alone, and
one for the noise's alone.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._emulator.variance_surface import AdditivePart, additive_terms
from ..._model.validation import Residuals
from ..._numerics.statistics import TINY, robust_spread
from ..._typing import Floats, Ints
from .scoring import TAILS, repeats, t_divisor, variances

_WIDTH = 2.5  # in robust sds of an input: where its terms start to flatten
_MOST_TERMS = 49  # all those of a dozen inputs; a step's time grows as the cube of their number
_STEPS = 15
_LONGEST_STEP, _SETTLED = 2.5, 0.02  # in the largest change of a log variance at any site
_CONSTANT_SDS = (3.0, 0.3, 0.5)  # the prior sds of the three components' constants
# The prior sds of their other coefficients are learned. Each is shrunk towards this value, which
# weighs as much as so many well-determined coefficients.
_USUAL_SD, _ITS_WEIGHT = 0.1, 1.0
_COMPONENTS = np.array([[1.0, 1.0, 0.0], [1.0, 0.0, 1.0]])  # (log variance, component)

# Where the learned sds start. A component with 0 stays constant, so the two variances are constant,
# share one shape, or each have their own.
PriorSds = tuple[float, float, float]
CONSTANT, TOGETHER, APART = (0, 0, 0), (1, 0, 0), (1, 0.3, 0.3)


def fit_additive_part(X: Floats, residuals: Residuals, first_sds: PriorSds) -> AdditivePart:
    """Fit the coefficients by Fisher scoring, with MacKay's updates of their prior sds."""
    centre, width = np.median(X, axis=0), _WIDTH * robust_spread(X)
    every = additive_terms((X - centre) / width)
    means = np.append(0, every[:, 1:].mean(axis=0))
    used = _likeliest(every - means, residuals) if any(first_sds) else slice(1)
    terms = (every - means)[:, used]
    q = terms.shape[1]
    mixing, coef = np.kron(_COMPONENTS, np.eye(q)), np.zeros((3, q))
    sds = np.column_stack([_CONSTANT_SDS, np.outer(first_sds, np.ones(q - 1))])
    for _ in range(_STEPS):
        slope, information = _score(terms, residuals, _COMPONENTS @ coef @ terms.T)
        precision = np.maximum(sds.ravel(), 1e-6) ** -2
        root = cho_factor(mixing.T @ information @ mixing + np.diag(precision), check_finite=False)
        step = cho_solve(root, mixing.T @ slope - precision * coef.ravel()).reshape(3, q)
        length = np.abs(_COMPONENTS @ step @ terms.T).max()
        coef += step / max(1.0, length / _LONGEST_STEP)
        if length < _SETTLED:
            break
        if q > 1 and length < _LONGEST_STEP:
            determined = 1 - precision * np.diagonal(cho_solve(root, np.eye(3 * q)))
            count = determined.reshape(3, q)[:, 1:].sum(axis=1) + _ITS_WEIGHT
            squares = np.sum(coef[:, 1:] ** 2, axis=1) + _ITS_WEIGHT * _USUAL_SD**2
            sds[:, 1:] = (np.sqrt(squares / count) * np.sign(first_sds))[:, None]

    both = np.zeros((2, len(means)))
    both[:, used] = _COMPONENTS @ coef
    both[:, 0] -= both @ means
    values = both @ every.T
    return AdditivePart(
        centre, width, both, np.column_stack([values.min(axis=1), values.max(axis=1)])
    )


def _likeliest(terms: Floats, residuals: Residuals) -> Ints | slice:
    """The columns to use: all, or if they are too many, the constant and the largest scores."""
    if terms.shape[1] <= _MOST_TERMS:
        return slice(None)
    squares = residuals.errors**2 / variances(residuals, np.zeros((2, len(terms), 1)))[0]
    slopes = _in_log_variance(squares / (squares.mean() + TINY), np.ones(len(terms)))[0]
    scores = np.abs(slopes @ terms[:, 1:])
    return np.append(0, 1 + np.sort(np.argsort(-scores, kind="stable")[: _MOST_TERMS - 1]))


def _score(terms: Floats, residuals: Residuals, logs: Floats) -> tuple[Floats, Floats]:
    """The gradient of `log_densities` in both variances' coefficients, and its information."""
    of_errors, in_rows = variances(residuals, logs[:, :, None])
    function, noise = np.exp(logs[0]) * residuals.latent, np.exp(logs[1]) * residuals.nugget[:, 0]
    by_errors, information = _in_log_variance(residuals.errors**2 / of_errors, np.ones(len(terms)))
    shares = np.array([function, noise / residuals.counts[:, 0]]) / of_errors[:, 0]
    slopes, curvatures = shares * by_errors, shares[:, None] * shares * information

    dof = repeats(residuals)[:, 0]
    by_scatter, information = _in_log_variance(residuals.scatter / in_rows, dof)
    share = noise / in_rows[:, 0] * (dof > 0)
    slopes[1] += share * by_scatter
    curvatures[1, 1] += share**2 * information
    both = terms.T * curvatures[0, 1] @ terms
    own = [terms.T * curvatures[k, k] @ terms for k in (0, 1)]
    return (slopes @ terms).ravel(), np.block([[own[0], both], [both, own[1]]])


def _in_log_variance(squares: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The gradient and the information of the t's log density in each site's log variance.

    Each entry of `squares` (site, output) is a sum of `counts` squared standardised errors.
    """
    pull = np.mean(squares / (t_divisor(counts)[:, None] + squares), axis=1)
    return ((TAILS + counts) * pull - counts) / 2, counts * TAILS / (2 * (TAILS + counts + 2))
