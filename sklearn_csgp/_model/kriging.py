"""Predictive covariances at one parameter value, in units of the process variance."""

import numpy as np
from scipy.sparse import csr_array

from .._linalg import dense
from .._linalg.multifrontal import MultifrontalFactor
from .._utils.threads import chunks, spread
from .._utils.typing import Floats
from .likelihood import Conditional, Model, Parameters

_ROWS_PER_SOLVE = 192
_ROWS_PER_TILE = 64


class Kriging:
    """Holds the factor, G^-1 F and the inverse root of A. CHOLMOD's factor will not do."""

    def __init__(self, model: Model, parameters: Parameters) -> None:
        fit = Conditional(model, parameters)
        assert isinstance(fit.factor, MultifrontalFactor)
        self._factor = fit.factor
        self._solved_terms = fit.factor.unwhiten(fit.white_terms)
        self._inverse_root = dense.inverse_triangle(fit.root)
        self.weights, self.squares = fit.weights, fit.squares

    def variance(self, correlations: csr_array, terms: Floats) -> Floats:
        """1 - r' G^-1 r + u' A^-1 u, fastest when consecutive rows are close together."""

        def block(rows: slice) -> Floats:
            r = correlations[rows]
            leverage = dense.squared_norms(self._mean_error(r, terms[rows]), 1)
            return np.maximum(1 - self._factor.inverse_norms(r), 0) + leverage

        return np.concatenate(spread(block, chunks(len(terms), _ROWS_PER_SOLVE)))

    def covariance(self, prior: Floats, correlations: csr_array, terms: Floats) -> Floats:
        """The matrix whose diagonal is `variance`, from the points' prior correlations."""
        out = np.triu(prior)
        dense.add_gram(out, -1.0, self._factor.whiten(correlations.T.toarray(order="C")))
        np.fill_diagonal(out, np.maximum(np.diagonal(out), 0))
        dense.add_gram(out, 1.0, np.ascontiguousarray(self._mean_error(correlations, terms).T))
        return out + np.triu(out, 1).T

    def leave_one_out_precision(self) -> Floats:
        """The diagonal of G^-1 - G^-1 F A^-1 F' G^-1."""
        whitened = self._solved_terms.copy()
        dense.multiply(whitened, self._inverse_root)
        return self._factor.inverse_diagonal() - dense.squared_norms(whitened, 1)

    def _mean_error(self, correlations: csr_array, terms: Floats) -> Floats:
        """Rows u' A^-1/2, where u = f - F' G^-1 r."""
        out = np.array(terms, order="C")
        if terms.shape[1] < 2 * _ROWS_PER_TILE:
            out -= correlations @ self._solved_terms
        else:
            # Nearby rows share their neighbours, so a dense product wastes little.
            for rows in chunks(len(out), _ROWS_PER_TILE):
                tile = correlations[rows]
                used, columns = np.unique(tile.indices, return_inverse=True)
                packed = csr_array((tile.data, columns, tile.indptr), (tile.shape[0], len(used)))
                out[rows] -= packed.toarray() @ self._solved_terms[used]
        dense.multiply(out, self._inverse_root)
        return out


def point_moments(fit: Conditional, correlations: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """Means and squared scales at a few points, from their dense correlations (n, m)."""
    white = fit.factor.whiten(correlations)
    error = np.ascontiguousarray(terms.T - dense.matmul(fit.white_terms.T, white))
    dense.solve(fit.root, error, transpose=True)
    variance = np.maximum(1 - dense.squared_norms(white, 0), 0) + dense.squared_norms(error, 0)
    mean = terms @ fit.coef + white.T @ fit.white_residuals
    return mean, np.outer(variance + fit.parameters.nugget, fit.scale)
