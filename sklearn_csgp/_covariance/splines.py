"""Increasing functions whose slope is piecewise linear between knots, and constant beyond."""

import numpy as np

from .._utils.threads import compiled
from .._utils.typing import Floats


class Splines:
    """One for each row of `knots`, as a linear function of its slopes there.

    Each is 0 at its first knot, and a parabola on each piece that its knots cut the line into.
    """

    def __init__(self, knots: Floats) -> None:
        self._knots = np.ascontiguousarray(knots)
        self._parabolas = np.array([_parabolas(own) for own in knots])

    def __call__(self, X: Floats, slopes: Floats) -> Floats:
        """Apply each to its column of X."""
        coef = np.einsum("kjpi,ki->kjp", self._parabolas, slopes, order="C")
        return _evaluate(np.require(X, requirements=("C", "W")), self._knots, coef)


def _parabolas(knots: Floats) -> Floats:
    """(piece, power, knot): what each knot's slope adds to the coefficients on each piece."""
    count, widths = len(knots), np.diff(knots)[:, None]
    at_knots = np.eye(count)
    left, right = at_knots[:-1], at_knots[1:]
    out = np.zeros((count + 1, 3, count))
    out[2:, 0] = np.cumsum(widths * (left + right) / 2, axis=0)
    out[0, 1], out[1:, 1] = at_knots[0], at_knots
    out[1:-1, 2] = (right - left) / (2 * np.where(widths > 0, widths, np.inf))
    return out


@compiled
def _locate(x: float, knots: Floats, k: int) -> tuple[int, float]:
    """The piece that holds x, and how far x lies past its knot."""
    piece = 0
    for i in range(knots.shape[1]):
        piece += knots[k, i] <= x
    return piece, x - knots[k, max(piece - 1, 0)]


@compiled
def _evaluate(X: Floats, knots: Floats, coef: Floats) -> Floats:
    out = np.empty(X.shape)
    for i in range(X.shape[0]):
        for k in range(X.shape[1]):
            j, u = _locate(X[i, k], knots, k)
            out[i, k] = coef[k, j, 0] + u * (coef[k, j, 1] + u * coef[k, j, 2])
    return out
