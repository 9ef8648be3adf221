"""Predictive covariances at one parameter value, in units of the process variance."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from .._linalg import dense
from .._linalg.full import FullFactor
from .._linalg.interface import KrigingWeights, Predictive, rows_per_task
from .._utils.statistics import TINY
from .._utils.threads import chunks, spread
from .._utils.typing import Floats
from .likelihood import Fit
from .terms import Terms, combine


@dataclass(frozen=True, eq=False)
class Kriging:
    """The factor, its weights for the terms F and for the residuals, A's inverse root, and S."""

    factor: Predictive[Any]
    term_weights: Terms
    weights: Floats
    inverse_root: Floats
    squares: Floats

    @classmethod
    def of(cls, fit: Fit) -> Self:
        return cls(*fit.for_prediction(), fit.weights, fit.regression.inverse_root, fit.squares)

    def variance(self, at_points: KrigingWeights, terms: Floats) -> Floats:
        """1 - r' G^-1 r + u' A^-1 u."""
        matrix = at_points.matrix

        def leverage(rows: slice) -> Floats:
            return dense.squared_norms(self._mean_error(matrix[rows], terms[rows]), 1)

        leverages = spread(leverage, chunks(len(terms), rows_per_task(matrix.shape[1])))
        return self.factor.variance(at_points) + np.concatenate(leverages)

    def covariance(self, at_points: KrigingWeights, terms: Floats) -> Floats:
        """The matrix whose diagonal is `variance`."""
        out = self.factor.covariance(at_points)
        dense.add_gram(out, 1.0, np.ascontiguousarray(self._mean_error(at_points.matrix, terms).T))
        return out + np.triu(out, 1).T

    def as_matrices(self) -> tuple[Floats, Floats, Floats]:
        """For a `FullFactor`: the inverse root of G, G^-1 F, and the inverse root of A."""
        assert isinstance(self.factor, FullFactor)
        return self.factor.inverse_root, self.term_weights[:], self.inverse_root

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Each run's error (n, t) when it is left out of the coefficients too, and its precision.

        The precision is the diagonal of G^-1 - G^-1 F A^-1 F' G^-1.
        """
        weights = (self.weights, self.term_weights[:])
        (of_y, of_terms), precision = self.factor.leave_one_out(weights)
        of_terms = of_terms.copy()
        dense.multiply(of_terms, self.inverse_root)
        precision = np.maximum(precision - dense.squared_norms(of_terms, 1), TINY)[:, None]
        return of_y / precision, precision

    def _mean_error(self, at_points: csr_array, terms: Floats) -> Floats:
        """Rows u' A^-1/2, where u = f - F' G^-1 r."""
        out = np.ascontiguousarray(terms - combine(at_points, self.term_weights))
        dense.multiply(out, self.inverse_root)
        return out


def point_moments(fit: Fit, at_points: KrigingWeights, terms: Floats) -> tuple[Floats, Floats]:
    """The function's means and squared scales at a few points; cheap enough for every draw."""
    process, kriged_terms, variance = fit.krige(at_points)
    error = np.ascontiguousarray((terms - kriged_terms).T)
    dense.solve(fit.regression.root, error, transpose=True)
    variance = variance + dense.squared_norms(error, 0)
    return terms @ fit.coef + process, np.outer(variance, fit.scale)
