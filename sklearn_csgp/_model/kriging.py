"""Predictive covariances at one parameter value, in units of the process variance."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from .._linalg import dense
from .._linalg.full import FullFactor
from .._linalg.interface import KrigingWeights, Predictive, rows_per_task
from .._runtime.threads import chunks, spread
from .._typing import Floats, Ints
from .likelihood import Fit
from .terms import Terms, combine


@dataclass(frozen=True, eq=False)
class Kriging:
    """What prediction keeps of a `Fit`, in the notation of `likelihood`.

    `term_weights` and `weights` are the factor's weights for the terms F and for the residuals.
    `inverse_root` is that of A, and `squares` is S.
    """

    factor: Predictive[Any]
    term_weights: Terms
    weights: Floats
    inverse_root: Floats
    squares: Floats

    @classmethod
    def of(cls, fit: Fit) -> Self:
        return cls(*fit.for_prediction(), fit.weights, fit.regression.inverse_root, fit.squares)

    def variance(self, at_points: KrigingWeights, terms: Floats) -> Floats:
        """The universal kriging variance at each point: 1 - r' G^-1 r + u' A^-1 u."""
        matrix = at_points.matrix

        def leverage(rows: slice) -> Floats:
            return dense.squared_norms(self.mean_error(matrix[rows], terms[rows]), 1)

        leverages = spread(leverage, chunks(len(terms), rows_per_task(matrix.shape[1])))
        return self.factor.variance(at_points) + np.concatenate(leverages)

    def covariance(self, at_points: KrigingWeights, terms: Floats) -> Floats:
        """The matrix whose diagonal is `variance`."""
        out = self.factor.covariance(at_points)
        dense.add_gram(out, 1.0, np.ascontiguousarray(self.mean_error(at_points.matrix, terms).T))
        return out + np.triu(out, 1).T

    def as_matrices(self) -> tuple[Floats, Floats, Floats]:
        """For a `FullFactor`: the inverse root of G, G^-1 F, and the inverse root of A."""
        assert isinstance(self.factor, FullFactor)
        return self.factor.inverse_root, self.term_weights[:], self.inverse_root

    def variance_slopes(self, at_points: KrigingWeights, terms: Floats, slopes: Floats) -> Floats:
        """The two parts (2, input, point) of the gradient of `variance`.

        The first is in the points after the maps, with the terms held as they are. The second is
        what the terms add, given their `slopes` (input, point, term).
        """
        pulls = 2 * self.mean_error(at_points.matrix, terms) @ self.inverse_root.T
        kriged = [
            np.sum(combine(own, self.term_weights) * pulls, axis=1) for own in at_points.slopes
        ]
        return np.array(
            [self.factor.variance_slopes(at_points) - kriged, np.sum(slopes * pulls, 2)]
        )

    def leave_out(
        self, runs: Ints, blocks: Ints | None = None, holds_mean: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the errors and their variances, as in `Predictive.leave_out`.

        With `holds_mean`, the coefficients are not estimated again without the runs left out.
        """
        leverages = np.empty((len(self.weights), 0)) if holds_mean else self.scaled_terms()
        return self.factor.leave_out(self.weights, leverages, runs, blocks)

    def scaled_terms(self) -> Floats:
        """The factor's weights for the columns of F A^-1/2."""
        dense.multiply(out := self.term_weights[:].copy(), self.inverse_root)
        return out

    def mean_error(self, at_points: csr_array | Floats, terms: Floats) -> Floats:
        """The error that comes of estimating the mean: rows u' A^-1/2, for u = f - F' G^-1 r."""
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
