"""Ridge regression under white noise, which gives a start for the coefficients' prior variances."""

import numpy as np

from .._linalg import dense
from .._linalg.regression import NormalEquations
from .._model.likelihood import prior_precision
from .._typing import Floats, Ints

# The first prior variance of a term's effect, over that of the noise: usually, and if `is_smooth`.
_MODEST, _AMPLE = 100, 1e10
_UPDATES = 4
_SCALE_LIMITS = 1e-3, 1e11


def ridge_fit(
    terms: Floats, scale_index: Ints, y: Floats, is_smooth: bool = False
) -> tuple[Floats, Floats]:
    """The residuals, and each coefficient group's prior variance over the residuals' variance.

    The variances come from a few of MacKay's fixed-point updates of the evidence, which has several
    modes. For a very smooth function they start from above.
    """
    gram, moments = dense.gram(terms), terms.T @ y
    members = scale_index[:, None] == np.arange(scale_index.max() + 1)
    scales = (
        (_AMPLE if is_smooth else _MODEST) * len(y) / np.maximum(np.diagonal(gram) @ members, 1e-6)
    )
    for _ in range(_UPDATES if len(scales) else 1):
        equations = NormalEquations(gram.copy(), prior_precision(scale_index, scales))
        coef, determined = dense.cho_solve(equations.root, moments), equations.determined
        residuals = y - dense.matmul(terms, coef)
        variance = np.sum(residuals**2) / max(1, len(y) - determined.sum()) + 1e-20
        scales = np.sum(coef**2, axis=1) @ members / (determined @ members + 1e-3) / variance
        scales = np.clip(scales, *_SCALE_LIMITS)
    return residuals, scales
