"""Keep predictive means from exploding, and let an established trend go on.

A mean is clipped to the `limits` around the training values. Where the trend passes one
of them, that limit follows it at the same margin.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._data.observations import Observations
from .._typing import Floats


@dataclass(frozen=True)
class PredictionBounds:
    """For standardised outputs. `trend` holds a quadratic form in (1, x) for each of them."""

    limits: Floats
    margin: Floats
    trend: Floats | None

    @classmethod
    def around(cls, y: Floats, spans: Floats | float, trend: Floats | None) -> Self:
        """So many of their spans beyond the outputs y."""
        margin = spans * np.ptp(y, axis=0)
        return cls(np.array([y.min(axis=0) - margin, y.max(axis=0) + margin]), margin, trend)

    @property
    def widens(self) -> bool:
        """Whether what is cut from a mean joins its std. Saved format 1 knows neither."""
        return self.trend is not None

    def clip(self, X: Floats, means: Floats) -> Floats:
        """Means (draw, m, t) or (m, t) at the scaled inputs X. If none moves, the same array."""
        low, high = self.limits
        if not np.count_nonzero(is_out := (means < low) | (means > high)):
            return means
        out = means.clip(low, high)
        if self.trend is not None:
            rows = np.flatnonzero(is_out.reshape(-1, *means.shape[-2:]).any(axis=(0, 2)))
            out[..., rows, :] = means[..., rows, :].clip(*self._bounds(X[rows]))
        return out

    def _bounds(self, X: Floats) -> tuple[Floats, Floats]:
        assert self.trend is not None
        z = with_ones(X)
        trend = np.transpose([np.sum(z @ form * z, axis=1) for form in self.trend])
        low, high = self.limits
        return np.minimum(low, trend - self.margin), np.maximum(high, trend + self.margin)


def reached(runs: Observations) -> Floats:
    """The values, and those to which the slopes would lead halfway to the next run."""
    if runs.steps is None:
        return runs.y
    half_gap = len(runs.values) ** (-1 / runs.X.shape[1]) / 2
    rises = half_gap * runs.y * ~runs.is_value[:, None]
    return np.vstack([runs.y[runs.rows_of_owners] + side * rises for side in (-1, 1)])


def with_ones(X: Floats) -> Floats:
    return np.column_stack([np.ones(len(X)), X])
