"""Simulation-based calibration: true parameters must rank uniformly among the draws.

The flat prior on the coefficients and the prior 1 / variance cannot be sampled, but the
posterior of the ranges and the nugget, and the coverage, do not depend on their values.
"""

from argparse import Namespace

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import chisquare

from sklearn_csgp.kernels import TruncatedPower

from .harness import Table, panels, paper_model, quiet_fit

ROWS, TEST_ROWS, C, KEPT, BINS = 80, 40, 1.2, 39, 8
THINNING = {"mcmc": 5, "adaptive_metropolis": 40}
NAMES = ("range 1", "range 2", "nugget")


def replicate(seed: int, inference: str) -> tuple[np.ndarray, float]:
    """The ranks of the true parameters, and the coverage of new observations."""
    rng = np.random.default_rng(seed)
    ranges, share = C * rng.dirichlet(np.ones(3))[:2], rng.random()
    nugget = share / (1 - share)
    X = np.vstack([[0, 0], [1, 1], rng.random((ROWS + TEST_ROWS - 2, 2))])
    covariance = TruncatedPower()((X[:, None] - X) / ranges).prod(axis=2) + nugget * np.eye(len(X))
    y = 1 + X @ [2, -1] + np.linalg.cholesky(covariance) @ rng.normal(size=len(X))

    step = THINNING[inference]
    model = paper_model(C=C, degree=1, nugget="auto", inference=inference, n_draws=KEPT * step)
    quiet_fit(model.set_params(random_state=seed), X[:ROWS], y[:ROWS])
    draws = np.column_stack([model.posterior_["ranges"][0], model.posterior_["nugget"][0]])
    low, high = model.predict_interval(X[ROWS:]).T
    covered = np.mean((low <= y[ROWS:]) & (y[ROWS:] <= high))
    return np.sum(draws[::step] < [*ranges, nugget], axis=0), float(covered)


def run(options: Namespace) -> None:
    count, table = options.replications or 300, Table(options.output / "calibration.csv")
    figure, axes = panels(2, 3, size=(3, 2.2), sharex=True, sharey=True)
    expected, error = count / BINS, 2 * np.sqrt(count * (1 - 1 / BINS) / BINS)
    for inference, row in zip(THINNING, axes, strict=True):
        results = Parallel(-1)(delayed(replicate)(seed, inference) for seed in range(count))
        ranks, coverage = map(np.array, zip(*results, strict=True))
        tests = {}
        for ax, name, column in zip(row, NAMES, ranks.T, strict=True):
            ax.axhspan(expected - error, expected + error, color="0.85", zorder=0)
            counts = ax.hist(column, np.linspace(0, KEPT + 1, BINS + 1), rwidth=0.8)[0]
            ax.set_title(f"{inference}: {name}", fontsize=10)
            tests[f"p, {name}"] = chisquare(counts).pvalue
        table.add(
            {
                "sampler": inference,
                "replications": count,
                **tests,
                "95% coverage": coverage.mean(),
                "its standard error": coverage.std(ddof=1) / np.sqrt(count),
            }
        )
    figure.supxlabel("rank of the true value; grey: two standard deviations", fontsize=10)
    figure.savefig(options.output / "calibration.png")
