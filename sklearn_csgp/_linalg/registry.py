"""The one place that turns a solver's name into a solver."""

from typing import Any

from .._data.observations import Observations
from .._typing import Floats
from .cholmod import CholmodCholesky, load_cholmod
from .exact import ExactSolver
from .full import MOST_RUNS, FullSolver
from .functionals.blocks import BlockSolver
from .functionals.matrix import Functionals
from .functionals.whole import WholeSolver
from .interface import Neighbourhood, Solver
from .multifrontal import MultifrontalCholesky
from .vecchia.solver import VecchiaSolver

EXACT_SOLVERS = ("builtin", "cholmod", "dense")
SOLVERS = (*EXACT_SOLVERS, "vecchia")


def make_solver(
    name: str,
    X: Floats,
    max_density: float = 1.0,
    neighbourhood: Neighbourhood | None = None,
) -> Solver[Any]:
    """The named solver, for scaled inputs. "vecchia" needs a `neighbourhood`."""
    if name == "vecchia":
        assert neighbourhood is not None
        return VecchiaSolver(X, neighbourhood)
    library = CholmodCholesky if name == "cholmod" else MultifrontalCholesky
    kind = FullSolver if name == "dense" and len(X) <= MOST_RUNS else ExactSolver
    return kind(name, X, library, name != "dense", max_density)


def solver_for(
    name: str,
    runs: Observations,
    max_density: float = 1.0,
    neighbourhood: Neighbourhood | None = None,
    most_terms: int | None = None,
) -> Solver[Any]:
    """As `make_solver`, for runs that may include slopes.

    With slopes, every exact solver uses a dense matrix, and "vecchia" takes a sample of
    `most_terms` terms if its likelihood has more.
    """
    if runs.steps is None:
        return make_solver(name, runs.X, max_density, neighbourhood)
    if name != "vecchia":
        return WholeSolver(name, Functionals.of(runs))
    assert neighbourhood is not None
    return BlockSolver(Functionals.of(runs), neighbourhood, most_terms)


def require_installed(name: str) -> None:
    """Raise ImportError if the solver needs a package that is missing."""
    if name == "cholmod":
        load_cholmod()


def for_prediction(name: str) -> str:
    """The solver that serves a fit made with the named one.

    The builtin factor can solve along a few paths of the elimination tree, and give the
    selected inverse, where CHOLMOD's wrapper solves in full. A saved emulator then needs
    no scikit-sparse, either.
    """
    return "builtin" if name == "cholmod" else name
