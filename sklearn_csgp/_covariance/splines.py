"""Functions whose slope is piecewise linear between knots, and constant beyond them."""

import numpy as np

from .._utils.compilation import compiled
from .._utils.typing import Floats


def integrate(X: Floats, knots: Floats, slopes: Floats) -> Floats:
    """(point, input, function), for `knots` (input, knot) and `slopes` (input, knot, function).

    Each function is 0 at its first knot.
    """
    arrays = (np.require(one, float, ("C", "W")) for one in (X, knots, slopes))
    return _integrate(*arrays)


@compiled
def _integrate(X: Floats, knots: Floats, slopes: Floats) -> Floats:
    d, count, width = slopes.shape
    levels, bends = np.zeros(slopes.shape), np.zeros(slopes.shape)
    for k in range(d):
        for j in range(count - 1):
            gap = knots[k, j + 1] - knots[k, j]
            for c in range(width):
                left, right = slopes[k, j, c], slopes[k, j + 1, c]
                levels[k, j + 1, c] = levels[k, j, c] + gap * (left + right) / 2
                bends[k, j, c] = (right - left) / (2 * gap) if gap > 0 else 0.0
    out = np.empty((len(X), d, width))
    for i in range(len(X)):
        for k in range(d):
            passed = 0
            for j in range(count):
                passed += knots[k, j] <= X[i, k]
            j = max(passed - 1, 0)
            u = X[i, k] - knots[k, j]
            for c in range(width):
                out[i, k, c] = levels[k, j, c] + u * (slopes[k, j, c] + max(u, 0) * bends[k, j, c])
    return out
