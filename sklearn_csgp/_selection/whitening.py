"""When to try rotating the inputs to their principal components, and on what."""

import numpy as np

from .._utils.statistics import winsorised
from .._utils.typing import Floats
from .._utils.validation import as_matrix
from ..features import InputScaler, LegendreFeatures, _count_terms
from .mean import MOST_ENTRIES_IN_A_STUDY, ridge_fit
from .request import Request

PENALTY_FOR_AXES = 3.0  # in log density: the ranges no longer refer to the user's inputs
_COLLINEAR = 10.0  # the condition number of the correlation matrix that makes whitening a candidate
_ROWS_PER_INPUT = 10  # with fewer, inputs look collinear by chance
_DEGREE, _ROWS_PER_TERM, _MOST_TERMS = 3, 5, 200


def may_whiten(X: Floats, request: Request) -> bool:
    """Whether the choice is ours, and worth a trial."""
    is_open = request.whiten is None and request.ranges is None and request.ties is None
    return is_open and len(X) >= _ROWS_PER_INPUT * X.shape[1] and _is_collinear(X)


def cubic_residuals(X: Floats, y: Floats) -> Floats:
    """What a polynomial leaves for the kernel. Its span is the same along any axes."""
    n, d = X.shape
    most = max(1, min(n / _ROWS_PER_TERM, _MOST_TERMS, MOST_ENTRIES_IN_A_STUDY / n))
    degree = max(p for p in range(_DEGREE + 1) if _count_terms(d, p, _DEGREE) <= most)
    terms = as_matrix(LegendreFeatures(degree, _DEGREE).fit_transform(X))
    return ridge_fit(terms, np.zeros(terms.shape[1], int), y)[0]


def _is_collinear(X: Floats) -> bool:
    tamed = winsorised(as_matrix(InputScaler().fit_transform(X)))
    tamed = tamed[:, np.ptp(tamed, axis=0) > 0]
    if tamed.shape[1] < 2:
        return False
    variances = np.linalg.eigvalsh(np.corrcoef(tamed.T))
    return bool(variances[-1] > _COLLINEAR * variances[0])
