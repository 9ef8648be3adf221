"""Decide whether to try whitening: rotating the inputs to their principal components."""

import numpy as np

from ..._covariance.maps import unit_scaled
from ..._inference.ridge import ridge_fit
from ..._numerics.legendre import Legendre, count_terms
from ..._numerics.statistics import winsorised
from ..._typing import Floats
from ..settings import Settings
from .mean import MOST_ENTRIES_IN_A_STUDY

# The log density that whitening or logarithms must gain, since the ranges then do not refer to the
# user's own inputs.
PENALTY_FOR_AXES = 3.0
_COLLINEAR = 10.0  # the condition number of the correlation matrix that makes whitening a candidate
_ROWS_PER_INPUT = 10  # with fewer, inputs look collinear by chance
_DEGREE, _ROWS_PER_TERM, _MOST_TERMS = 3, 5, 200  # of the polynomial in `cubic_residuals`


def may_whiten(X: Floats, settings: Settings) -> bool:
    """Whether the arguments leave whitening open, and the inputs are clearly collinear."""
    is_open = (
        settings.whiten is None and settings.ranges is None and not settings.embedding.has_discrete
    )
    return is_open and len(X) >= _ROWS_PER_INPUT * X.shape[1] and _is_collinear(X)


def cubic_residuals(X: Floats, y: Floats) -> Floats:
    """The residuals of a cubic, or of a lower degree if rows are few, which judge whitening.

    A complete polynomial spans the same functions along any axes, so it favours neither choice.
    """
    n, d = X.shape
    most = max(1, min(n / _ROWS_PER_TERM, _MOST_TERMS, MOST_ENTRIES_IN_A_STUDY / n))
    degree = max(p for p in range(_DEGREE + 1) if count_terms(d, p, _DEGREE) <= most)
    terms = Legendre.complete(d, degree, _DEGREE)(X)
    return ridge_fit(terms, np.zeros(terms.shape[1], int), y)[0]


def _is_collinear(X: Floats) -> bool:
    tamed = winsorised(unit_scaled(X))
    tamed = tamed[:, np.ptp(tamed, axis=0) > 0]
    if tamed.shape[1] < 2:
        return False
    variances = np.linalg.eigvalsh(np.corrcoef(tamed.T))
    return bool(variances[-1] > _COLLINEAR * variances[0])
