"""The model at one parameter value, with the coefficients integrated out.

Names follow the method page: G is the correlation matrix with the noise on its diagonal,
F the regression terms, A = F' G^-1 F + prior precision, and S the residual sum of squares.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._covariance import Covariance, MissingNoise, SlopeNoise
from .._data.observations import Observations
from .._linalg import dense
from .._linalg.interface import Cost, DerivativeRequest, KrigingWeights, Predictive, Solver
from .._linalg.registry import solver_for
from .._linalg.regression import Columns, NormalEquations, Regression
from .._runtime.memory import FLOAT_BYTES
from .._typing import Floats, Ints
from .terms import Terms

FLAT = -1  # the `scale_index` of the terms whose coefficients have a flat prior
SMALLEST_VARIANCE = 1e-22  # of the standardised y; keeps an exact fit's likelihood finite


@dataclass(frozen=True)
class Parameters:
    """One value of everything that inference moves.

    The `nugget`, and the coefficients' prior variances `scales`, are multiples of the process
    `variance`. That variance is used only if the noise is known; otherwise it is integrated out.
    """

    covariance: Covariance
    nugget: float = 0.0
    scales: Floats = field(default_factory=lambda: np.empty(0))
    variance: float = 1.0

    @property
    def ranges(self) -> Floats:
        return self.covariance.ranges

    def with_covariance(self, **changes: Any) -> "Parameters":
        """A copy with these fields of the covariance replaced."""
        return replace(self, covariance=replace(self.covariance, **changes))

    def diagonal(self, runs: Observations) -> Floats:
        """What the noise adds to the diagonal of G."""
        return self.row_noise(runs) / runs.counts

    def row_noise(self, runs: Observations) -> Floats:
        """The noise variance of a single row at each run, as a multiple of the process variance."""
        out, parts = runs.row_noise(self.nugget, self.variance), self._noise_of_parts(runs)
        if not parts:
            return out
        out[self._has_own_noise(runs)] = 0
        return out + np.vstack(list(parts.values())).sum(axis=0)

    def other_noise(self, runs: Observations) -> Floats:
        """A column with each run's known noise, plus the noise due to its missing inputs."""
        known = 0 if runs.known_noise is None else runs.known_noise / self.variance
        return (known + self.covariance.missing_noise(runs.X))[:, None]

    def noise_slopes(self, runs: Observations, names: tuple[str, ...]) -> list[Floats]:
        """The derivatives of each row's noise, in the logs of the named fields that move it."""
        parts = self._noise_of_parts(runs)
        out = [row for name, rows in parts.items() if name in names for row in rows]
        if "nugget" in names:
            out.append(runs.learned_noise(self.nugget))
            out[-1][self._has_own_noise(runs) if parts else []] = 0
        if runs.known_noise is not None and "variance" in names:
            out.append(-runs.known_noise / self.variance)
        return out

    def _noise_of_parts(self, runs: Observations) -> dict[str, Floats]:
        """The noises (parameter, run) that the covariance's parts add, in their order."""
        out = {}
        for part in self.covariance.parts:
            if isinstance(part, MissingNoise):
                out[part.name] = part.by_input(runs.X)
            elif isinstance(part, SlopeNoise):
                out[part.name] = part.by_input(runs)
        return out

    def _has_own_noise(self, runs: Observations) -> np.ndarray:
        """A mask of the slopes whose noise is a parameter of its own, in place of the nugget."""
        own = self.covariance.slope_noise
        return np.zeros(len(runs), bool) if own is None else own.by_input(runs).sum(axis=0) > 0


@dataclass(frozen=True, eq=False)
class Model:
    """The runs, their regression terms (n, q), and a solver for their inputs.

    `scale_index` gives each term's coefficient group, as a place in `Parameters.scales`, or `FLAT`.
    A likelihood in blocks is estimated from every `stride`-th block alone: see `split.coarse`.
    Inference raises the likelihood to the `power`, so that outputs that are alike count as fewer.
    """

    solver: Solver[Any]
    runs: Observations
    terms: Terms
    scale_index: Ints
    stride: int = 1
    power: float = 1.0

    @property
    def y(self) -> Floats:
        return self.runs.y

    @property
    def n_outputs(self) -> float:
        """The effective number of independent outputs."""
        return self.power * self.y.shape[1]

    @cached_property
    def dof(self) -> int:
        return degrees_of_freedom(
            int(self.runs.counts[self.solver.counted].sum()), self.scale_index
        )

    @cached_property
    def replicates(self) -> Observations:
        """The runs whose scatter is part of the likelihood."""
        counted = self.runs[self.solver.counted]
        return counted[counted.replicated]

    def subset(self, rows: np.ndarray) -> "Model":
        """The same model for some of the runs."""
        runs, old = self.runs[rows], self.solver
        solver = solver_for(old.name, runs, neighbourhood=old.neighbourhood)
        return Model(solver, runs, self.terms[rows], self.scale_index, power=self.power)

    def cost(self, covariance: Covariance) -> Cost:
        """The arithmetic in one likelihood, and the bytes that its variances keep."""
        n, q = self.terms.shape
        own = self.solver.cost(covariance, q)
        return Cost(own.flops + n * q * q + q**3 / 3, own.bytes + FLOAT_BYTES * q * (n + q))


def degrees_of_freedom(n_rows: int, scale_index: Ints) -> int:
    """The number of rows, less that of the coefficients with a flat prior."""
    return n_rows - int(np.sum(scale_index == FLAT))


def off_the_diagonal(names: tuple[str, ...]) -> tuple[str, ...]:
    """The names of the parameters in which a solver differentiates G by itself.

    The noise parts move only the diagonal, so a solver is given their `Parameters.noise_slopes`.
    """
    return tuple(name for name in names if name not in (MissingNoise.name, SlopeNoise.name))


