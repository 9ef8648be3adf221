"""Chi-square misfits of many points, under the covariance N + S R S.

R is the correlation of the emulator's errors, and the diagonal S holds their stds, which alone vary
by point. N is the covariance of the noise and the discrepancy.
"""

import numpy as np

from .._runtime.threads import chunks, own_threads, spread
from .._typing import Floats

JITTER = 1e-10  # the share of each variance that is added so that a covariance can be factorised
_FARTHEST = 1e100  # gaps are clipped at so many sds, so that their squares stay finite
_NUMBERS_PER_CHUNK = 2**17
_FEW_OUTPUTS = 64  # up to so many, a full matrix for each point costs less than the prediction
_LIKE_THE_LEAST = 2.0  # eigenvalues of R within this factor of the least count as its diagonal


class Misfit:
    """The misfits for one R, the `correlation`, and one N, the `covariance` or just its diagonal.

    With more outputs than runs, R is a matrix of low rank plus a diagonal. If N is diagonal too,
    Woodbury's identity then spares the full matrices.
    """

    def __init__(self, correlation: Floats, covariance: Floats) -> None:
        self._correlation, self._width = correlation, len(correlation)
        self._covariance = covariance
        self._variances = covariance if covariance.ndim == 1 else np.diagonal(covariance)
        self._loadings: Floats | None = None
        if covariance.ndim == 1 and len(correlation) > _FEW_OUTPUTS:
            eigenvalues, axes = np.linalg.eigh(correlation)
            is_kept = eigenvalues > _LIKE_THE_LEAST * max(eigenvalues[0], JITTER)
            if is_kept.mean() < 0.5:
                self._loadings = axes[:, is_kept] * np.sqrt(eigenvalues[is_kept] - eigenvalues[0])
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

        This is Satterthwaite's approximation: the more alike the outputs' errors, the fewer
        degrees.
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
            shares = np.maximum(shares, JITTER)
            return quadratic_forms(self._correlation, z / shares, (1 + JITTER) / shares**2)[0]
        matrices = self._covariance / (totals[:, None] * totals[:, :, None])
        matrices += self._correlation * shares[:, None] * shares[:, :, None]
        return quadratic_forms(matrices, z, 1 + JITTER)[0]

    def _in_low_rank(self, z: Floats, shares: Floats, totals: Floats) -> Floats:
        assert self._loadings is not None
        rest = np.maximum(1 - shares**2 * np.sum(self._loadings**2, axis=1), 0) + JITTER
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
