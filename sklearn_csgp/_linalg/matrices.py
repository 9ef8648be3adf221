"""Whole matrices of the kernels that the compiled Matérn loop serves, and their derivatives.

Points are in units of their ranges. A derivative D of a square matrix is reported by its inner
products with a stack of symmetric `matrices`, and by its images D v of some `vectors`.

If A holds the slopes of the correlations in their left point along some direction, and the points
move along it at the speeds on a diagonal f, then D = f A - A f.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._covariance import Tangents
from .._utils.compilation import compiled
from .._utils.lanes import LANES
from .._utils.matern import sum_series
from .._utils.typing import Floats
from ..kernels import Anova, Kernel

Found = tuple[Floats, Floats]  # (matrix, parameter), and (point, parameter, vector)


def has_fast_matrix(kernel: Kernel) -> bool:
    inner = kernel._inner if isinstance(kernel, Anova) else kernel
    return not inner.compact and inner._series() is not None


def kernel_matrix(kernel: Kernel, left: Floats, right: Floats) -> "KernelMatrix":
    return (_Product if isinstance(kernel, Anova) else _Radial)(kernel, left, right)


class KernelMatrix(ABC):
    values: Floats

    @abstractmethod
    def __init__(self, kernel: Kernel, left: Floats, right: Floats) -> None: ...

    @abstractmethod
    def left_slopes(self) -> Iterator[Floats]:
        """A, along each input in turn."""

    @abstractmethod
    def _pulls(self, matrices: Floats) -> Floats:
        """(matrix, point, input): the row sums of A times each matrix, entry by entry."""

    @abstractmethod
    def _times(self, directions: Floats, columns: Floats) -> Floats:
        """For each parameter, A along its direction times its columns (point, parameter, any)."""

    def of_moves(self, tangents: Tangents, matrices: Floats, vectors: Floats) -> Found:
        """For parameters that move the points."""
        speeds, directions = tangents.speeds, tangents.directions[tangents.axes]
        sums = 2 * np.einsum("wip,ip->wp", self._pulls(matrices) @ directions.T, speeds)
        moved = speeds[:, :, None] * vectors[:, None]
        if not moved.size:
            return sums, moved
        plain = np.repeat(vectors[:, None], len(tangents.directions), axis=1)
        plain = self._times(tangents.directions, plain)
        return sums, speeds[:, :, None] * plain[:, tangents.axes] - self._times(directions, moved)

    def of_logits(self, matrices: Floats, vectors: Floats) -> Found:
        """For those of the weights of `Anova`."""
        raise NotImplementedError


class _Radial(KernelMatrix):
    """A is the slopes over the distances, times the gaps along its direction."""

    def __init__(self, kernel: Kernel, left: Floats, right: Floats) -> None:
        self._left, self._right = left, right
        self._arguments = kernel._series(), *_laid_out(left, right)
        self.values = _radial(*self._arguments, len(right), False)

    @cached_property
    def _rates(self) -> Floats:
        return _radial(*self._arguments, len(self._right), True)

    def left_slopes(self) -> Iterator[Floats]:
        for left, right in zip(self._left.T, self._right.T, strict=True):
            yield self._rates * (left[:, None] - right)

    def _pulls(self, matrices: Floats) -> Floats:
        return _radial_pulls(self._rates, matrices, *self._arguments[1:])

    def _times(self, directions: Floats, columns: Floats) -> Floats:
        along = ((self._left - self._left.mean(axis=0)) @ directions.T)[:, :, None]
        both = np.hstack([columns, along * columns])
        plain, weighted = np.hsplit(np.tensordot(self._rates, both, 1), 2)
        return along * plain - weighted


class _Product(KernelMatrix):
    """A derivative replaces one factor by its own, so it is the product times their ratio."""

    def __init__(self, kernel: Kernel, left: Floats, right: Floats) -> None:
        assert isinstance(kernel, Anova)
        self._weights = kernel._weights(left.shape[1])
        self._arguments = kernel._inner._series(), self._weights, *_laid_out(left, right)
        self.values = _product(*self._arguments, len(right), left is right)
        self._sums: Floats | None = None

    def left_slopes(self) -> Iterator[Floats]:
        for k in range(len(self._weights)):
            yield _product_slopes(*self._arguments, self.values, k, False)

    def of_logits(self, matrices: Floats, vectors: Floats) -> Found:
        images = np.empty((len(vectors), len(self._weights), vectors.shape[1]))
        for k in range(len(self._weights) if images.size else 0):
            images[:, k] = _product_slopes(*self._arguments, self.values, k, True) @ vectors
        return self._row_sums(matrices)[1].sum(axis=1), images

    def _pulls(self, matrices: Floats) -> Floats:
        return self._row_sums(matrices)[0]

    def _row_sums(self, matrices: Floats) -> Floats:
        """One pass serves both kinds of parameter, which are asked about the same matrices."""
        if self._sums is None:
            self._sums = _product_sums(*self._arguments, self.values, matrices)
        return self._sums

    def _times(self, directions: Floats, columns: Floats) -> Floats:
        out = np.zeros(columns.shape)
        for slopes, shares in zip(self._all_slopes, directions.T, strict=True):
            moved = np.flatnonzero(shares)
            out[:, moved] += shares[moved, None] * np.tensordot(slopes, columns[:, moved], 1)
        return out

    @cached_property
    def _all_slopes(self) -> list[Floats]:
        return list(self.left_slopes())


def _laid_out(left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """The right points get a row for each input, padded to whole lanes."""
    padded = np.zeros((right.shape[1], -(-len(right) // LANES) * LANES))
    padded[:, : len(right)] = right.T
    return np.ascontiguousarray(left), padded


@compiled
def _radial(series: Floats, left: Floats, right: Floats, n: int, wants_rates: bool) -> Floats:
    """The values, or the slopes over the distances. Those multiply no gap at distance 0."""
    out = np.empty((len(left), n))
    row, rates = np.empty(right.shape[1]), np.empty(right.shape[1] * wants_rates)
    is_apart = np.empty(n)
    for i in range(len(left)):
        row[:] = 0
        for k in range(len(right)):
            for j in range(len(row)):
                row[j] += (left[i, k] - right[k, j]) ** 2
        for j in range(len(row)):
            row[j] = np.sqrt(row[j])
        for j in range(n):
            is_apart[j] = row[j] > 0
        sum_series(series, row, rates)
        for j in range(n):
            out[i, j] = rates[j] * is_apart[j] if wants_rates else row[j]
    return out


@compiled
def _radial_pulls(rates: Floats, matrices: Floats, left: Floats, right: Floats) -> Floats:
    n, d = left.shape
    out, row = np.empty((len(matrices), n, d)), np.empty(n)
    for w in range(len(matrices)):
        for i in range(n):
            for j in range(n):
                row[j] = rates[i, j] * matrices[w, i, j]
            for k in range(d):
                total = 0.0
                for j in range(n):
                    total += row[j] * (left[i, k] - right[k, j])
                out[w, i, k] = total
    return out


@compiled
def _along_input(series: Floats, x: float, others: Floats, values: Floats, rates: Floats) -> None:
    for j in range(len(values)):
        values[j] = abs(x - others[j])
    sum_series(series, values, rates)


@compiled
def _product(
    series: Floats, weights: Floats, left: Floats, right: Floats, n: int, is_square: bool
) -> Floats:
    out, no_rates = np.empty((len(left), n)), np.empty(0)
    row, values = np.empty(right.shape[1]), np.empty(right.shape[1])
    for i in range(len(left)):
        size = (i // LANES + 1) * LANES if is_square else len(row)
        row[:] = 1
        for k in range(len(right)):
            _along_input(series, left[i, k], right[k], values[:size], no_rates)
            a = weights[k]
            for j in range(size):
                row[j] *= 1 - a + a * values[j]
        for j in range(i + 1 if is_square else n):
            out[i, j] = row[j]
            if is_square:
                out[j, i] = row[j]
    return out


@compiled
def _product_slopes(
    series: Floats,
    weights: Floats,
    left: Floats,
    right: Floats,
    product: Floats,
    k: int,
    in_logit: bool,
) -> Floats:
    """In the left point along input k, or in the logit of that input's weight."""
    out, a = np.empty(product.shape), weights[k]
    values, rates = np.empty(right.shape[1]), np.empty(right.shape[1])
    for i in range(len(left)):
        _along_input(series, left[i, k], right[k], values, rates)
        for j in range(product.shape[1]):
            own = (1 - a) * (values[j] - 1) if in_logit else rates[j] * (left[i, k] - right[k, j])
            out[i, j] = own * a * product[i, j] / (1 - a + a * values[j])
    return out


