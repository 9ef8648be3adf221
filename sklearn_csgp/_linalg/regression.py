"""Penalised generalised least squares, on columns that a solver has whitened."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Floats
from . import dense

# The multiples of `least_precision` to try: a sum of n products may round n times as much as one.
_FLOORS = (1, 1e2, 1e4, 1e6)
_VAGUE = 1e-12  # the prior precision of last resort, as a share of the largest in F' G^-1 F


@dataclass(frozen=True)
class Columns:
    """A matrix v with a row for each run, and its whitened form W v, where W' W = G^-1."""

    plain: Floats
    white: Floats


def least_precision(n_terms: int) -> float:
    """The rounding error in factorising A, as a share of each term's diagonal entry."""
    return 2e-16 * (n_terms + 10)


def coefficient_root(gram: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Turn the upper triangle of F' G^-1 F, in place, into the Cholesky factor of A.

    Also return the precision used: a floor keeps A positive definite when shrunken terms are
    collinear. It starts at the rounding of the factorisation, and rises to that of the sums in F'F.
    Flat terms get one only as a last resort: a fold may lack the only runs that determine them.
    """
    diagonal, given = np.einsum("ii->i", gram), gram.copy()  # the first is a view
    floor = least_precision(len(gram)) * diagonal * (precision > 0)
    for multiple in _FLOORS if floor.any() else _FLOORS[:1]:
        diagonal += (used := precision + multiple * floor)
        try:
            dense.cholesky(gram)
            return gram, used
        except np.linalg.LinAlgError:
            gram[:] = given
    diagonal += (used := used + _VAGUE * diagonal.max())
    dense.cholesky(gram)
    return gram, used


class NormalEquations:
    """`root` is the Cholesky factor of A = F' G^-1 F + diag(precision)."""

    def __init__(self, gram: Floats, precision: Floats) -> None:
        self.root, self.precision = coefficient_root(gram, precision)

    @cached_property
    def inverse_root(self) -> Floats:
        """The upper triangle R with A^-1 = R R'."""
        return dense.inverse_triangle(self.root)

    @property
    def determined(self) -> Floats:
        """For each coefficient, the share of its prior variance that the data remove."""
        return 1 - self.precision * dense.squared_norms(self.inverse_root, 1)


class Regression(NormalEquations):
    """The normal equations together with the terms F, so that any columns can be regressed."""

    def __init__(self, terms: Columns, precision: Floats) -> None:
        super().__init__(dense.gram(terms.white), precision)
        self.terms = terms

    def fit(self, white: Floats, shift: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Coefficients A^-1 (F' G^-1 v + shift) and whitened residuals, for whitened v."""
        coef = dense.cho_solve(self.root, dense.matmul(self.terms.white.T, white) + shift)
        return coef, white - dense.matmul(self.terms.white, coef)
