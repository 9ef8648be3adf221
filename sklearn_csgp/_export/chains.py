"""The tables of co-kriging, for fidelities and for outputs that borrow from others.

`_emulator/cokriging` explains the method, and its `Chain` and `Step`.
"""

from typing import Any

import numpy as np

from .._covariance.maps import through
from .._emulator.cokriging import Chain, CoKriging
from .._emulator.evaluator import Evaluator
from .._linalg.cholesky import CholeskyFactor
from .._typing import Floats
from .draws import DrawTables
from .tables import Tables, struct


def chained_processes(evaluator: Evaluator) -> set[int]:
    """The numbers of the processes in co-kriging. Raise if the C code cannot follow them."""
    if (cokriging := evaluator.cokriging) is None:
        return set()
    numbers = {step.process for steps in cokriging.steps.values() for step in steps}
    is_local = any(evaluator.predictors[p].process.neighbourhood for p in numbers)
    if is_local or evaluator.is_in_cells:
        if evaluator.emulator.top:
            what, remedy = "levels of fidelity", "the highest level alone"
        else:
            what, remedy = "outputs that fill each other's gaps", "each output by itself"
        raise ValueError(
            f"to_c exports {what} only for the exact solver, and if the costlier runs are few "
            f"enough to be co-kriged all at once. Fit {remedy}, or use fewer runs."
        )
    return numbers


def chains_of(tables: Tables, evaluator: Evaluator, draws: list[DrawTables]) -> list[str]:
    if (cokriging := evaluator.cokriging) is None:
        return []
    widths = (len(one.process.outputs) for one in evaluator.predictors)
    tables.need(MAX_PROCESSES=len(draws), MAX_CHAINED=max(widths))
    out = []
    for output, chain in cokriging.chains(0).items():
        steps = [
            _step(tables, evaluator, cokriging, draws, chain, k) for k in range(1, len(chain.steps))
        ]
        tables.need(MAX_CHAIN=len(chain._prior))
        arrays = {
            name: tables.wide_doubles(getattr(chain, f"_{name}"))
            for name in ("prior", "gains", "pull", "mean")
        }
        sizes = {"n_steps": len(steps), "size": len(chain._prior), "n_gains": len(chain._gains)}
        out.append(struct(output=output, steps=tables.structs("Step", steps), **sizes, **arrays))
    return out


def _step(
    tables: Tables,
    evaluator: Evaluator,
    cokriging: CoKriging,
    draws: list[DrawTables],
    chain: Chain,
    k: int,
) -> str:
    below, above, cell = chain.steps[k - 1], chain.steps[k], cokriging.cells.cell(0)
    lower, upper = (evaluator.predictors[one.process] for one in (below, above))
    fields: dict[str, Any] = {}
    if len((runs := cell.runs[above.process]).numbers):
        of_terms = draws[above.process].of_raw_terms(runs._fit.coef @ chain._at_runs[k])
        fields["of_terms"] = tables.wide_doubles(of_terms)
        fields["of_runs"] = tables.wide_doubles(runs._fit.weights @ chain._at_runs[k])
    points, white, errors = _at_points(lower, draws[below.process], cell.points)
    return struct(
        below=below.process,
        column=below.column,
        below_draw=draws[below.process].numbers.index(lower.process.main_draw),
        above=above.process,
        above_draw=draws[above.process].numbers.index(upper.process.main_draw),
        n_points=len(points),
        inherited=below.coefficient,
        coefficient=above.coefficient,
        sd=above.sd,
        centre=chain._centres[k],
        weight=np.prod([one.coefficient for one in chain.steps[k:]]),
        points=tables.points(points),
        white=tables.doubles(white),
        errors=tables.doubles(errors),
        sizes=tables.wide_doubles(cell.own_features.sizes[below.process][:, below.column]),
        **fields,
    )


def _at_points(lower: Any, draws: DrawTables, inputs: Floats) -> tuple[Floats, Floats, Floats]:
    """The points' coordinates, whitened correlations and errors e, under the lower main draw.

    `c/kriging.c` defines e.
    """
    process, parameters = lower.process, lower.krigings.parameters[lower.process.main_draw]
    X, kriging = through(process.maps, inputs), draws.kriging(process.main_draw)
    r = lower.krigings.index(X, parameters.covariance, parameters.diagonal(process.runs)).matrix
    errors = kriging.mean_error(r, process.basis(X))
    errors = np.pad(errors, ((0, 0), (0, len(draws.of_raw_terms(errors.T)) - errors.shape[1])))
    assert isinstance(kriging.factor, CholeskyFactor)
    white = kriging.factor.whiten((r if isinstance(r, np.ndarray) else r.toarray()).T)
    return parameters.covariance.coordinates(X), white.T, errors
