"""Keep predictive means from exploding far from the runs, but let an established trend go on.

A mean is clipped to the `limits` around the training values. Where the trend, with the same margin
around it, passes a limit, that limit follows it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._data.observations import Observations
from .._typing import Floats, Ints


@dataclass(frozen=True)
class PredictionBounds:
    """Bounds on standardised outputs. `trend` holds a quadratic form in (1, x) for each output.

    The matrix of a form may lack its last rows, which are then 0.
    """

    limits: Floats
    margin: Floats
    trend: Floats | None

    @classmethod
    def around(cls, y: Floats, spans: Floats | float, trend: Floats | None) -> Self:
        """Bounds whose margin beyond each output of y is `spans` times that output's span."""
        margin = spans * np.ptp(y, axis=0)
        return cls(np.array([y.min(axis=0) - margin, y.max(axis=0) + margin]), margin, trend)

    @property
    def widens(self) -> bool:
        """Whether what is cut from a mean joins its std. It does not in files of format 1."""
        return self.trend is not None

    def clip(self, X: Floats, means: Floats) -> Floats:
        """Clip means ([draw,] m, t) at the scaled inputs X. Return the same array if none moves."""
        low, high = self.limits
        if not np.count_nonzero(is_out := (means < low) | (means > high)):
            return means
        out, is_out = means.copy(), is_out.reshape(-1, *means.shape[-2:]).any(axis=0)
        rows, columns = np.flatnonzero(is_out.any(axis=1)), np.flatnonzero(is_out.any(axis=0))
        cells = ..., rows[:, None], columns
        out[cells] = means[cells].clip(*self._bounds(X[rows], columns))
        return out

    def _bounds(self, X: Floats, columns: Ints) -> tuple[Floats, Floats]:
        (low, high), margin, z = self.limits[:, columns], self.margin[columns], with_ones(X)
        if self.trend is None:
            return low, high
        rows_of_forms = self.trend[columns].swapaxes(0, 1)
        trend = sum(z[:, [i]] * (z @ row.T) for i, row in enumerate(rows_of_forms))
        return np.minimum(low, trend - margin), np.maximum(high, trend + margin)


def reached(runs: Observations) -> Floats:
    """The outputs that the bounds must hold: the values, and where slopes lead from them.

    A slope is followed in both directions, for half the typical spacing of the runs.
    """
    if runs.steps is None:
        return runs.y
    half_gap = len(runs.values) ** (-1 / runs.X.shape[1]) / 2
    rises = half_gap * runs.y * ~runs.is_value[:, None]
    return np.vstack([runs.y[runs.rows_of_owners] + side * rises for side in (-1, 1)])


def with_ones(X: Floats) -> Floats:
    return np.column_stack([np.ones(len(X)), X])
