"""Studies beside BoTorch's stored scores, among runs that crash, and along a limit state."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed, parallel_config
from scipy import stats

from sklearn_csgp.design import Study

from .harness import Table, load_compiled_code, read_table
from .search_problems import LEAST_REGRET, PROBLEMS, Problem

SEEDS, N_POINTS = 10, 2**20
STORED = Path(__file__).parents[1] / "docs/results/botorch.csv"
Function = Callable[[np.ndarray], np.ndarray]

# A quarter of each box crashes. It lies 0.06 from the minimum, or 0.03, or holds it.
CRASHES: dict[str, tuple[Problem, Function]] = {
    "a bowl, beside a corner": (
        Problem(lambda u: np.sum((u - [0.44, 0.7]) ** 2 * [1, 3], axis=1), 2, 40, 0.0),
        lambda u: (u[:, 0] > 0.5) & (u[:, 1] > 0.5),
    ),
    "Hartmann, beside a slab": (PROBLEMS["Hartmann"], lambda u: abs(u[:, 2] - 0.632) < 0.125),
    "a slope that falls into it": (
        Problem(lambda u: np.sum((u - [0.9, 0.4, 0.6]) ** 2, axis=1), 3, 40, 0.15**2),
        lambda u: u[:, 0] > 0.75,
    ),
}


def four_branches(x: np.ndarray) -> np.ndarray:
    """Waarts (2000), with k = 6."""
    along, across = (x[:, 0] + x[:, 1]) / np.sqrt(2), x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * across**2 - abs(along), 6 / np.sqrt(2) - abs(across))


def oscillator(x: np.ndarray) -> np.ndarray:
    """Bucher and Bourgund (1990), from normal scores."""
    mass, first, second, reach, force, duration = (
        [1, 1, 0.1, 0.5, 1, 1] + x * [0.05, 0.1, 0.01, 0.05, 0.2, 0.2]
    ).T
    rate = np.sqrt((first + second) / mass)
    return 3 * reach - abs(2 * force / (mass * rate**2) * np.sin(rate * duration / 2))


LIMITS = {"four branches": (four_branches, 2, 80), "oscillator": (oscillator, 6, 60)}


def optimise(
    problem: Problem, seed: int, crashes: Function | None = None, is_told: bool = True
) -> list[float]:
    """The regret, the CPU seconds, and the share of the runs after the first 20 that crashed.

    Like BoTorch, it `is_told` any reference point.
    """
    rng, start = np.random.default_rng(seed), time.process_time()
    n_outputs = problem.function(np.full((1, problem.n_inputs), 0.5)).size

    def simulator(u: np.ndarray) -> np.ndarray:
        if crashes and crashes(u[None])[0]:
            raise ArithmeticError("diverged")
        return problem.observe(u[None], rng)[0]

    limits = dict.fromkeys(range(problem.n_objectives, n_outputs), 0.0)
    limits |= enumerate(problem.reference if is_told and problem.reference else ())
    study = Study(
        [(0, 1)] * problem.n_inputs,
        minimize=range(problem.n_objectives),
        constraints={output: (None, high) for output, high in limits.items()},
        random_state=seed,
    ).run(simulator, problem.n_runs, verbose=0)
    chosen = study.pareto_.X if problem.noise else study.X_[~study.failed_]
    return [problem.regret(chosen), time.process_time() - start, study.failed_[20:].mean()]


def trace(function: Function, d: int, n_runs: int, seed: int) -> float:
    """The relative error in the probability, with the emulator and the truth at the same points."""
    study = Study([stats.norm()] * d, contour=(0, 0.0), random_state=seed)
    study.run(lambda x: function(x[None]), n_runs, verbose=0)
    points = stats.qmc.MultivariateNormalQMC(np.zeros(d), seed=0).random(N_POINTS)
    with warnings.catch_warnings(action="ignore"):
        return abs(np.sum(study.model_.predict(points) < 0) / np.sum(function(points) < 0) - 1)


def over_seeds(task: Callable[[int], object]) -> np.ndarray:
    with parallel_config("loky", inner_max_num_threads=1, initializer=load_compiled_code):
        return np.array(Parallel(-1)(delayed(task)(seed) for seed in range(SEEDS)))


def run(options: Namespace) -> None:
    def wanted(cases: dict) -> list:
        return [one for one in cases.items() if one[0] in (options.problems or cases)]

    table, stored = Table(options.output / "study.csv", ("problem",)), read_table(STORED)
    cases = [(*one, True) for one in wanted(PROBLEMS)]
    cases += [(name, problem, False) for name, problem, _ in cases if problem.reference]
    for name, problem, is_told in cases:
        ours = over_seeds(partial(optimise, problem, is_told=is_told))
        rows = [[row["regret"], row["CPU seconds"]] for row in stored if row["problem"] == name]
        theirs = np.array(rows, float)
        own, other = np.median(ours[:, 0]), np.median(theirs[:, 0])
        means = [stats.gmean(one[:, 0] + LEAST_REGRET) for one in (ours, theirs)]
        table.add(
            {
                "problem": name if is_told else f"{name}, without limits",
                "inputs": problem.n_inputs,
                "runs": problem.n_runs,
                "median regret": own,
                "BoTorch's": other,
                "ratio": (own + LEAST_REGRET) / (other + LEAST_REGRET),
                "ratio of geometric means": means[0] / means[1],
                "ratio of CPU time": ours[:, 1].sum() / theirs[:, 1].sum(),
            }
        )
    table = Table(options.output / "crashes.csv", ("problem",))
    for name, (problem, crashes) in wanted(CRASHES):
        regrets, _, shares = over_seeds(partial(optimise, problem, crashes=crashes)).T
        table.add(
            {
                "problem": name,
                "later runs that crash": shares.mean(),
                "in the worst seed": shares.max(),
                "median regret": np.median(regrets),
            }
        )
    table = Table(options.output / "contours.csv", ("problem",))
    for name, case in wanted(LIMITS):
        errors = over_seeds(partial(trace, *case))
        sizes = {"problem": name, "inputs": case[1], "runs": case[2]}
        table.add({**sizes, "median error": np.median(errors), "greatest": errors.max()})
