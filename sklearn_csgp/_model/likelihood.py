"""The model at one parameter value, with the coefficients integrated out.

Names follow the method page: G is the correlation matrix with the noise on its diagonal,
F the regression terms, A = F' G^-1 F + prior precision, and S the residual sum of squares.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg import dense
from .._linalg.interface import Cost, Links, Predictive, Slopes, Solver
from .._linalg.registry import make_solver
from .._linalg.regression import Columns, NormalEquations, Regression
from .._utils.typing import Floats, Ints
from .noise import Noise
from .terms import Terms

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

    def noise_slopes(self, noise: Noise, names: tuple[str, ...]) -> list[Floats]:
        """The derivatives of each row's noise, in the logs of the named fields that move it."""
        out = [noise.learned(self.nugget)] if "nugget" in names else []
        if noise.known is not None and "variance" in names:
            out.append(-noise.known / self.variance)
        return out


@dataclass(frozen=True, eq=False)
class Model:
    """A solver, standardised outputs (n, t), regression terms (n, q) and their groups.

    A likelihood in parts is estimated from every `stride`-th part alone: see `split.coarse`.
    """

    solver: Solver[Any]
    y: Floats
    terms: Terms
    groups: Ints
    noise: Noise
    stride: int = 1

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


@dataclass(frozen=True)
class Sums:
    """`Derivatives` for p parameters, with the images v = D w of s outputs reduced to products."""

    traces: Floats  # (p,)
    forms: Floats  # (p,)
    determined: Floats  # (q,)
    products: Floats  # (s, p, p): v' P v
    with_y: Floats  # (s, p): v' P y, with y in its process's standard deviations
    fitted: Floats  # (s, q, p): A^-1 F' G^-1 v


class Fit(ABC):
    """The posterior of the process and the coefficients, given the parameters."""

    regression: NormalEquations
    coef: Floats
    log_determinant: float  # of G
    density: float
    jitter: float

    def __init__(self, model: Model, parameters: Parameters) -> None:
        self.model, self.parameters = model, parameters
        self._precision = prior_precision(model.groups, parameters.scales)
        # The replicates' deviations from their means are further residuals, already independent.
        self.replicates = model.noise[model.noise.replicated]
        self.replicate_noise = self.replicates.in_rows(parameters.nugget, parameters.variance)
        self.white_scatter = np.sqrt(self.replicates.scatter / self.replicate_noise[:, None])

    @property
    @abstractmethod
    def weights(self) -> Floats:
        """The solver's weights for the residuals y - F b."""

    @abstractmethod
    def for_prediction(self) -> tuple[Predictive[Any], Terms]:
        """What variances need of the factor, and its weights for the terms."""

    @abstractmethod
    def krige(self, links: Links) -> tuple[Floats, Floats, Floats]:
        """The residuals and the terms kriged to a few points, and the variance that is left."""

    @abstractmethod
    def sums(self, names: tuple[str, ...], shown: Ints) -> Sums:
        """For the log ranges, if named, and then the `Parameters.noise_slopes`."""

    @abstractmethod
    def _misfit(self) -> Floats:
        """(y - F b)' G^-1 (y - F b), for each output."""

    @cached_property
    def diagonal(self) -> Floats:
        return self.parameters.diagonal(self.model.noise)

    @cached_property
    def squares(self) -> Floats:
        """S."""
        squares = self._misfit() + self.regression.precision @ self.coef**2
        squares += dense.squared_norms(self.white_scatter, 0)
        return np.maximum(squares, _SMALLEST_VARIANCE * self.model.dof)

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
        log_det = self.log_determinant + 2 * np.log(np.diagonal(root)).sum()
        log_det -= np.log(precision[precision > 0]).sum()
        counts = self.replicates.counts
        log_det += np.sum((counts - 1) * np.log(self.replicate_noise) + np.log(counts))
        if self.model.noise.known is None:
            fit = self.model.dof * np.log(self.squares)
        else:
            fit = self.model.dof * np.log(self.scale) + self.squares / self.scale
        return float(-0.5 * np.sum(log_det + fit))


class Conditional(Fit):
    """From one factor of all the runs."""

    regression: Regression

    def __init__(self, model: Model, parameters: Parameters) -> None:
        super().__init__(model, parameters)
        reserve = 16.0 * len(model.y) * len(model.groups)
        self.factor = factor = model.solver.factorise(parameters.ranges, self.diagonal, reserve)
        self.log_determinant = factor.log_determinant
        self.density, self.jitter = factor.density, factor.jitter
        terms = model.terms[:]
        self.regression = Regression(factor.columns(terms), self._precision)
        self.coef, white = self.regression.fit(factor.whiten(model.y))
        self.residuals = Columns(model.y - dense.matmul(terms, self.coef), white)

    @cached_property
    def weights(self) -> Floats:
        return self.factor.weights(self.residuals)

    def for_prediction(self) -> tuple[Predictive[Any], Floats]:
        return self.factor.for_prediction(), self.factor.weights(self.regression.terms)

    def krige(self, links: Links) -> tuple[Floats, Floats, Floats]:
        columns = (self.residuals, self.regression.terms)
        (process, terms), variance = self.factor.krige(links, columns)
        return process, terms, variance

    def sums(self, names: tuple[str, ...], shown: Ints) -> Sums:
        noise, sd, white = self.model.noise, np.sqrt(self.scale), self.residuals.white
        in_rows = self.parameters.noise_slopes(noise, names)
        diagonals: list[Floats] = [slopes / noise.counts for slopes in in_rows]
        wanted = Slopes("ranges" in names, diagonals, self.weights / sd, white / sd, shown)
        found = self.factor.derivatives(self.regression, wanted)
        # The mean is projected out before the products are taken, so that nothing cancels.
        root_precision, size = np.sqrt(self.regression.precision)[:, None], len(found.traces)
        fitted, left = self.regression.fit(np.hstack([white[:, :0], *found.images]))
        images = np.vstack([left, root_precision * fitted])
        images = images.reshape(len(images), size, len(shown)).transpose(2, 1, 0)
        of_y = (np.vstack([white, root_precision * self.coef]) / sd)[:, shown].T
        return Sums(
            np.array(found.traces),
            np.array(found.forms),
            found.determined,
            np.array([own @ own.T for own in map(np.ascontiguousarray, images)]),
            np.einsum("spi,si->sp", images, of_y),
            fitted.reshape(len(fitted), size, len(shown)).transpose(2, 0, 1),
        )

    def _misfit(self) -> Floats:
        return dense.squared_norms(self.residuals.white, 0)
