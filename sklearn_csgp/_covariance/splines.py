"""Quadratic splines for the warps, whose slope is linear between knots and constant beyond."""

import numpy as np

from .._runtime.compilation import compiled_in_place
from .._typing import Floats


class Splines:
    """Several functions of each input, each of which is 0 at the first knot.

    `knots` are (input, knot), and the `slopes` there are (input, knot, function).
    """

    def __init__(self, knots: Floats, slopes: Floats) -> None:
        self._knots = np.array(knots, float, order="C")
        self._pieces = np.zeros((3, *slopes.shape))  # each piece's coefficients of 1, u and u^2
        self._pieces[1] = slopes
        _complete(self._knots, self._pieces)

    def __call__(self, X: Floats, derivative: bool = False) -> Floats:
        """The values or derivatives (point, input, function) at X (point, input).

        If X has a first axis for draws, each draw takes the next of the splines' sets of inputs.
        """
        out = np.empty((*X.shape, self._pieces.shape[-1]))
        points = np.array(X, float, order="C").reshape(-1, *X.shape[-2:])
        _evaluate(points, self._knots, self._pieces, derivative, out.reshape(*points.shape, -1))
        return out

    def inverse(self, values: Floats) -> Floats:
        """Where the first function of each input, which must rise, has these values."""
        out = np.empty(values.shape)
        for k, (heights, slopes, bends) in enumerate(self._pieces[..., 0].swapaxes(0, 1)):
            j = np.searchsorted(heights[1:], values[:, k], side="right")
            rise = values[:, k] - heights[j]
            end_slope = np.sqrt(slopes[j] ** 2 + 4 * bends[j] * np.maximum(rise, 0))
            out[:, k] = self._knots[k, j] + 2 * rise / (slopes[j] + end_slope)
        return out


@compiled_in_place
def _complete(knots: Floats, pieces: Floats) -> None:
    """Fill in the constant and the quadratic coefficients of the pieces, from their slopes.

    A nearly singular saved emulator keeps its last digits only with this order of rounding.
    """
    for k in range(len(knots)):
        for j in range(knots.shape[1] - 1):
            gap = knots[k, j + 1] - knots[k, j]
            for c in range(pieces.shape[-1]):
                left, right = pieces[1, k, j, c], pieces[1, k, j + 1, c]
                pieces[0, k, j + 1, c] = pieces[0, k, j, c] + gap * (left + right) / 2
                pieces[2, k, j, c] = (right - left) / (2 * gap) if gap > 0 else 0.0


@compiled_in_place
def _evaluate(X: Floats, knots: Floats, pieces: Floats, derivative: bool, out: Floats) -> None:
    count, m, d = X.shape
    for s in range(count):
        for i in range(m):
            for k in range(d):
                own, j = s * d + k, 0
                for later in range(1, knots.shape[1]):
                    j += knots[own, later] <= X[s, i, k]
                u = X[s, i, k] - knots[own, j]
                beyond = u if u > 0 else 0.0
                for c in range(out.shape[-1]):
                    bend = beyond * pieces[2, own, j, c]
                    slope = pieces[1, own, j, c] + bend
                    out[s, i, k, c] = (
                        slope + bend if derivative else pieces[0, own, j, c] + u * slope
                    )
