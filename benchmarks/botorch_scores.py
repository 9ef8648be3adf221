"""BoTorch's regrets on the problems of the `study` benchmark, which reads them from a table.

It needs an environment with BoTorch, and not this package:

    python -m benchmarks.botorch_scores docs/results/botorch.csv

The model and its priors are BoTorch's defaults, and it is refitted at each run. The criterion is
LogEI, its noisy form, its constrained form, or the noisy hypervolume improvement, which is told the
reference point that it is scored by.
"""

import csv
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import numpy as np
import torch
from botorch import acquisition, fit_gpytorch_mll
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc

from .search_problems import PROBLEMS, Problem

SEEDS, RESTARTS, RAW_SAMPLES = 10, 10, 512


def fitted(X: np.ndarray, y: np.ndarray) -> SingleTaskGP:
    """To the negated outputs, since BoTorch maximises."""
    model = SingleTaskGP(torch.tensor(X), torch.tensor(-y))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def criterion(problem: Problem, X: np.ndarray, y: np.ndarray) -> Any:
    model, runs = fitted(X, y), torch.tensor(X)
    if problem.reference:
        reference = [-one for one in problem.reference]
        return qLogNoisyExpectedHypervolumeImprovement(model, reference, runs, prune_baseline=True)
    if problem.noise:
        return acquisition.qLogNoisyExpectedImprovement(model, runs)
    if y.shape[1] == 1:
        return acquisition.LogExpectedImprovement(model, -y.min())
    least = y[(y[:, 1:] <= 0).all(axis=1), 0].min(initial=y[:, 0].max())
    limits = dict.fromkeys(range(1, y.shape[1]), (0.0, None))
    return LogConstrainedExpectedImprovement(model, -least, 0, limits)


def regret(problem: Problem, seed: int) -> float:
    """It starts from as many runs as a study does."""
    torch.manual_seed(seed)
    d, rng = problem.n_inputs, np.random.default_rng(seed)
    X = qmc.Sobol(d, seed=seed).random(min(2 * d + 2, d + 10))
    y, box = problem.observe(X, rng), torch.tensor(np.array([np.zeros(d), np.ones(d)]))
    while len(X) < problem.n_runs:
        new = optimize_acqf(criterion(problem, X, y), box, 1, RESTARTS, RAW_SAMPLES)[0].numpy()
        X, y = np.vstack([X, new]), np.vstack([y, problem.observe(new, rng)])
    if problem.noise:
        X = X[[int(fitted(X, y).posterior(torch.tensor(X)).mean.argmax())]]
    return problem.regret(X)


def scored(name: str, seed: int) -> list[object]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    start = time.process_time()
    found = regret(PROBLEMS[name], seed)
    return [name, seed, f"{found:.4g}", f"{time.process_time() - start:.3g}"]


def main(path: str) -> None:
    seeds, names = zip(*product(range(SEEDS), PROBLEMS), strict=True)
    with ProcessPoolExecutor() as pool, open(path, "w", newline="", buffering=1) as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(["problem", "seed", "regret", "CPU seconds"])
        writer.writerows(pool.map(scored, names, seeds))


if __name__ == "__main__":
    main(sys.argv[1])
