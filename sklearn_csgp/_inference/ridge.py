"""Ridge regression with a prior variance for each set of terms, as a start for those variances."""

import numpy as np

from .._linalg import dense
from .._linalg.regression import NormalEquations
from .._model.likelihood import prior_precision
from .._typing import Floats, Ints

_MODEST, _AMPLE = 100, 1e10  # a first prior variance, as a multiple of the noise's


def ridge_fit(
    terms: Floats, scale_index: Ints, y: Floats, is_smooth: bool = False
) -> tuple[Floats, Floats]:
    """Residuals and prior variances (relative to theirs) under white noise.

    The variances come from a few of MacKay's fixed-point updates of the evidence, which
    has several modes. For a very smooth function they start from above.
    """
    gram, moments = dense.gram(terms), terms.T @ y
    members = scale_index[:, None] == np.arange(scale_index.max() + 1)
    scales = (
        (_AMPLE if is_smooth else _MODEST) * len(y) / np.maximum(np.diagonal(gram) @ members, 1e-6)
    )
    for _ in range(4 if len(scales) else 1):
        equations = NormalEquations(gram.copy(), prior_precision(scale_index, scales))
        coef, determined = dense.cho_solve(equations.root, moments), equations.determined
        residuals = y - dense.matmul(terms, coef)
        variance = np.sum(residuals**2) / max(1, len(y) - determined.sum()) + 1e-20
        scales = np.sum(coef**2, axis=1) @ members / (determined @ members + 1e-3) / variance
        scales = np.clip(scales, 1e-3, 1e11)
    return residuals, scales
