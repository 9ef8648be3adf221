"""What several outputs, leave-one-out and small repeated predictions cost."""

from argparse import Namespace
from functools import partial

import numpy as np

from sklearn_csgp import cutoff_for_density

from .harness import Table, load_compiled_code, median_time, paper_model, quiet_fit


def run(options: Namespace) -> None:
    load_compiled_code()
    table, rng = Table(options.output / "costs.csv"), np.random.default_rng(0)
    X = rng.random((20_000, 4))
    Y = np.sin(X @ rng.normal(0, 6, (4, 20))) + rng.normal(0, 0.1, (len(X), 20))
    model = paper_model(C=cutoff_for_density(X, 0.005), nugget="auto", inference="map")

    def report(task: str, seconds: float, baseline: str, base: float) -> None:
        table.add({"task": task, "seconds": seconds, "baseline": baseline, "ratio": seconds / base})

    many, one = (median_time(partial(quiet_fit, model, X, y)) for y in (Y, Y[:, 0]))
    report("fit 20 outputs", many, "fit one", one)
    likelihood = median_time(model.log_marginal_likelihood)
    seconds = median_time(partial(model.loo_predict, return_std=True))
    report("loo_predict with std", seconds, "one likelihood", likelihood)
    seconds = median_time(partial(model.predict, X[:1] + 0.01, return_std=True), repeats=21)
    report("predict one point with std, again", seconds, "one likelihood", likelihood)