def prior_precision(scale_index: Ints, scales: Floats) -> Floats:
    """Each coefficient's prior precision, in units of the process's."""
    return np.concatenate([1 / scales, [0.0]])[scale_index]


@dataclass(frozen=True)
class Sums:
    """What `score` needs of the solver's `Derivatives`, for p parameters and s outputs.

    D, P and w are as in `score`. Each image v = D w has a row for every run, so only its products
    are kept.
    """

    traces: Floats  # (p,): trace(P D)
    forms: Floats  # (p,): w' D w, summed over all the outputs
    determined: Floats  # (q,): the share of a coefficient's prior variance that the data remove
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
        self._precision = prior_precision(model.scale_index, parameters.scales)
        # The replicates' deviations from their means are further residuals, already independent.
        self.replicates = model.replicates
        self.replicate_noise = parameters.row_noise(self.replicates)
        self.white_scatter = np.sqrt(self.replicates.scatter / self.replicate_noise[:, None])

    @property
    @abstractmethod
    def weights(self) -> Floats:
        """The solver's weights for the residuals y - F b."""

    @abstractmethod
    def for_prediction(self) -> tuple[Predictive[Any], Terms]:
        """What variances need of the factor, and its weights for the terms."""

    @abstractmethod
    def krige(self, at_points: KrigingWeights) -> tuple[Floats, Floats, Floats]:
        """The residuals and the terms kriged to a few points, and the variance that is left."""

    @abstractmethod
    def sums(self, names: tuple[str, ...], shown: Ints) -> Sums:
        """The `Sums` in the covariance's named parameters, and then in those of the noise.

        The products of images are taken only for the outputs in `shown`.
        """

    @abstractmethod
    def _misfit(self) -> Floats:
        """(y - F b)' G^-1 (y - F b), for each output."""

    @cached_property
    def diagonal(self) -> Floats:
        return self.parameters.diagonal(self.model.runs)

    @cached_property
    def squares(self) -> Floats:
        """S for each output, with the prior's penalty and the replicates' scatter."""
        squares = self._misfit() + self.regression.precision @ self.coef**2
        if len(self.replicates):
            squares += dense.squared_norms(self.white_scatter, 0)
        return np.maximum(squares, SMALLEST_VARIANCE * self.model.dof)

    @cached_property
    def scale(self) -> Floats:
        """The process variance of each output: the squared scale of its Student t."""
        if self.model.runs.known_noise is None:
            return self.squares / self.model.dof
        return np.full(len(self.squares), self.parameters.variance)

    @cached_property
    def log_likelihood(self) -> float:
        return float(self.log_likelihoods.sum())

    @property
    def log_volume(self) -> float:
        """log|G| + log|A|."""
        return self.log_determinant + 2 * np.log(self.regression.root.diagonal()).sum()

    @property
    def log_likelihoods(self) -> Floats:
        """Each output's integrated log likelihood."""
        log_det, precision = self.log_volume, self.regression.precision
        if len(self.parameters.scales):
            log_det -= np.log(precision[precision > 0]).sum()
        if len(counts := self.replicates.counts):
            log_det += np.sum((counts - 1) * np.log(self.replicate_noise) + np.log(counts))
        if self.model.runs.known_noise is None:
            fit = self.model.dof * np.log(self.squares)
        else:
            fit = self.model.dof * np.log(self.scale) + self.squares / self.scale
        return -0.5 * (log_det + fit)


class Conditional(Fit):
    """A `Fit` from one factorisation of all the runs."""

    regression: Regression

    def __init__(self, model: Model, parameters: Parameters) -> None:
        super().__init__(model, parameters)
        reserve = 2 * FLOAT_BYTES * len(model.y) * len(model.scale_index)
        self.factor = factor = model.solver.factorise(parameters.covariance, self.diagonal, reserve)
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

    def krige(self, at_points: KrigingWeights) -> tuple[Floats, Floats, Floats]:
        columns = (self.residuals, self.regression.terms)
        (process, terms), variance = self.factor.krige(at_points, columns)
        return process, terms, variance

    def sums(self, names: tuple[str, ...], shown: Ints) -> Sums:
        runs, sd, white = self.model.runs, np.sqrt(self.scale), self.residuals.white
        in_rows = self.parameters.noise_slopes(runs, names)
        diagonals: list[Floats] = [slopes / runs.counts for slopes in in_rows]
        wanted = DerivativeRequest(
            off_the_diagonal(names), diagonals, self.weights / sd, white / sd, shown
        )
        found = self.factor.derivatives(self.regression, wanted)
        traces, forms = np.array(found.traces), np.array(found.forms)
        if not len(shown):
            return Sums(traces, forms, found.determined, *np.empty((3, 0)))
        # The mean is projected out before the products are taken, so that nothing cancels.
        root_precision, size = np.sqrt(self.regression.precision)[:, None], len(found.traces)
        fitted, left = self.regression.fit(np.hstack([white[:, :0], *found.images]))
        images = np.vstack([left, root_precision * fitted])
        images = images.reshape(len(images), size, len(shown)).transpose(2, 1, 0)
        of_y = (np.vstack([white, root_precision * self.coef]) / sd)[:, shown].T
        return Sums(
            traces,
            forms,
            found.determined,
            np.array([own @ own.T for own in map(np.ascontiguousarray, images)]),
            np.einsum("spi,si->sp", images, of_y),
            fitted.reshape(len(fitted), size, len(shown)).transpose(2, 0, 1),
        )

    def _misfit(self) -> Floats:
        return dense.squared_norms(self.residuals.white, 0)
