"""When to try rotating the inputs to their principal components, and on what."""

import numpy as np

from ..._covariance.maps import unit_scaled
from ..._inference.ridge import ridge_fit
from ..._numerics.legendre import Legendre, count_terms
from ..._numerics.statistics import winsorised
from ..._typing import Floats
from ..settings import Settings
from .mean import MOST_ENTRIES_IN_A_STUDY

PENALTY_FOR_AXES = 3.0  # in log density: the ranges no longer refer to the user's inputs
_COLLINEAR = 10.0  # the condition number of the correlation matrix that makes whitening a candidate
_ROWS_PER_INPUT = 10  # with fewer, inputs look collinear by chance
_DEGREE, _ROWS_PER_TERM, _MOST_TERMS = 3, 5, 200


def may_whiten(X: Floats, settings: Settings) -> bool:
    """Whether the choice is ours, and worth a trial."""
    is_open = (
        settings.whiten is None
        and settings.ranges is None
        and not settings.embedding.has_categories
    )
    return is_open and len(X) >= _ROWS_PER_INPUT * X.shape[1] and _is_collinear(X)


def cubic_residuals(X: Floats, y: Floats) -> Floats:
    """What a polynomial leaves for the kernel. Its span is the same along any axes."""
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
