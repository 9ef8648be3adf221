"""The correlation between the errors of different outputs at one input.

A sample correlation matrix is too sure of its small eigenvalues, and with more outputs than runs
takes most of them for zero. So only its eigenvectors are kept. Each eigenvalue is the variance
that held-out runs have along the eigenvector of that rank.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import isotonic_regression

from .._runtime.memory import FLOAT_BYTES, require_memory
from .._typing import Floats, Ints
from .statistics import TINY

_FOLDS = 10  # in the cross-validation of the eigenvalues
# The most alike output is sought within so many columns, which keeps the time linear in a field.
_REACH = 500
_LEAST_VARIANCE = 1e-12  # keeps the matrix positive definite if an output repeats another


@dataclass(frozen=True)
class OutputCorrelation:
    """The correlation among t outputs.

    It is that of a covariance with the `variances` along its `axes`, and `rest` in every direction
    orthogonal to them.
    """

    axes: Floats  # (t, k)
    variances: Floats  # (k,)
    rest: float

    @classmethod
    def of(cls, errors: Floats) -> Self:
        """Estimate it from errors (run, output). An output's must have about equal variances."""
        sizes = np.sqrt(np.mean(errors**2, axis=0))
        if (varies := sizes > 0).sum() < 2:
            return cls(np.empty((len(sizes), 0)), np.empty(0), 1.0)
        left, lengths, right = np.linalg.svd(errors[:, varies] / sizes[varies], full_matrices=False)
        *variances, rest = _held_out_variances(left * lengths, int(varies.sum()))
        axes = np.zeros((len(sizes), len(variances)))
        axes[varies] = right[: len(variances)].T
        return cls(axes, np.array(variances), rest)

    def matrix(self) -> Floats:
        """The whole correlation matrix (t, t)."""
        t = len(self.axes)
        what = f"The correlation matrix of {t:,} outputs"
        require_memory(FLOAT_BYTES * t * t, what, "Fit fewer outputs, such as every tenth.")
        loadings = self.axes * np.sqrt(self.variances - self.rest) / self._sds[:, None]
        out = loadings @ loadings.T
        np.fill_diagonal(out, 1.0)
        return out

    def mix(self, normals: Floats) -> Floats:
        """Give independent normal numbers this correlation along their last axis."""
        stretches = np.sqrt(self.variances) - np.sqrt(self.rest)
        along = (normals @ self.axes * stretches) @ self.axes.T
        return (along + np.sqrt(self.rest) * normals) / self._sds

    def draw(self, shape: tuple[int, ...], outputs: Ints, rng: np.random.Generator) -> Floats:
        """Correlated standard normal numbers of this shape, with a last axis for the `outputs`."""
        loadings = self.axes[outputs] * np.sqrt(self.variances - self.rest)
        shared = rng.standard_normal((*shape, len(self.variances))) @ loadings.T
        own = np.sqrt(self.rest) * rng.standard_normal(shared.shape)
        return (shared + own) / self._sds[outputs]

    @cached_property
    def _sds(self) -> Floats:
        return np.sqrt(self.axes**2 @ (self.variances - self.rest) + self.rest)


def completed(errors: Floats) -> Floats:
    """Impute each error that is NaN, at random, given the most correlated output that its run has.

    If any is missing, each output is also scaled to a root mean square of 1.
    """
    if not (is_missing := np.isnan(errors)).any():
        return errors
    z, is_there = np.nan_to_num(errors), (~is_missing).astype(float)
    z /= np.sqrt(np.sum(z**2, axis=0) / (is_there.sum(axis=0) + TINY)) + TINY
    normals = np.random.default_rng(0).standard_normal(z.shape)
    filled, has_it = z.copy(), ~is_missing
    # The most complete outputs come first, so that a curve that is cut short goes on from its end.
    order = np.argsort(is_missing.sum(axis=0), kind="stable")
    for k in order[np.sum(is_missing, axis=0)[order] > 0]:
        near = slice(max(k - _REACH, 0), k + _REACH + 1)
        squares = (z[:, k] ** 2 @ is_there[:, near]) * (is_there[:, k] @ z[:, near] ** 2)
        alike = z[:, k] @ z[:, near] / np.sqrt(squares + TINY)
        rows = np.flatnonzero(is_missing[:, k])
        best = np.argmax(np.abs(alike) * has_it[rows, near], axis=1)
        left = np.sqrt(np.maximum(1 - alike[best] ** 2, 0)) * z[:, k].any()
        filled[rows, k] = alike[best] * filled[rows, near.start + best] + left * normals[rows, k]
        has_it[:, k] = True
    return filled


def _held_out_variances(scores: Floats, n_outputs: int) -> Floats:
    """The cross-validated variances along the leading principal axes, in falling order.

    The last entry is the variance in any one direction orthogonal to those axes. `scores` are the
    errors in any orthonormal coordinates that span them.
    """
    n, gram = len(scores), scores.T @ scores
    folds = [scores[k::_FOLDS] for k in range(min(_FOLDS, n))]
    count = min(n_outputs - 1, n - len(folds[0]))
    squares = np.zeros(scores.shape[1])
    for held in folds:
        axes = np.linalg.eigh(gram - held.T @ held)[1][:, ::-1]
        squares += np.square(held @ axes).sum(axis=0)
    directions = np.append(np.ones(count), n_outputs - count)
    variances = np.append(squares[:count], squares[count:].sum()) / (n * directions)
    falling = isotonic_regression(variances, weights=directions, increasing=False).x
    return np.maximum(falling, _LEAST_VARIANCE)
