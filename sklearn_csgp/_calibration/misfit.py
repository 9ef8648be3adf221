"""Misfits under the covariance N + S R S, where only the diagonal S varies by point.

R is the correlation of the emulator's errors, S holds their stds, and N is all else.
"""

import numpy as np

from .._runtime.threads import chunks, own_threads, spread
from .._typing import Floats

_JITTER = 1e-10  # of each output's variance
_FARTHEST = 1e100  # sds
_NUMBERS_PER_CHUNK = 2**17
_FEW_OUTPUTS = 64  # a full matrix for each point then costs less than the prediction
_LIKE_THE_LEAST = 2.0  # eigenvalues within this factor of the least are what no run has shown


class Misfit:
    """`covariance` is N, or just its diagonal.

    With more outputs than runs, R is a matrix of low rank plus a diagonal. If N is diagonal too,
    Woodbury's identity then spares the full matrices.
    """

    def __init__(self, correlation: Floats, covariance: Floats) -> None:
        self._correlation, self._width = correlation, len(correlation)
        self._covariance = covariance
        self._variances = covariance if covariance.ndim == 1 else np.diagonal(covariance)
        self._loadings: Floats | None = None
        if covariance.ndim == 1 and len(correlation) > _FEW_OUTPUTS:
            levels, axes = np.linalg.eigh(correlation)
            is_kept = levels > _LIKE_THE_LEAST * max(levels[0], _JITTER)
            if is_kept.mean() < 0.5:
                self._loadings = axes[:, is_kept] * np.sqrt(levels[is_kept] - levels[0])
                self._width = int(is_kept.sum())

    def __call__(self, gaps: Floats, std: Floats) -> Floats:
        """The squared Mahalanobis distances, for gaps and stds (point, output)."""
        z, shares, totals = self._standardise(gaps, std)
        method = self._in_full if self._loadings is None else self._in_low_rank
        parts = chunks(len(z), _NUMBERS_PER_CHUNK // (z.shape[1] * (self._width + 1)))
        with own_threads():
            found = spread(lambda rows: method(z[rows], shares[rows], totals[rows]), parts)
        return np.concatenate(found)

    def pooled(self, gaps: Floats, std: Floats) -> tuple[Floats, Floats]:
        """Each point's squared standardised gaps as one chi-square, and its degrees of freedom.

        These are Satterthwaite's: the more alike the outputs' errors, the fewer.
        """
        z, shares, totals = self._standardise(gaps, std)

        def total(matrix: Floats, weights: Floats) -> Floats:
            return np.vecdot(weights @ matrix, weights)

        squared_correlations = total(self._correlation**2, shares**2)
        if self._covariance.ndim == 1:
            squared_correlations += np.sum(1 - shares**4, axis=1)
        else:
            sds = np.sqrt(self._variances)
            of_noise, rests = self._covariance / sds / sds[:, None], sds / totals
            squared_correlations += 2 * total(self._correlation * of_noise, shares * rests)
            squared_correlations += total(of_noise**2, rests**2)
        dof = z.shape[1] ** 2 / squared_correlations
        return dof * np.mean(z**2, axis=1), dof

    def _standardise(self, gaps: Floats, std: Floats) -> tuple[Floats, Floats, Floats]:
        """The gaps and the stds over each output's whole sd, and that sd."""
        totals = np.sqrt(std**2 + self._variances)
        return np.clip(gaps / totals, -_FARTHEST, _FARTHEST), std / totals, totals

    def _in_full(self, z: Floats, shares: Floats, totals: Floats) -> Floats:
        if self._covariance.ndim == 1:  # in units of the stds, only the diagonal varies by point
            shares = np.maximum(shares, _JITTER)
            return quadratic_forms(self._correlation, z / shares, (1 + _JITTER) / shares**2)[0]
        matrices = self._covariance / (totals[:, None] * totals[:, :, None])
        matrices += self._correlation * shares[:, None] * shares[:, :, None]
        return quadratic_forms(matrices, z, 1 + _JITTER)[0]

    def _in_low_rank(self, z: Floats, shares: Floats, totals: Floats) -> Floats:
        assert self._loadings is not None
        rest = np.maximum(1 - shares**2 * np.sum(self._loadings**2, axis=1), 0) + _JITTER
        z, loadings = z / np.sqrt(rest), self._loadings * (shares / np.sqrt(rest))[:, :, None]
        inner = loadings.swapaxes(1, 2) @ loadings + np.eye(self._width)
        explained = quadratic_forms(inner, (z[:, None] @ loadings)[:, 0])[0]
        return np.maximum(np.sum(z**2, axis=1) - explained, 0)


def quadratic_forms(
    matrices: Floats, vectors: Floats, diagonal: Floats | float | None = None
) -> tuple[Floats, Floats]:
    """v' M^-1 v and log|M| for each pair. Any `diagonal` replaces that of M.

    NumPy has no triangular solve for stacks, but bordering M by v leaves L^-1 v in the factor.
    """
    m, size = vectors.shape
    bordered = np.zeros((m, size + 1, size + 1))
    bordered[:, :size, :size], bordered[:, size, :size] = matrices, vectors
    bordered[:, size, size] = 1e300
    if diagonal is not None:
        bordered[:, range(size), range(size)] = diagonal
    lower = np.linalg.cholesky(bordered)
    pivots = np.diagonal(lower, axis1=1, axis2=2)[:, :size]
    return np.sum(lower[:, size, :size] ** 2, axis=1), 2 * np.log(pivots).sum(axis=1)
