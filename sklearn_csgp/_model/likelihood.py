"""The model at one parameter value, with the coefficients integrated out.

Names follow the method page: G is the correlation matrix with the noise on its diagonal,
F the regression terms, A = F' G^-1 F + prior precision, and S the residual sum of squares.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg import dense
from .._linalg.interface import Cost, Solver
from .._linalg.registry import make_solver
from .._linalg.regression import Columns, Regression
from .._utils.typing import Floats, Ints
from .noise import Noise

FLAT = -1  # the group of the terms whose coefficients have a flat prior
_SMALLEST_VARIANCE = 1e-22  # of the standardised y; keeps an exact fit's likelihood finite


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

    def diagonal(self, noise: Noise) -> Floats:
        """What the noise adds to the diagonal of G."""
        return noise.in_rows(self.nugget, self.variance) / noise.counts


@dataclass(frozen=True)
class Model:
    """A solver, standardised outputs (n, t), regression terms (n, q) and their groups."""

    solver: Solver[Any]
    y: Floats
    terms: Floats
    groups: Ints
    noise: Noise

    @property
    def dof(self) -> int:
        return degrees_of_freedom(self.noise.n_rows, self.groups)

    def subset(self, rows: np.ndarray) -> "Model":
        """The same model for some of the runs."""
        old = self.solver
        solver = make_solver(old.name, old.kernel, old.X[rows], neighbourhood=old.neighbourhood)
        return Model(solver, self.y[rows], self.terms[rows], self.groups, self.noise[rows])

    def cost(self, ranges: Floats) -> Cost:
        """The arithmetic in one likelihood, and the bytes that its variances keep."""
        n, q = self.terms.shape
        own = self.solver.cost(ranges, q)
        return Cost(own.flops + n * q * q + q**3 / 3, own.bytes + 8.0 * q * (n + q))


def degrees_of_freedom(n_rows: int, groups: Ints) -> int:
    """Rows less the coefficients with a flat prior."""
    return n_rows - int(np.sum(groups == FLAT))


def prior_precision(groups: Ints, scales: Floats) -> Floats:
    """Each coefficient's prior precision, in units of the process's."""
    return np.append(1 / scales, 0.0)[groups]


class Conditional:
    """The posterior of the process and the coefficients, given the parameters."""

    def __init__(self, model: Model, parameters: Parameters) -> None:
        self.model, self.parameters = model, parameters
        self.diagonal = parameters.diagonal(model.noise)
        self.factor = model.solver.factorise(
            parameters.ranges, self.diagonal, reserve=2 * model.terms.nbytes
        )
        self.regression = regression = Regression(
            self.factor.columns(model.terms), prior_precision(model.groups, parameters.scales)
        )
        self.white_y = self.factor.whiten(model.y)
        self.coef, white = regression.fit(self.white_y)
        self.residuals = Columns(model.y - dense.matmul(model.terms, self.coef), white)
        squares = dense.squared_norms(white, 0) + regression.precision @ self.coef**2
        # The replicates' deviations from their means are further residuals, already independent.
        replicated = model.noise.replicated
        self.replicate_noise = self.diagonal[replicated] * model.noise.counts[replicated]
        self.white_scatter = np.sqrt(
            model.noise.scatter[replicated] / self.replicate_noise[:, None]
        )
        squares += dense.squared_norms(self.white_scatter, 0)
        self.squares = np.maximum(squares, _SMALLEST_VARIANCE * model.dof)

    @cached_property
    def weights(self) -> Floats:
        """The solver's weights for the residuals y - F b."""
        return self.factor.weights(self.residuals)

    @property
    def scale(self) -> Floats:
        """The process variance of each output: the squared scale of its Student t."""
        if self.model.noise.known is None:
            return self.squares / self.model.dof
        return np.full(len(self.squares), self.parameters.variance)

    @cached_property
    def log_likelihood(self) -> float:
        """The integrated log likelihood, summed over the outputs."""
        root, precision = self.regression.root, self.regression.precision
        log_det = self.factor.log_determinant + 2 * np.log(np.diagonal(root)).sum()
        log_det -= np.log(precision[precision > 0]).sum()
        counts = self.model.noise.counts[self.model.noise.replicated]
        log_det += np.sum((counts - 1) * np.log(self.replicate_noise) + np.log(counts))
        if self.model.noise.known is None:
            fit = self.model.dof * np.log(self.squares)
        else:
            fit = self.model.dof * np.log(self.scale) + self.squares / self.scale
        return float(-0.5 * np.sum(log_det + fit))
