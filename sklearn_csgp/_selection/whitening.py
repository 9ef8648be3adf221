"""Whether to rotate the inputs to their principal components."""

import numpy as np

from .._model.noise import Noise
from .._utils.typing import Floats
from .._utils.validation import as_matrix
from ..features import InputScaler, LegendreFeatures, _count_terms
from .mean import ridge_fit
from .request import Request
from .trials import find_patches, patch_score
from .unseen import MOST_SITES

_COLLINEAR = 10.0  # the condition number of the correlation matrix that makes whitening a candidate
CLEARLY_BETTER = 3.0  # log units
_ROWS_PER_INPUT = 10


def may_whiten(X: Floats, request: Request) -> bool:
    """Whether the choice is ours, and worth a trial."""
    is_open = request.whiten is None and request.ranges is None
    return is_open and len(X) >= _ROWS_PER_INPUT * X.shape[1] and _is_collinear(X[:MOST_SITES])


def choose_whitening(
    X: Floats, y: Floats, noise: Noise, request: Request
) -> tuple[bool, dict[str, float]]:
    """Whiten collinear inputs if that makes a cubic's residuals clearly more likely."""
    if not may_whiten(X, request):
        return bool(request.whiten), {}
    n, d = X.shape
    raw, white = (as_matrix(InputScaler(whiten).fit_transform(X)) for whiten in (False, True))
    degree = max(p for p in range(4) if _count_terms(d, p, 3) <= min(n / 5, 200, 3e7 / n) or not p)
    terms = as_matrix(LegendreFeatures(degree, 3).fit_transform(white))
    residuals = ridge_fit(terms, np.zeros(terms.shape[1], int), y)[0]
    patches = find_patches(white)
    scores = {
        name: patch_score(scaled, residuals, noise, patches, request)
        for name, scaled in (("raw", raw), ("whitened", white))
    }
    return scores["whitened"] > scores["raw"] + CLEARLY_BETTER, scores


def _is_collinear(X: Floats) -> bool:
    unit = as_matrix(InputScaler().fit_transform(X))
    tamed = np.clip(unit, *np.quantile(unit, [0.01, 0.99], axis=0, method="nearest"))
    tamed = tamed[:, np.ptp(tamed, axis=0) > 0]
    if tamed.shape[1] < 2:
        return False
    variances = np.linalg.eigvalsh(np.corrcoef(tamed.T))
    return bool(variances[-1] > _COLLINEAR * variances[0])
