"""Figures 3 and 4: the sparse model against the standard one, on the standard one's data."""

from argparse import Namespace
from itertools import product

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import qmc
from sklearn.metrics import r2_score

from sklearn_csgp import cutoff_for_density
from sklearn_csgp.kernels import PowerExponential

from ..harness import Table, panels, paper_model, quiet_fit

CONDITIONS = list(product((2, 4), (1.5, 1.99), (0.5, 2.0)))  # inputs, power, effective range
SIZES = (100, 150, 250, 400, 650, 1100)
MODELS = {"standard": "-", "2%": "--", "5%": ":"}
TEST_POINTS = 23**2  # a Latin hypercube of strength 2 needs the square of a prime
REPLICATIONS = 25


def replicate(seed: int, d: int, power: float, effective_range: float, n: int) -> list[list[float]]:
    """NSE and coverage for each model."""
    rng = np.random.default_rng([seed, d, int(100 * power), int(10 * effective_range), n])
    X = qmc.LatinHypercube(d, seed=rng).random(n)
    X_test = qmc.LatinHypercube(d, strength=2, seed=rng).random(TEST_POINTS)
    points, kernel = np.vstack([X, X_test]), PowerExponential(power)
    points = points * (-np.log(0.05)) ** (1 / power) / effective_range
    covariance = np.prod([kernel(column[:, None] - column) for column in points.T], axis=0)
    root = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(points)))
    y, y_test = np.split(root @ rng.normal(size=len(points)), [n])

    models = [paper_model(kernel=kernel, degree=0, C=5, range_prior="cube", ranges=0.5)]
    models += [paper_model(degree=5, C=cutoff_for_density(X, share)) for share in (0.02, 0.05)]
    scores = []
    for model in models:
        quiet_fit(model.set_params(random_state=seed, n_draws=30, n_warmup=10), X, y)
        mean, std = model.predict(X_test, return_std=True)
        scores.append([r2_score(y_test, mean), np.mean(np.abs(y_test - mean) <= 1.96 * std)])
    return scores


def run(options: Namespace) -> None:
    count = options.replications or REPLICATIONS
    cases = product(range(count), CONDITIONS, SIZES)
    results = Parallel(-1, verbose=1)(delayed(replicate)(s, *c, n) for s, c, n in cases)
    means = np.reshape(results, (count, len(CONDITIONS), len(SIZES), len(MODELS), 2)).mean(axis=0)

    for k, name in enumerate(("NSE", "coverage")):
        figure, axes = panels(2, 4, size=(2.7, 2.4), sharex=True, sharey=name == "coverage")
        for ax, (d, power, reach), scores in zip(axes.flat, CONDITIONS, means[..., k], strict=True):
            for (model, style), curve in zip(MODELS.items(), scores.T, strict=True):
                ax.plot(SIZES, curve, style, label=model)
            ax.set_title(f"{d} inputs, power {power}, range {reach:g}", fontsize=9)
            ax.axhline((1, 0.95)[k], color="0.8", zorder=0)
            if scores.min() < 0:  # an overfitted mean would flatten the rest
                ax.set_ylim(0, 1.02)
        axes[0, 0].legend()
        figure.supxlabel(f"runs (means of {count} replications)", fontsize=10)
        figure.supylabel(name, fontsize=10)
        figure.savefig(options.output / f"simulation_{name.lower()}.png")

    table = Table(options.output / "simulation.csv")
    for (d, power, reach), scores in zip(CONDITIONS, means[:, -1], strict=True):
        cells = {
            f"{name}, {model}": scores[j, k]
            for k, name in enumerate(("NSE", "coverage"))
            for j, model in enumerate(MODELS)
        }
        table.add({"inputs": d, "power": str(power), "range": f"{reach:g}", **cells})
