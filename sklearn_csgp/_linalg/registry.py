"""The one place that turns a solver's name into a solver."""

from typing import Any

from .._utils.typing import Floats
from ..kernels import Kernel
from .cholmod import CholmodCholesky, load_cholmod
from .exact import ExactSolver
from .interface import Neighbourhood, Solver
from .multifrontal import MultifrontalCholesky
from .vecchia.solver import VecchiaSolver

EXACT_SOLVERS = ("builtin", "cholmod", "dense")
SOLVERS = (*EXACT_SOLVERS, "vecchia")


def make_solver(
    name: str,
    kernel: Kernel,
    X: Floats,
    max_density: float = 1.0,
    neighbourhood: Neighbourhood | None = None,
    earlier: Solver[Any] | None = None,
) -> Solver[Any]:
    """The named solver, for a kernel on scaled inputs. "vecchia" needs a `neighbourhood`.

    An `earlier` solver for the same rows may save it the search for neighbours.
    """
    if name == "vecchia":
        assert neighbourhood is not None
        solver = VecchiaSolver(kernel, X, neighbourhood)
        if isinstance(earlier, VecchiaSolver):
            solver.borrow_neighbours(earlier)
        return solver
    library = CholmodCholesky if name == "cholmod" else MultifrontalCholesky
    return ExactSolver(name, kernel, X, library, name != "dense", max_density)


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
