"""Directional derivatives as central differences."""

import numpy as np
from scipy.sparse import csr_array

from .._typing import Floats, Ints


def central_differences(
    X: Floats, owners: Ints, steps: Floats, half_widths: Floats | float
) -> tuple[Floats, csr_array]:
    """Return points, and the matrix that turns a function's values there into each row's quantity.

    A row whose step is 0 stands for the value at that row of X. Any other row i stands for the
    derivative at the row `owners[i]`, in the direction from there to `X[i]`. There is a point for
    each row, and then a second for each derivative.
    """
    n, slopes = len(X), np.flatnonzero(steps)
    widths, centres = np.broadcast_to(half_widths, n)[slopes], X[owners[slopes]]
    reaches = (X[slopes] - centres) * (widths / steps[slopes])[:, None]
    points, entries = np.vstack([X, centres - reaches]), np.append(np.ones(n), -1 / (2 * widths))
    points[slopes], entries[slopes] = centres + reaches, 1 / (2 * widths)
    places = np.append(np.arange(n), slopes), np.arange(len(points))
    return points, csr_array((entries, places), (n, len(points)))
