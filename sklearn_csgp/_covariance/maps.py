"""Fixed maps of the inputs, as plain arrays.

Each maps an array (point, input) to another. `pull_back` is the chain rule: it turns gradients
(input, point, column) with respect to the map's output into gradients with respect to its input. A
`stacked` map holds one for each draw, and its points and gradients have a first axis for the draws.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.statistics import rounding_of
from .._typing import Floats
from .splines import Splines

FARTHEST = 1e6  # scaled inputs are clipped here, so that no power of them overflows
_NO_VARIANCE = 1e-13  # whitening drops a component with under this share of the first's variance


@dataclass(frozen=True, eq=False)
class Scaling:
    """(X - origin) @ matrix + offset, once each input with a log scale s is arcsinh(x / s)."""

    origin: Floats
    matrix: Floats
    offset: Floats
    log_scales: Floats | None = None
    whiten: bool = False

    name: ClassVar[str] = "scale"

    @classmethod
    def of(cls, X: Floats, whiten: bool = False, log_scales: Floats | None = None) -> Self:
        """The map of these rows onto [0, 1], along their principal axes if it is to `whiten`.

        An input that never varied maps to 0.
        """
        data, d = _logged(X, log_scales), X.shape[1]
        origin, spans = data.min(axis=0), np.ptp(data, axis=0)
        varies = spans > rounding_of(origin)
        matrix = np.diag(np.divide(1, spans, out=np.zeros(d), where=varies))
        if not (whiten and varies.any()):
            return cls(origin, matrix, np.zeros(d), log_scales, whiten)
        unit = (data - origin) @ matrix
        spreads = np.where(varies, unit.std(axis=0), 1)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov((unit / spreads).T)))
        variances, axes = variances[::-1], axes[:, ::-1]
        # An eigenvector's sign is arbitrary; uneven weights settle it even in a tie.
        axes = axes * np.sign(np.sqrt(np.arange(2, d + 2)) @ axes)
        rotation = axes * (variances > _NO_VARIANCE * variances[0]) / spreads[:, None]
        rotated = unit @ rotation
        spans = np.where(rotation.any(axis=0), np.ptp(rotated, axis=0), 1)
        offset = -rotated.min(axis=0) / spans
        return cls(origin, matrix @ rotation / spans, offset, log_scales, whiten)

    def __call__(self, X: Floats) -> Floats:
        out = (self.logged(X) - self.origin).dot(self.matrix) + self.offset
        return np.maximum(np.minimum(out, FARTHEST, out=out), -FARTHEST, out=out)

    @cached_property
    def may_drop(self) -> bool:
        """Whether the matrix may be singular, so that a move in some direction is lost."""
        return self.whiten or not self.matrix.any(axis=1).all()

    def logged(self, X: Floats) -> Floats:
        return _logged(X, self.log_scales)

    def pull_back(self, X: Floats, gradients: Floats) -> Floats:
        out = (self.matrix @ gradients.reshape(len(gradients), -1)).reshape(*X.T.shape, -1)
        return out if self.log_scales is None else out * self._rates(X).T[:, :, None]

    def spans_at(self, X: Floats) -> Floats:
        """The change in each input, near X, that moves the scaled point by 1; 0 for a constant."""
        lengths = np.linalg.norm(self.matrix, axis=1)
        return 1 / np.where(lengths > 0, lengths, np.inf) / self._rates(X)

    def _rates(self, X: Floats) -> Floats:
        """The slopes of `logged`."""
        if self.log_scales is None:
            return np.ones(X.shape)
        return 1 / np.where(self.log_scales > 0, np.hypot(X, self.log_scales), 1)


def _logged(X: Floats, scales: Floats | None) -> Floats:
    if scales is None:
        return X
    out, is_logged = X.copy(), scales > 0
    out[:, is_logged] = np.arcsinh(X[:, is_logged] / scales[is_logged])
    return out


def unit_scaled(X: Floats) -> Floats:
    """X with each input scaled to [0, 1]."""
    return Scaling.of(X)(X)


@dataclass(frozen=True, eq=False)
class Subset:
    """The inputs that screening kept. It is the one map with fewer outputs than inputs."""

    is_kept: np.ndarray

    name: ClassVar[str] = "subset"

    def __call__(self, X: Floats) -> Floats:
        return X.compress(self.is_kept, axis=-1)

    def pull_back(self, X: Floats, gradients: Floats) -> Floats:
        return self.padded(gradients, 0.0, axis=0)

    def padded(self, values: np.ndarray, fill: ArrayLike, axis: int = -1) -> np.ndarray:
        """The values with `fill` inserted along this axis, for each input that was left out."""
        values = np.moveaxis(values, axis, 0)
        out = np.full((len(self.is_kept), *values.shape[1:]), fill, values.dtype)
        out[self.is_kept] = values
        return np.ascontiguousarray(np.moveaxis(out, 0, axis))

    def embedded(self, matrix: Floats, diagonal: Floats | float = 1.0) -> Floats:
        """Extend a square matrix to all the inputs. Those left out get only a `diagonal` entry."""
        out = np.diag(np.full(len(self.is_kept), diagonal))
        out[np.ix_(self.is_kept, self.is_kept)] = matrix
        return out


@dataclass(frozen=True, eq=False)
class Warping:
    """An increasing map of each input, whose slope is linear between `knots` (input, knot)."""

    knots: Floats
    slopes: Floats

    name: ClassVar[str] = "warp"

    @classmethod
    def stacked(cls, maps: Sequence[Self]) -> Self:
        """One map for all the draws, which treats each draw's inputs as further inputs."""
        return cls(np.vstack([one.knots for one in maps]), np.vstack([one.slopes for one in maps]))

    def __call__(self, X: Floats) -> Floats:
        return self._splines(X)[..., 0]

    def inverse(self, X: Floats) -> Floats:
        return self._splines.inverse(X)

    def pull_back(self, X: Floats, gradients: Floats) -> Floats:
        return gradients * self._splines(X, derivative=True)[..., 0].mT[..., None]

    @cached_property
    def _splines(self) -> Splines:
        return Splines(self.knots, self.slopes[:, :, None])


