"""Time and memory on very large designs, with the defaults but for the inference."""

from argparse import Namespace

from sklearn.metrics import r2_score

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.metrics import interval_coverage

from .harness import Table, isolated, load_compiled_code, timed
from .problems import rough, simulate

CASES = (
    (20_000, 4, "mcmc"),
    (200_000, 4, "mcmc"),
    (2_000_000, 4, "mcmc"),
    (1_000_000, 3, "mcmc"),
    (10_000_000, 3, "map"),
)
MOST_POINTS = 100_000


def measure(n: int, d: int, inference: str) -> dict[str, float]:
    load_compiled_code()
    data = simulate(rough, d, n, n_test=min(n // 10, MOST_POINTS))
    model = CompactGPRegressor(inference=inference, random_state=0)
    fit = timed(lambda: model.fit(data.X_train, data.y_train))[0]
    predict, (mean, std) = timed(lambda: model.predict(data.X_test, return_std=True))
    return {
        "terms": model.pipeline_.transform(data.X_test[:1]).shape[1],
        "factorisations": model.diagnostics_.n_factorizations,
        "draws": model.n_draws_,
        "1 - NSE": 1 - r2_score(data.y_test, mean),
        "coverage": interval_coverage(data.y_test, mean, std),
        "fit seconds": fit,
        "predict seconds": predict,
    }


def run(options: Namespace) -> None:
    table = Table(options.output / "scale.csv", keys=("rows",))
    for n, d, inference in CASES:
        if options.problems and str(n) not in options.problems:
            continue
        found, memory = isolated(measure, n, d, inference)
        table.add({"rows": n, "inputs": d, "inference": inference, **found, "GB": memory})