@compiled
def _product_sums(
    series: Floats, weights: Floats, left: Floats, right: Floats, product: Floats, matrices: Floats
) -> Floats:
    """(kind, matrix, point, input): the row sums of both kinds of `_product_slopes` times each
    matrix, from one triangle. Of the second kind only the totals are kept right.
    """
    n, d = left.shape
    out = np.zeros((2, len(matrices), d, n))
    values, rates = np.empty(right.shape[1]), np.empty(right.shape[1])
    for i in range(n):
        size = (i // LANES + 1) * LANES
        for k in range(d):
            _along_input(series, left[i, k], right[k], values[:size], rates[:size])
            a, x, others = weights[k], left[i, k], right[k]
            for j in range(i):
                rest = a * product[i, j] / (1 - a + a * values[j])
                rates[j] *= rest * (x - others[j])
                values[j] = rest * (1 - a) * (values[j] - 1)
            for w in range(len(matrices)):
                pull, in_logit, pulls, entries = 0.0, 0.0, out[0, w, k], matrices[w, i]
                for j in range(i):
                    pull += rates[j] * entries[j]
                    in_logit += values[j] * entries[j]
                    pulls[j] -= rates[j] * entries[j]
                pulls[i] += pull
                out[1, w, k, i] = 2 * in_logit
    return out.transpose(0, 1, 3, 2)
