"""The compiled loops behind `matrices`.

`left` is (kernel, point, input), and `right` (kernel, input, point) is padded to whole lanes.
`series` has each kernel's function, as `sum_series` or `damped_cubic` takes it.

The callers allocate the results, and the loops use few of NumPy's functions: each one would have to
be compiled too, during a newcomer's first fit. The two that every fit needs are `traced`.
"""

from typing import Any

import numpy as np

from .._numerics.damped_cubic import evaluate_cubic
from .._numerics.matern import PLAIN, sum_series
from .._runtime.compilation import compiled, compiled_part
from .._runtime.lanes import LANES
from .._runtime.tracing import call, choose, elementary, span, traced, when, wide
from .._typing import Floats

_TINY = 1e-300  # the least factor that a product is divided by
_fabs = elementary("llvm.fabs.f64")


@compiled
def radial(
    series: Floats, left: Floats, right: Floats, out: Floats, is_square: bool, wants_rates: bool
) -> None:
    """Fill `out` with a radial kernel's values, or with its rates: the slopes over the distances.

    A rate is set to 0 at distance 0, where it would only multiply a gap of 0.
    """
    _radial((series, left, right, out, np.empty((3, right.shape[2])), is_square, wants_rates))


@traced
def _radial(series: Any, left: Any, right: Any, out: Any, lines: Any, *flags: Any) -> int:
    (is_square, wants_rates), (row, rates, squares) = flags, (lines[k] for k in range(3))
    for s in span(out.length):
        for i in span(out.shape[1]):
            size = choose(is_square, (i // LANES + 1) * LANES, row.length)
            for j in span(size):
                row[j] = 0.0
            for k in span(left.shape[2]):
                x, others = left[s, i, k], right[s, k]
                for j in wide(size):
                    row[j] += (x - others[j]) * (x - others[j])
            for j in span(choose(wants_rates, size, 0)):
                squares[j] = row[j]
            call(sum_series, series[s], row[:size], rates[: choose(wants_rates, size, 0)], True)
            with when(wants_rates):
                for j in wide(size):
                    row[j] = choose(squares[j] > 0, rates[j], 0.0)
            _keep_row(row, out[s], i, is_square)
    return 0


def _keep_row(row: Any, out: Any, i: Any, is_square: Any) -> None:
    """Store row i. A square matrix has its lower triangle computed, and mirrored in the upper."""
    for j in wide(choose(is_square, i + 1, out.shape[1])):
        out[i, j] = row[j]
    for j in span(choose(is_square, i, 0)):
        out[j, i] = row[j]


@compiled
def radial_row_sums(rates: Floats, matrices: Floats, points: Floats, row_sums: Floats) -> None:
    """Add up the row sums of `KernelMatrix._sweep`. `points` are (input, point)."""
    n = len(rates)
    row = np.empty(n)
    for w in range(len(matrices)):
        for i in range(n - 1):
            own, entries = rates[i][i + 1 :], matrices[w, i][i + 1 :]
            for j in range(len(own)):
                row[j] = own[j] * entries[j]
            for k in range(len(points)):
                total, x = 0.0, points[k, i]
                others, later = points[k][i + 1 :], row_sums[w, k][i + 1 :]
                for j in range(len(own)):
                    term = row[j] * (x - others[j])
                    total += term
                    later[j] -= term
                row_sums[w, k, i] += total


@compiled
def product(
    series: Floats, weights: Floats, left: Floats, right: Floats, out: Floats, is_square: bool
) -> None:
    """Fill `out` with the values of a product kernel."""
    _product((series, weights, left, right, out, np.empty((2, right.shape[2])), is_square))


@traced
def _product(series: Any, weights: Any, left: Any, right: Any, out: Any, *rest: Any) -> int:
    (lines, is_square), is_matern = rest, len(series.shape) == 3
    row, values = lines[0], lines[1]
    for s in span(out.length):
        for i in span(out.shape[1]):
            size = choose(is_square, (i // LANES + 1) * LANES, row.length)
            for j in span(size):
                row[j] = 1.0
            for k in span(left.shape[2]):
                x, others, a = left[s, i, k], right[s, k], weights[s, k]
                for j in wide(size):
                    values[j] = _fabs(x - others[j])
                function = sum_series if is_matern else evaluate_cubic
                call(function, series[s], values[:size], values[:0], not is_matern)
                for j in wide(size):
                    row[j] *= (1 - a) + a * values[j]
            _keep_row(row, out[s], i, is_square)
    return 0


@compiled
def product_slopes(
    series: Floats, weights: Floats, left: Floats, right: Floats, products: Floats, out: Floats
) -> None:
    """Fill `out` with the slopes of the `products` in their left point, along each input."""
    values, rates = np.empty(right.shape[2]), np.empty(right.shape[2])
    count, d, m, n = out.shape
    for s in range(count):
        for k in range(d):
            for i in range(m):
                a, x = weights[s, k], left[s, i, k]
                _along_input(series[s], x, right[s, k], values, rates)
                for j in range(n):
                    rest = a * products[s, i, j] / _divisor(a, values[j])
                    out[s, k, i, j] = rest * rates[j] * (x - right[s, k, j])


@compiled
def product_sweep(
    kernel: tuple[Floats, ...], given: tuple[Floats, ...], found: tuple[Floats, ...]
) -> None:
    """See `KernelMatrix._sweep`. Each pair is visited once, and serves both of its points."""
    (series, weights, points, products), (matrices, plain, moved, directions) = kernel, given
    row_sums, of_plain, of_moved, in_logits, of_logits = found
    n, width = len(products), points.shape[1]
    values, rates = np.empty(width), np.empty(width)
    for i in range(n - 1):
        others = products[i][i + 1 :]
        size = -(-len(others) // LANES) * LANES
        for k in range(len(points)):
            a, x, later = weights[k], points[k, i], points[k][i + 1 :]
            _along_input(series, x, later, values[:size], rates)
            for j in range(len(others)):
                rest = a * others[j] / _divisor(a, values[j])
                rates[j] *= rest * (x - later[j])
                values[j] = rest * (1 - a) * (values[j] - 1)
            for w in range(len(matrices)):
                total, in_logit = 0.0, 0.0
                entries, of_later = matrices[w, i][i + 1 :], row_sums[w, k][i + 1 :]
                for j in range(len(others)):
                    total += rates[j] * entries[j]
                    in_logit += values[j] * entries[j]
                    of_later[j] -= rates[j] * entries[j]
                row_sums[w, k, i] += total
                in_logits[w, k] += 2 * in_logit
            for c in range(len(plain)):
                _add_row_and_column(rates, 1.0, -1.0, plain[c][i:], of_plain[k, c][i:])
                _add_row_and_column(values, 1.0, 1.0, plain[c][i:], of_logits[k, c][i:])
            for c in range(len(moved)):
                share = directions[c, k]
                if share != 0:
                    _add_row_and_column(rates, share, -share, moved[c][i:], of_moved[c][i:])


@compiled_part
def _divisor(weight: float, value: float) -> float:
    """One input's factor, kept above 0. Where it would be 0, so is the product that it divides."""
    factor = (1 - weight) + weight * value
    return factor if factor > _TINY else _TINY


@compiled_part
def _add_row_and_column(
    entries: Floats, across: float, down: float, x: Floats, out: Floats
) -> None:
    """out += M x, where M is 0 but for its first row and column beyond the diagonal.

    The row holds `across` times the entries, and the column `down` times them.
    """
    total, first = 0.0, down * x[0]
    for j in range(len(x) - 1):
        total += entries[j] * x[j + 1]
        out[j + 1] += entries[j] * first
    out[0] += across * total


@compiled_part
def _along_input(series: Floats, x: float, others: Floats, values: Floats, rates: Floats) -> None:
    """Fill in the function's values and rates at the distances from x to the `others`."""
    count = len(values) if len(values) < len(others) else len(others)
    for j in range(count):
        values[j] = abs(x - others[j])
    for j in range(count, len(values)):
        values[j] = 0.0
    if series.ndim == 2:  # known when compiling, so only the one that is used costs time
        sum_series(series, values, rates, PLAIN)
    else:
        evaluate_cubic(series, values, rates, True)
