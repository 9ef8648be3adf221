"""Whole correlation matrices and their derivatives, for the kernels with compiled loops.

Points are in units of their ranges. A derivative D of a square matrix is never formed. It is
reported by its inner products with some symmetric `matrices`, and by its images D v of some
`vectors`.

Let A hold the slopes of the correlations in their left point, along some direction. If the points
move in that direction, with the speeds in the diagonal matrix f, then D = f A - A f.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .._covariance import Covariance, Tangents
from .._runtime.lanes import LANES
from .._typing import Floats
from ..kernels import Anova, Kernel
from . import dense
from . import matrix_loops as loops

# The inner products (matrix, parameter), and the images (point, parameter, vector).
Found = tuple[Floats, Floats]
_WIDE = 16  # the fewest points, and the fewest outputs, for which `times` uses BLAS


def has_fast_matrix(kernel: Kernel) -> bool:
    return _function(kernel) is not None


def _function(kernel: Kernel) -> Floats | None:
    """The coefficients of the kernel's function of one distance, or None if it has no loop."""
    if isinstance(kernel, Anova):
        return None if kernel._inner.compact else kernel._inner._series()
    if kernel._is_radial:
        return None if kernel.compact else kernel._series()
    return kernel._cubic() if kernel.compact else None


def kernel_matrix(kernel: Kernel, left: Floats, right: Floats) -> "KernelMatrix":
    return Layout([kernel], right[None]).at(left[None], is_square=left is right)


def point_tangents(
    covariance: Covariance, X: Floats, points: Floats, names: tuple[str, ...]
) -> Tangents:
    """How the named log ranges and maps move `points`, which are the coordinates of X."""
    d = points.shape[1]
    count = d * ("ranges" in names)
    of_ranges = Tangents.along_inputs(-points[:, :count], np.arange(count), d)
    of_maps = covariance.tangents(X, names)
    return of_ranges if of_maps is None else Tangents.joined([of_ranges, of_maps])


class Layout:
    """Kernels of one kind and their right points (kernel, point, input), arranged for the loops."""

    def __init__(self, kernels: Sequence[Kernel], right: Floats) -> None:
        count, self.n, d = right.shape
        self.right = np.zeros((count, d, -(-self.n // LANES) * LANES))
        self.right[:, :, : self.n] = right.swapaxes(1, 2)
        self.series = np.array(list(map(_function, kernels)))
        self._is_radial = kernels[0]._is_radial
        each = (one._weights(d) if isinstance(one, Anova) else np.ones(d) for one in kernels)
        self.weights = np.empty(0) if self._is_radial else np.array(list(each))

    def at(self, left: Floats, is_square: bool = False) -> "KernelMatrix":
        """The matrices for left points (kernel, point, input).

        If those are the right points, `is_square` spares half of the work.
        """
        kind = _Radial if self._is_radial else _Product
        return kind(self, np.ascontiguousarray(left), is_square)


class KernelMatrix(ABC):
    """`stack` has a matrix for each kernel. `derivatives` needs a single, square one."""

    def __init__(self, layout: Layout, left: Floats, is_square: bool) -> None:
        self._layout, self._left = layout, left
        self.stack = np.empty((*left.shape[:2], layout.n))
        self._fill(is_square)

    @property
    def values(self) -> Floats:
        """The first matrix."""
        return self.stack[0]

    def times(self, weights: Floats) -> Floats:
        """Multiply each matrix by its own weights.

        In BLAS the rounding of a row depends on the other rows, so only large products go there.
        """
        if min(self.stack.shape[1], weights.shape[2]) >= _WIDE:
            return self.stack @ weights
        return dense.multiply_by_rows(self.stack, weights)

    def derivatives(
        self, tangents: Tangents, matrices: Floats, vectors: Floats
    ) -> tuple[Found, Found | None]:
        """Return the derivatives in the parameters that move the points, and those in the logits of
        the weights of `Anova`, which are None for a radial kernel.

        Only the upper triangles of the `matrices` are read.
        """
        speeds, directions = tangents.speeds, tangents.directions[tangents.axes]
        (n, p), d, s = speeds.shape, directions.shape[1], vectors.shape[1]
        # D v = f (A v) - A (f v), so the sweep multiplies both v and f v by A.
        moved = (speeds.T[:, None] * vectors.T).reshape(p * s, n)
        row_sums, of_plain, of_moved, of_logits = self._sweep(
            matrices, np.ascontiguousarray(vectors.T), moved, np.repeat(directions, s, axis=0)
        )
        sums = 2 * np.einsum("wkp,pk->wp", row_sums @ speeds, directions)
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
        """Compute all that needs a pass over the pairs. Vectors are rows here.

        Return the row sums of the entrywise product of A and each matrix (matrix, input, point); A
        times the `plain` vectors (input, vector, point); A along each direction times its `moved`
        vector; and any derivatives in the logits.
        """


class _Radial(KernelMatrix):
    """A radial kernel. An entry of A is the slope over the distance, times the pair's gap."""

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
        row_sums = np.zeros((len(matrices), d, n))
        loops.radial_row_sums(rates[0], matrices, layout.right[0], row_sums)
        if not len(plain):
            return row_sums, plain, moved, None
        centred = (self._left[0] - self._left[0].mean(axis=0)).T
        along, s, p = directions @ centred, len(plain), len(moved)
        rows = [plain, moved, along * moved, (centred[:, None] * plain).reshape(-1, n)]
        found = np.concatenate(rows) @ rates[0]
        of_plain = centred[:, None] * found[:s] - found[s + 2 * p :].reshape(d, s, n)
        return row_sums, of_plain, along * found[s : s + p] - found[s + p : s + 2 * p], None


class _Product(KernelMatrix):
    """A product over the inputs. A plain product is `Anova` with weights of 1.

    A derivative changes one factor, so it is the product times that factor's slope over its value.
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
        row_sums, in_logits = np.zeros((len(matrices), d, n)), np.zeros((len(matrices), d))
        of_plain, of_logits = np.zeros((2, d, len(plain), n))
        of_moved = np.zeros(moved.shape)
        loops.product_sweep(
            (layout.series[0], layout.weights[0], layout.right[0], self.values),
            (matrices, plain, np.ascontiguousarray(moved), directions),
            (row_sums, of_plain, of_moved, in_logits, of_logits),
        )
        return row_sums, of_plain, of_moved, (in_logits, of_logits.transpose(2, 0, 1))
