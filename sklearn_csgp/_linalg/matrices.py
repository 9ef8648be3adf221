"""Whole matrices of the kernels that the compiled loops serve, and their derivatives.

Points are in units of their ranges. A derivative D of a square matrix is reported by its inner
products with some symmetric `matrices`, and by its images D v of some `vectors`.

If A holds the slopes of the correlations in their left point along some direction, and the points
move along it at the speeds on a diagonal f, then D = f A - A f.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .._covariance import Tangents
from .._runtime.lanes import LANES
from .._typing import Floats
from ..kernels import Anova, Kernel
from . import dense
from . import matrix_loops as loops

Found = tuple[Floats, Floats]  # (matrix, parameter), and (point, parameter, vector)
_WIDE = 16  # points, and outputs


def has_fast_matrix(kernel: Kernel) -> bool:
    return _function(kernel) is not None


def _function(kernel: Kernel) -> Floats | None:
    """Of one distance, in the form that the loops take."""
    if isinstance(kernel, Anova):
        return None if kernel._inner.compact else kernel._inner._series()
    if kernel._is_radial:
        return None if kernel.compact else kernel._series()
    return kernel._cubic() if kernel.compact else None


def kernel_matrix(kernel: Kernel, left: Floats, right: Floats) -> "KernelMatrix":
    return Layout([kernel], right[None]).at(left[None], is_square=left is right)


class Layout:
    """Kernels of one kind, each with its own right points (kernel, point, input), for the loops."""

    def __init__(self, kernels: Sequence[Kernel], right: Floats) -> None:
        count, self.n, d = right.shape
        self.right = np.zeros((count, d, -(-self.n // LANES) * LANES))
        self.right[:, :, : self.n] = right.swapaxes(1, 2)
        self.series, self._is_radial = (
            np.array(list(map(_function, kernels))),
            kernels[0]._is_radial,
        )
        each = (one._weights(d) if isinstance(one, Anova) else np.ones(d) for one in kernels)
        self.weights = np.empty(0) if self._is_radial else np.array(list(each))

    def at(self, left: Floats, is_square: bool = False) -> "KernelMatrix":
        """For left points (kernel, point, input). If they are the right ones, half is spared."""
        kind = _Radial if self._is_radial else _Product
        return kind(self, np.ascontiguousarray(left), is_square)


class KernelMatrix(ABC):
    """`stack` has a matrix for each kernel. Derivatives are for a single, square one."""

    def __init__(self, layout: Layout, left: Floats, is_square: bool) -> None:
        self._layout, self._left = layout, left
        self.stack = np.empty((*left.shape[:2], layout.n))
        self._fill(is_square)

    @property
    def values(self) -> Floats:
        """The first matrix."""
        return self.stack[0]

    def times(self, weights: Floats) -> Floats:
        """Each matrix times its own weights. Only for many of both does BLAS repay its rounding."""
        if min(self.stack.shape[1], weights.shape[2]) >= _WIDE:
            return self.stack @ weights
        return dense.multiply_by_rows(self.stack, weights)

    def derivatives(
        self, tangents: Tangents, matrices: Floats, vectors: Floats
    ) -> tuple[Found, Found | None]:
        """For parameters that move the points, and for the logits of any weights of `Anova`.

        Only the upper triangles of the `matrices` are read.
        """
        speeds, directions = tangents.speeds, tangents.directions[tangents.axes]
        (n, p), d, s = speeds.shape, directions.shape[1], vectors.shape[1]
        # A along each input meets the vectors, and A along a parameter's direction meets f v.
        moved = (speeds.T[:, None] * vectors.T).reshape(p * s, n)
        pulls, of_plain, of_moved, of_logits = self._sweep(
            matrices, np.ascontiguousarray(vectors.T), moved, np.repeat(directions, s, axis=0)
        )
        sums = 2 * np.einsum("wkp,pk->wp", pulls @ speeds, directions)
        if not s:
            return (sums, np.empty((n, p, 0))), of_logits
        images = speeds.T[:, None] * (directions @ of_plain.reshape(d, -1)).reshape(p, s, n)
        images -= of_moved.reshape(p, s, n)
        return (sums, images.transpose(2, 0, 1)), of_logits

    @abstractmethod
    def _fill(self, is_square: bool) -> None: ...

    @abstractmethod
    def left_slopes(self) -> Floats:
        """A along each input: (kernel, input, left point, right point)."""

    @abstractmethod
    def _sweep(
        self, matrices: Floats, plain: Floats, moved: Floats, directions: Floats
    ) -> tuple[Floats, Floats, Floats, Found | None]:
        """All that needs a pass over the pairs. Vectors are rows here.

        The row sums of A times each matrix, entry by entry (matrix, input, point); A times the
        `plain` vectors (input, vector, point); A along each direction times its `moved` vector;
        and any derivatives in the logits.
        """


class _Radial(KernelMatrix):
    """A is the slopes over the distances, times the gaps along its direction."""

    def _fill(self, is_square: bool) -> None:
        layout = self._layout
        loops.radial(layout.series, self._left, layout.right, self.stack, is_square, False)

    def left_slopes(self) -> Floats:
        layout, rates = self._layout, np.empty(self.stack.shape)
        loops.radial(layout.series, self._left, layout.right, rates, False, True)
        out = np.subtract(self._left.mT[..., None], layout.right[:, :, None, : layout.n], order="C")
        out *= rates[:, None]
        return out

    def _sweep(
        self, matrices: Floats, plain: Floats, moved: Floats, directions: Floats
    ) -> tuple[Floats, Floats, Floats, None]:
        layout, rates, (n, d) = self._layout, np.empty(self.stack.shape), self._left.shape[1:]
        loops.radial(layout.series, self._left, layout.right, rates, True, True)
        pulls = np.zeros((len(matrices), d, n))
        loops.radial_pulls(rates[0], matrices, layout.right[0], pulls)
        if not len(plain):
            return pulls, plain, moved, None
        centred = (self._left[0] - self._left[0].mean(axis=0)).T
        along, s, p = directions @ centred, len(plain), len(moved)
        rows = [plain, moved, along * moved, (centred[:, None] * plain).reshape(-1, n)]
        found = np.concatenate(rows) @ rates[0]
        of_plain = centred[:, None] * found[:s] - found[s + 2 * p :].reshape(d, s, n)
        return pulls, of_plain, along * found[s : s + p] - found[s + p : s + 2 * p], None


class _Product(KernelMatrix):
    """A derivative replaces one factor by its own, so it is the product times their ratio.

    A plain product is `Anova` with weights of 1.
    """

    def _fill(self, is_square: bool) -> None:
        layout = self._layout
        loops.product(
            layout.series, layout.weights, self._left, layout.right, self.stack, is_square
        )

    def left_slopes(self) -> Floats:
        layout, (count, m, d) = self._layout, self._left.shape
        out = np.empty((count, d, m, layout.n))
        loops.product_slopes(
            layout.series, layout.weights, self._left, layout.right, self.stack, out
        )
        return out

    def _sweep(
        self, matrices: Floats, plain: Floats, moved: Floats, directions: Floats
    ) -> tuple[Floats, Floats, Floats, Found]:
        layout, (n, d) = self._layout, self._left.shape[1:]
        pulls, in_logits = np.zeros((len(matrices), d, n)), np.zeros((len(matrices), d))
        of_plain, of_logits = np.zeros((2, d, len(plain), n))
        of_moved = np.zeros(moved.shape)
        loops.product_sweep(
            (layout.series[0], layout.weights[0], layout.right[0], self.values),
            (matrices, plain, np.ascontiguousarray(moved), directions),
            (pulls, of_plain, of_moved, in_logits, of_logits),
        )
        return pulls, of_plain, of_moved, (in_logits, of_logits.transpose(2, 0, 1))
