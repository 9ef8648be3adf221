"""Effective draws for each factorisation, and agreement with the paper's sampler."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from sklearn_csgp import cutoff_for_density
from sklearn_csgp.datasets import load_photoz

from .harness import Table, load_compiled_code, paper_model, quiet_fit, timed

ROWS, SEEDS = 3000, 8
REFERENCE = Path(__file__).parents[1] / "tests/data/reference/train.csv"


def on_the_reference_data(table: Table) -> None:
    """The ESS is that of the worst range, and the factorisations are all those of the fit."""
    train, shares = np.loadtxt(REFERENCE, delimiter=",", skiprows=1), []
    for seed in range(SEEDS):
        model = paper_model(degree=3, C=1.3, n_draws=1500, random_state=seed)
        found = quiet_fit(model, train[:, :-1], train[:, -1]).diagnostics_
        shares.append(found.ess.min() / found.n_factorizations)
    table.add({"seeds": SEEDS, "median": float(np.median(shares)), "least": min(shares)})


def run(options: Namespace) -> None:
    load_compiled_code()
    on_the_reference_data(Table(options.output / "sampler_reference.csv"))
    if options.problems == ["reference"]:
        return
    data, table = load_photoz(), Table(options.output / "sampler.csv")
    X, y = data.X_train[:ROWS], data.y_train[:ROWS]
    raw = {"C": cutoff_for_density(X, 0.02)}
    cases = {
        "raw, paper's sampler": raw | {"inference": "adaptive_metropolis", "n_draws": 6000},
        "raw": raw | {"n_draws": 800},
        "whitened": {"whiten": True, "density": 0.02, "n_draws": 800},
    }
    for name, settings in cases.items():
        model = paper_model(nugget="auto", **settings)
        seconds = timed(lambda model=model: quiet_fit(model, X, y))[0]
        found = model.diagnostics_
        draws = np.column_stack([model.posterior_["ranges"][0], model.posterior_["nugget"][0]])
        mean, sd = draws.mean(axis=0), draws.std(axis=0)
        if model.inference == "adaptive_metropolis":
            reference, reference_sd, reference_error = mean, sd, sd**2 / found.ess
        gap = np.abs(mean - reference) / np.sqrt(sd**2 / found.ess + reference_error)
        ratios = sd / reference_sd
        spent = found.n_factorizations - found.n_warmup_factorizations
        table.add(
            {
                "inputs": name,
                "warm-up factorisations": found.n_warmup_factorizations,
                "later ones": spent,
                "least ESS": found.ess.min(),
                "ESS each": found.ess.min() / spent,
                "seconds": seconds,
                "largest gap in means (standard errors)": gap.max() if name == "raw" else "",
                "sd ratios": f"{ratios.min():.2f} to {ratios.max():.2f}" if name == "raw" else "",
            }
        )
