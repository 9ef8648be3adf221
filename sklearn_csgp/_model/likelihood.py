"""The model at one parameter value, with the coefficients integrated out.

Names follow the method page: G is the correlation matrix with the noise on its diagonal,
F the regression terms, A = F' G^-1 F + prior precision, and S the residual sum of squares.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._linalg import dense
from .._linalg.assembly import Correlations, reach
from .._linalg.cholmod import CholmodFactor
from .._linalg.dissection import Structure, analyse
from .._linalg.factor import Factor
from .._linalg.multifrontal import MultifrontalFactor
from .._utils.typing import Floats, Ints
from ..kernels import Kernel

FLAT = -1  # the group of the terms whose coefficients have a flat prior
_JITTERS = (0.0, 1e-10, 1e-8, 1e-6)
_SMALLEST_PIVOT = 1e-13  # below this a pivot is rounding error
_SMALLEST_VARIANCE = 1e-22  # of the standardised y; keeps an exact fit's likelihood finite


class TooDenseError(ValueError):
    """The matrix would pass the model's `max_density`."""


@dataclass(frozen=True)
class Parameters:
    """`scales` (one per group of terms) and `nugget` are relative to the process variance.

    `variance` is the process variance itself. It counts only when the noise is known;
    otherwise it is integrated out.
    """

    ranges: Floats
    nugget: float = 0.0
    scales: Floats = field(default_factory=lambda: np.empty(0))
    variance: float = 1.0


@dataclass(frozen=True)
class Model:
    """Scaled inputs, standardised outputs (n, t), regression terms (n, q) and their groups."""

    kernel: Kernel
    X: Floats
    y: Floats
    terms: Floats
    groups: Ints
    noise: Floats | None = None
    solver: str = "builtin"
    max_density: float = 1.0

    @property
    def dof(self) -> int:
        return degrees_of_freedom(len(self.X), self.groups)

    def structure(self, ranges: Floats) -> Structure:
        """The sparsity of G and of its factor."""
        return analyse(self.X, ranges, reach(self.kernel, ranges), dissect=self.solver != "dense")


def degrees_of_freedom(n_rows: int, groups: Ints) -> int:
    """Rows less the coefficients with a flat prior."""
    return n_rows - int(np.sum(groups == FLAT))


def prior_precision(groups: Ints, scales: Floats) -> Floats:
    """Each coefficient's prior precision, in units of the process's."""
    return np.append(1 / scales, 0.0)[groups]


def coefficient_root(gram: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Turn the upper triangle of F' G^-1 F, in place, into the Cholesky factor of A.

    Also return the precision used: a floor keeps A positive definite, to rounding, when
    shrunken terms are collinear.
    """
    diagonal = np.diag_indices(len(gram))
    used = precision + 2e-16 * (len(gram) + 10) * gram[diagonal] * (precision > 0)
    gram[diagonal] += used
    dense.cholesky(gram)
    return gram, used


class Conditional:
    """The posterior of the process and the coefficients, given the parameters."""

    def __init__(self, model: Model, parameters: Parameters) -> None:
        self.model, self.parameters = model, parameters
        self.structure = structure = model.structure(parameters.ranges)
        if structure.density > model.max_density:
            raise TooDenseError(
                f"{structure.density:.2%} of the matrix is non-zero, above the limit of "
                f"{model.max_density:.2%}. Raise density or shorten the ranges."
            )
        structure.require_memory(besides=2 * model.terms.nbytes)
        points = structure.points
        self.correlations = Correlations(
            model.kernel, parameters.ranges, points, points, structure.pairs
        )
        self.factor, self.jitter = self._factorise()

        self.white_terms = self.factor.whiten(model.terms)
        self.white_y = self.factor.whiten(model.y)
        self.root, self.precision = coefficient_root(
            dense.gram(self.white_terms), prior_precision(model.groups, parameters.scales)
        )
        self.coef, self.white_residuals = self.regress(self.white_y)
        squares = dense.squared_norms(self.white_residuals, 0) + self.precision @ self.coef**2
        self.squares = np.maximum(squares, _SMALLEST_VARIANCE * model.dof)

    def regress(self, white: Floats, shift: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Coefficients A^-1 (F' G^-1 v + shift) and whitened residuals, for whitened v."""
        coef = dense.cho_solve(self.root, dense.matmul(self.white_terms.T, white) + shift)
        return coef, white - dense.matmul(self.white_terms, coef)

    @cached_property
    def weights(self) -> Floats:
        """G^-1 (y - F b)."""
        return self.factor.unwhiten(self.white_residuals)

    @property
    def scale(self) -> Floats:
        """The process variance of each output: the squared scale of its Student t."""
        if self.model.noise is None:
            return self.squares / self.model.dof
        return np.full(len(self.squares), self.parameters.variance)

    @cached_property
    def log_likelihood(self) -> float:
        """The integrated log likelihood, summed over the outputs."""
        log_det = np.log(self.factor.pivots).sum() + 2 * np.log(np.diagonal(self.root)).sum()
        log_det -= np.log(self.precision[self.precision > 0]).sum()
        if self.model.noise is None:
            fit = self.model.dof * np.log(self.squares)
        else:
            fit = self.model.dof * np.log(self.scale) + self.squares / self.scale
        return float(-0.5 * np.sum(log_det + fit))

    def _factorise(self) -> tuple[Factor, float]:
        model, values = self.model, self.correlations.values()
        diagonal = np.full(len(model.X), 1.0 + self.parameters.nugget)
        if model.noise is not None:
            diagonal += model.noise / self.parameters.variance
        for jitter in _JITTERS:
            factor: Factor
            try:
                if model.solver == "cholmod":
                    upper = self.correlations.matrix(values)
                    factor = CholmodFactor(upper, diagonal + jitter, self.structure.order)
                else:
                    factor = MultifrontalFactor(self.structure, values, diagonal + jitter)
            except np.linalg.LinAlgError:
                continue
            if factor.pivots.min() > _SMALLEST_PIVOT:
                return factor, jitter
        raise np.linalg.LinAlgError(
            f"The correlation matrix is not positive definite, even with {_JITTERS[-1]} added "
            f"to its diagonal. Check that {model.kernel!r} is a valid correlation function, "
            "or raise the nugget."
        )
