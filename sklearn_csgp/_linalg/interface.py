"""What the model asks of a solver.

G is the correlation matrix of the runs, with the noise on its diagonal. A `Solver` knows
the inputs of the runs, a `Factor` is its G under one covariance, and `KrigingWeights`
tie new points to the runs. Kriging any columns v to those points is

    at_points.matrix @ factor.weights(v)

and each solver divides r' G^-1 v between the two as suits it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.sparse import csr_array

from .._covariance import Covariance
from .._numerics.statistics import JITTERS
from .._runtime.progress import Progress
from .._typing import Floats, Ints
from ..kernels import Kernel
from .regression import Columns, Regression

FLOPS_PER_DISTANCE = 250  # the arithmetic that BLAS does in the time of one kernel value
_ROWS_PER_TASK, _PAIRS_PER_TASK = 192, 2**16  # a thread's fewest points, and pairs with the runs
T = TypeVar("T")


class TooDenseError(ValueError):
    """The matrix would pass the solver's limit on its density."""


@dataclass(frozen=True)
class Neighbourhood:
    """How many neighbours a site has, in the fit and in prediction.

    Nearness is measured in the coordinates of the covariance `metric`.
    """

    metric: Covariance
    in_fit: int
    in_prediction: int
    is_exhaustive: bool = False  # see `NearestTree`; true only in files of format 2


@dataclass(frozen=True)
class Cost:
    """The arithmetic in factorising and whitening once, and the bytes that a factor keeps."""

    flops: float
    bytes: float


@dataclass(frozen=True)
class DerivativeRequest:
    """A request for the derivatives D of G.

    They are in the covariance's parameters with these `names`, and then one for each of the
    `diagonals`, which is the diagonal of its D. `weights` are the factor's weights for the
    residuals y - F b, and `white` the whitened residuals, both in units of the process's standard
    deviation. `shown` lists the outputs whose images are wanted: see `Derivatives`.
    """

    names: tuple[str, ...]
    diagonals: list[Floats]
    weights: Floats
    white: Floats
    shown: np.ndarray


@dataclass(frozen=True)
class Derivatives:
    """What the likelihood's gradient and information need, for each derivative D of G.

    Let P be the inverse of G with the mean projected out, and w = P y. `traces` has trace(P D), and
    `forms` has w' D w, summed over the outputs. The image of an output is its D w. `images` has
    them whitened, in blocks of columns; an approximate solver gives other columns with the same
    expected products. `determined` is the share of each coefficient's prior variance that the data
    remove.
    """

    traces: list[float]
    forms: list[float]
    images: list[Floats]
    determined: Floats


class KrigingWeights(Protocol):
    """The linear map from a factor's `weights` at the runs to kriged values at some new points."""

    @property
    def matrix(self) -> csr_array | Floats:
        """The map, with a row for each point and a column for each run."""

    def times(self, weights: Floats) -> Floats:
        """`matrix @ weights`."""

    @property
    def slopes(self) -> Sequence[csr_array] | Floats:
        """The derivative of `matrix` in the points, along each input after the maps."""


L = TypeVar("L", bound=KrigingWeights)


class Predictive(ABC, Generic[L]):
    """The part of a `Factor` that predictive variances need."""

    @abstractmethod
    def variance(self, at_points: L) -> Floats:
        """The variance that kriging with a known mean leaves: 1 - r' G^-1 r."""

    @abstractmethod
    def covariance(self, at_points: L) -> Floats:
        """The upper triangle of the kriging errors' covariance, whose diagonal is `variance`."""

    @abstractmethod
    def variance_slopes(self, at_points: L) -> Floats:
        """The gradient of `variance`: (input, point)."""

    @abstractmethod
    def leave_out(
        self, residuals: Floats, leverages: Floats, runs: Ints, blocks: Ints | None
    ) -> tuple[Floats, Floats]:
        """Predict each of the `runs` without the rest of its block, or else without itself.

        Return the errors (run, output) and their variances (run,). `blocks` has a label for every
        run. `residuals` and `leverages` are the factor's weights for y - F b and for F A^-1/2. The
        leverages allow for estimating the coefficients again; if they have no columns, the
        coefficients are held.
        """


