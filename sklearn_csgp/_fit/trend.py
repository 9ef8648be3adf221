"""Find the linear or quadratic trend that predictions may follow beyond the values of y.

A trend is stored as a "form": the matrix A of the quadratic form z' A z, where z = (1, x).
"""

import numpy as np

from .._data.fields import blocks_of
from .._emulator.bounds import with_ones
from .._typing import Floats

ROWS_FOR_TREND = 5000  # the most rows that a trend is fitted to
_ROWS_PER_TERM, _MOST_TERMS = 2, 500  # a polynomial needs so many rows, and may have so many terms
# The share of the variance that a trend may leave. A parabola must do far better than a
# line, since it resembles a part of many curves that do not go on like it.
_LEFT_BY_A_LINE, _LEFT_BY_A_PARABOLA = 0.1, 0.01
_PARABOLA_BEATS_LINE = 0.25
_ROUNDING = 1e-20  # of a standardised output's variance


def established_trend(X: Floats, y: Floats, regression: Floats) -> Floats:
    """For each output, the line or parabola that nearly equals y or, failing that, `regression`.

    `regression` holds the fitted mean. Rows must be in random order. An output without a trend gets
    the form 0.
    """
    X, t = X[:ROWS_FOR_TREND], y.shape[1]
    both = np.hstack([y[:ROWS_FOR_TREND], regression[:ROWS_FOR_TREND]])
    forms, is_established = _trends(X, both)
    return np.where(is_established[:t, None, None], forms[:t], forms[t:])


def compact_trend(X: Floats, y: Floats) -> Floats:
    """The trend of y alone, for a field, in an array that is never larger than y.

    If the runs are too few for a parabola, each form keeps only the first row, which is its line.
    """
    size = X.shape[1] + 1
    may_curve = _has_enough(min(len(X), ROWS_FOR_TREND), size * (size + 1) // 2)
    out = np.empty((y.shape[1], size if may_curve else 1, size))
    for block in blocks_of(y.shape[1]):
        forms = _trends(X[:ROWS_FOR_TREND], y[:ROWS_FOR_TREND, block])[0]
        out[block] = forms if may_curve else forms[:, :1] * np.append(1, np.full(size - 1, 2))
    return out


def _trends(X: Floats, y: Floats) -> tuple[Floats, np.ndarray]:
    """Each column's form, and whether it is established."""
    (lines, by_line), (parabolas, by_parabola) = (_least_squares(X, y, p) for p in (1, 2))
    is_curved = by_parabola < np.minimum(_LEFT_BY_A_PARABOLA, _PARABOLA_BEATS_LINE * by_line)
    is_established = is_curved | (by_line < _LEFT_BY_A_LINE)
    forms = np.where(is_curved[:, None, None], parabolas, lines) * is_established[:, None, None]
    return forms, is_established


def _has_enough(n_rows: int, n_terms: int) -> bool:
    return n_terms <= min(n_rows / _ROWS_PER_TERM, _MOST_TERMS)


def _least_squares(X: Floats, y: Floats, degree: int) -> tuple[Floats, Floats]:
    """The polynomial for each column as a symmetric form, and the share of variance it leaves."""
    z = with_ones(X)
    (n, size), t = z.shape, y.shape[1]
    first, second = np.triu_indices(size) if degree == 2 else (np.zeros(size, int), np.arange(size))
    forms = np.zeros((t, size, size))
    if not _has_enough(n, len(first)):
        return forms, np.ones(t)
    terms = z[:, first] * z[:, second]
    coef = np.linalg.lstsq(terms, y, rcond=1e-6)[0]
    forms[:, first, second] = coef.T
    left = np.sum((y - terms @ coef) ** 2, axis=0) / (n - len(first)) + _ROUNDING
    return (forms + forms.transpose(0, 2, 1)) / 2, left / (y.var(axis=0, ddof=1) + _ROUNDING)