@dataclass(frozen=True, eq=False)
class Mixing:
    """X @ matrix + offset. The matrix has been divided by the `spans` of the mixed runs."""

    matrix: Floats
    offset: Floats | float = 0.0
    spans: Floats | float = 1.0

    name: ClassVar[str] = "metric"

    @classmethod
    def of(cls, X: Floats, matrix: Floats) -> Self:
        """Mix by this matrix, and then map the rows of X onto [0, 1]."""
        mixed = X @ matrix
        spans = np.ptp(mixed, axis=0)
        spans = np.where(spans > 0, spans, 1)
        return cls(matrix / spans, -mixed.min(axis=0) / spans, spans)

    @classmethod
    def stacked(cls, maps: Sequence[Self]) -> Self:
        """One map for all the draws. It leaves out their offsets."""
        return cls(np.array([one.matrix for one in maps]))

    def __call__(self, X: Floats) -> Floats:
        return X @ self.matrix + self.offset

    def inverse(self, X: Floats) -> Floats:
        return np.linalg.solve(self.matrix.T, (X - self.offset).T).T

    def pull_back(self, X: Floats, gradients: Floats) -> Floats:
        rows = gradients.reshape(*self.matrix.shape[:-1], -1)
        return (self.matrix @ rows).reshape(gradients.shape)


InputMap = Scaling | Subset | Warping | Mixing


def through(maps: Iterable[InputMap], X: Floats) -> Floats:
    """The points after each of the maps in turn."""
    for one in maps:
        X = one(X)
    return X


def pull_back_through(maps: Sequence[InputMap], X: Floats, gradients: Floats) -> Floats:
    """Turn gradients in the output of `through` into gradients in X."""
    if len(maps) > 1:
        gradients = pull_back_through(maps[1:], maps[0](X), gradients)
    return maps[0].pull_back(X, gradients) if maps else gradients