class Factor(Predictive[L]):
    """G, ready to solve with. `jitter` had to be added to its diagonal."""

    log_determinant: float
    density: float
    jitter: float

    @abstractmethod
    def whiten(self, b: Floats) -> Floats:
        """Return W b, for a matrix W with W' W = G^-1."""

    @abstractmethod
    def weights(self, columns: Columns) -> Floats:
        """Return what the matrix of any `KrigingWeights` must multiply to krige these columns."""

    @abstractmethod
    def derivatives(self, regression: Regression, wanted: DerivativeRequest) -> Derivatives:
        """What the likelihood's gradient and curvature need."""

    @abstractmethod
    def krige(self, at_points: L, columns: Sequence[Columns]) -> tuple[list[Floats], Floats]:
        """The columns kriged to a few points, and `variance`, without forming `weights`."""

    def for_prediction(self) -> Predictive[L]:
        """Return the factor without whatever only the likelihood needs."""
        return self

    def columns(self, plain: Floats) -> Columns:
        return Columns(plain, self.whiten(plain))


class Solver(ABC, Generic[L]):
    """Factorises G for runs at the scaled inputs X. It must pickle, to reach joblib's workers."""

    name: str
    X: Floats
    neighbourhood: Neighbourhood | None = None  # None if the solver is exact
    counted: Ints | slice = slice(None)  # the runs with a term in the likelihood

    @property
    def gradient_noise(self) -> float:
        """The Monte Carlo covariance of the gradient, as a multiple of the information."""
        return 0.0

    def prepare(self, progress: Progress) -> None:
        """Do any work that all factorisations share, with a step of progress for each site."""

    @abstractmethod
    def factorise(self, covariance: Covariance, noise: Floats, reserve: float = 0.0) -> Factor[L]:
        """Factorise G with `noise` added to its unit diagonal, leaving `reserve` bytes free."""

    @abstractmethod
    def cost(self, covariance: Covariance, n_terms: int) -> Cost:
        """Predict what `factorise` and whitening the terms will take."""

    @abstractmethod
    def index(self, shape: Floats, quick: bool = False) -> "KrigingIndex[L]":
        """Prepare to krige new points, for ranges roughly in the proportions of `shape`.

        A `quick` index may use fewer neighbours: it need only show how predictions change with the
        parameters.
        """


class KrigingIndex(ABC, Generic[L]):
    """An index of the runs. A point's weights never depend on the other points."""

    @abstractmethod
    def __call__(self, points: Floats, covariance: Covariance, noise: Floats) -> L:
        """Return the points' weights, under the covariance and noise given to `factorise`."""

    def under_each(self, points: Floats, draws: Iterable[tuple[Covariance, Floats]]) -> Iterator[L]:
        """Yield the points' weights under each covariance and noise. They may share a search."""
        return (self(points, *arguments) for arguments in draws)

    @abstractmethod
    def typical_count(self, covariance: Covariance) -> float:
        """A generous estimate of how many runs have a weight at one point, for planning memory."""

    @property
    @abstractmethod
    def joint_bytes(self) -> float:
        """The bytes of work space that `Factor.covariance` needs for each point."""


def rows_per_task(n_runs: int) -> int:
    """How many points' variances to give a thread. On few runs, it needs many to be worthwhile."""
    return max(_ROWS_PER_TASK, _PAIRS_PER_TASK // n_runs)


def with_least_jitter(attempt: Callable[[float], T], kernel: Kernel) -> tuple[T, float]:
    """The first result that `attempt` gives without a LinAlgError, and the jitter it took."""
    for jitter in JITTERS:
        try:
            return attempt(jitter), jitter
        except np.linalg.LinAlgError:
            continue
    raise not_positive_definite(kernel)


def not_positive_definite(kernel: Kernel) -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(
        f"The correlation matrix is not positive definite, even with {JITTERS[-1]} added "
        f"to its diagonal. Check that {kernel!r} is a valid correlation function, "
        "or raise the nugget."
    )
