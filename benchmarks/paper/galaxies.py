"""Section 6: the degree study, Tables 1 and 2, and the traces of the sum of ranges."""

from argparse import Namespace
from itertools import product
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils import Bunch

from sklearn_csgp import LegendreFeatures, cutoff_for_density
from sklearn_csgp.datasets import load_photoz
from sklearn_csgp.kernels import PowerExponential, TruncatedPower

from ..harness import Table, panels, paper_model, quiet_fit

POWERS = {"1": 1.0, "3/2": 1.5, "5/3": 5 / 3}
DEGREES = (0, 4)


def degree_study(data: Bunch) -> Any:
    figure, ax = panels(1, 1, size=(5.2, 3.6))
    degrees = range(1, 9)
    for m in range(1, 5):
        models = [
            make_pipeline(MinMaxScaler(), LegendreFeatures(p, m), LinearRegression())
            for p in degrees
        ]
        scores = [model.fit(data.X, data.y).score(data.X_test, data.y_test) for model in models]
        ax.plot(degrees, scores, "o-", label=f"up to {m} input(s) a term")
    ax.set(xlabel="degree", ylabel="NSE on 500 held-out rows", ylim=(0.3, 0.9))
    ax.legend()
    return figure


def fit(data: Bunch, C: float, degree: int, sparse: bool, power: float) -> Bunch:
    """The sparse models use the paper's sampler, for its traces; the dense, the faster one."""
    if sparse:
        model = paper_model(kernel=TruncatedPower(power), C=C, inference="adaptive_metropolis")
    else:
        model = paper_model(kernel=PowerExponential(power), C=5, range_prior="cube", n_draws=60)
    quiet_fit(model.set_params(degree=degree), data.X, data.y)
    low, high = model.predict_interval(data.X_test).T
    return Bunch(
        NSE=r2_score(data.y_test, model.predict(data.X_test)),
        coverage=float(np.mean((low <= data.y_test) & (data.y_test <= high))),
        sums=model.posterior_["ranges"][0].sum(axis=1),
    )


def run(options: Namespace) -> None:
    galaxies = load_photoz()
    rows, held = np.split(
        np.random.default_rng(0).permutation(len(galaxies.y_train))[:2500], [2000]
    )
    X, y = galaxies.X_train, galaxies.y_train
    data = Bunch(X=X[rows], y=y[rows], X_test=X[held], y_test=y[held])
    degree_study(data).savefig(options.output / "galaxy_degrees.png")

    C, cases = cutoff_for_density(data.X, 0.02), list(product(DEGREES, (False, True), POWERS))
    results = Parallel(-1)(delayed(fit)(data, C, p, sparse, POWERS[a]) for p, sparse, a in cases)
    fits, table = (
        dict(zip(cases, results, strict=True)),
        Table(options.output / "galaxy_tables.csv"),
    )
    for degree, sparse in product(DEGREES, (False, True)):
        cells = {
            f"{score}, power {power}": fits[degree, sparse, power][score]
            for score, power in product(("NSE", "coverage"), POWERS)
        }
        table.add({"degree": degree, "matrix": "sparse" if sparse else "dense", **cells})

    figure, axes = panels(2, 3, size=(3.2, 2.3), sharex=True, sharey="row")
    for ax, (degree, power) in zip(axes.flat, product(DEGREES, POWERS), strict=True):
        ax.plot(fits[degree, True, power].sums, linewidth=0.6)
        ax.axhline(C, color="black", linestyle="--")
        ax.set_title(f"degree {degree}, power {power}", fontsize=10)
    figure.supxlabel("draw", fontsize=10)
    figure.supylabel(f"sum of ranges (dashed: C = {C:.3f})", fontsize=10)
    figure.savefig(options.output / "galaxy_traces.png")
