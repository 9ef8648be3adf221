"""The inner loops of Vecchia's approximation, beside GPBoost's and the machine's peak.

This reaches into the private engine, since the steps are not separate in the public API.
"""

from argparse import Namespace
from functools import partial

import numpy as np

from sklearn_csgp._covariance import Covariance
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._linalg.interface import Neighbourhood
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.blockwise import condition
from sklearn_csgp._model.likelihood import FLAT, Model, Parameters
from sklearn_csgp._model.score import score
from sklearn_csgp._runtime.progress import silent
from sklearn_csgp._runtime.threads import own_threads
from sklearn_csgp.kernels import Matern

from .harness import Table, load_compiled_code, median_time, peak_flops, timed
from .problems import rough

ROWS, INPUTS, IN_FIT, IN_PREDICTION, POINTS = 40_000, 8, 30, 120, 4000
FLOPS_PER_VALUE = 38  # a square root, the series of an exponential, and a quartic


def problem(n: int, d: int) -> tuple[Model, Parameters]:
    X, ranges = np.random.default_rng(0).random((n, d)), np.full(d, 0.5)
    covariance = Covariance(Matern(), ranges)
    near, y = Neighbourhood(covariance, IN_FIT, IN_PREDICTION), rough(X)[:, None]
    solver = make_solver("vecchia", X, neighbourhood=near)
    model = Model(solver, Observations.of_single_rows(X, y), np.ones((n, 1)), np.array([FLAT]))
    return model, Parameters(covariance, nugget=0.1)


def flops(m: int, gradient: bool = False) -> float:
    """To condition one row on m neighbours: distances, kernel values, factor and solves."""
    pairs = m * (m + 1) / 2
    plain = pairs * (3 * INPUTS + FLOPS_PER_VALUE) + m**3 / 3 + m * m
    return plain + gradient * (plain + pairs * (7 * INPUTS + 10) + 6 * m * m)


def peer_seconds(model: Model) -> float:
    """With one range for all inputs. Given several, it finds its neighbours anew at each call."""
    import gpboost

    peer = gpboost.GPModel(
        gp_coords=model.solver.X,
        cov_function="matern",
        cov_fct_shape=2.5,
        gp_approx="vecchia",
        num_neighbors=IN_FIT,
    )
    parameters = np.array([0.1, 1.0, 0.5])
    evaluate = partial(peer.neg_log_likelihood, cov_pars=parameters, y=model.y[:, 0])
    evaluate()
    return median_time(evaluate)


def inner_loops(table: Table) -> None:
    model, at = problem(ROWS, INPUTS)
    peak, theirs = peak_flops(), peer_seconds(model)
    with own_threads():
        fit, index = condition(model, at), model.solver.index(at.ranges)
        points = np.random.default_rng(1).random((POINTS, INPUTS))
        steps = {
            "likelihood": (lambda: condition(model, at).log_likelihood, ROWS, flops(IN_FIT)),
            "with its gradient": (
                lambda: score(condition(model, at), ("ranges", "nugget")),
                ROWS,
                flops(IN_FIT, gradient=True),
            ),
            "prediction, with its search": (
                partial(index, points, at.covariance, fit.diagonal),
                POINTS,
                flops(IN_PREDICTION),
            ),
        }
        for name, (step, count, each) in steps.items():
            seconds = median_time(step, repeats=7)
            table.add(
                {
                    "step": name,
                    "microseconds a row": 1e6 * seconds / count,
                    "time ratio to GPBoost": seconds / theirs if name == "likelihood" else "",
                    f"share of peak ({peak / 1e9:.0f} GFlop/s)": count * each / seconds / peak,
                }
            )


def searches(table: Table) -> None:
    for d in (2, 8, 26):
        row: dict[str, float] = {"inputs": d}
        for n in (25_000, 400_000):
            solver = problem(n, d)[0].solver
            with own_threads():
                row[f"{n:,} rows"] = 1e6 * timed(partial(solver.prepare, silent))[0] / n
        table.add(row)


def run(options: Namespace) -> None:
    load_compiled_code()
    inner_loops(Table(options.output / "vecchia.csv"))
    searches(Table(options.output / "search.csv"))
