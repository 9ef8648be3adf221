"""Which solver fits the winner. Unless the arguments name one, cost alone decides."""

from dataclasses import dataclass

from .range_bound import RangeBound
from .request import Request

_MOST_FOR_EXACT = 1000  # runs; here a dense likelihood costs some ten of Vecchia's
_MOST_FOR_DENSE = 400  # runs; on fewer, finding the zeros takes longer than multiplying them


@dataclass(frozen=True)
class SolverChoice:
    name: str
    reason: str
    max_density: float = 1.0


def is_exact(n_runs: int, request: Request) -> bool:
    return request.preset.is_sparse or (
        n_runs <= _MOST_FOR_EXACT and not request.demands_neighbours
    )


def choose_solver(n_runs: int, bound: RangeBound, request: Request) -> SolverChoice:
    if request.demands_neighbours:
        return SolverChoice("vecchia", "the arguments ask for neighbours")
    if request.preset.is_sparse:
        limits_density = request.C is None and request.inference != "fixed"
        is_dense = n_runs <= _MOST_FOR_DENSE or (bound.is_dense and limits_density)
        name = request.solver or ("dense" if is_dense else "builtin")
        max_density = (limits_density and request.density) or 1.0
        return SolverChoice(name, "the arguments ask for the exact model", max_density)
    if is_exact(n_runs, request):
        return SolverChoice("dense", f"the exact model is cheap on {n_runs:,} rows")
    return SolverChoice("vecchia", f"the exact model is slow on {n_runs:,} rows")
