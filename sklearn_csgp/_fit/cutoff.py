"""The paper's choice of C, for users to pass to a fit."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from .._covariance.maps import unit_scaled
from .._data.arguments import check_number
from .._data.validation import reject_non_numbers
from .._runtime.threads import own_threads
from .selection.density import simplex_cutoff


def cutoff_for_density(X: ArrayLike, density: float) -> float:
    """Find the largest ``C`` that keeps the correlation matrix within a density.

    This is the choice of ``C`` in Kaufman et al. (2011). It is measured on ``X``, after
    scaling each input to [0, 1], at the ranges summing to ``C`` that give the most
    non-zeros. It applies to a fit with ``whiten=False``.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The design.
    density : float
        The largest share of off-diagonal entries that may be non-zero, in (0, 1].

    Returns
    -------
    float

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import cutoff_for_density
    >>> X = np.random.default_rng(0).random((2000, 4))
    >>> round(cutoff_for_density(X, 0.02), 1)
    0.8
    """
    check_number("density", density, most=1)
    reject_non_numbers(X, "X")
    data = check_array(X, dtype=np.float64, ensure_min_samples=2, input_name="X")
    with own_threads():
        return simplex_cutoff(unit_scaled(data), density)
