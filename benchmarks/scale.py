"""Time and memory on very large designs, with inference="map" and other defaults."""

from argparse import Namespace

from sklearn.metrics import r2_score

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.metrics import interval_coverage

from .harness import Table, isolated, load_compiled_code, timed
from .problems import rough, simulate


def measure(n: int, d: int) -> dict[str, float]:
    load_compiled_code()
    data = simulate(rough, d, n, n_test=n // 10)
    model = CompactGPRegressor(inference="map", random_state=0)
    fit = timed(lambda: model.fit(data.X_train, data.y_train))[0]
    predict, (mean, std) = timed(lambda: model.predict(data.X_test, return_std=True))
    return {
        "terms": model.pipeline_.transform(data.X_test[:1]).shape[1],
        "factorisations": model.diagnostics_.n_factorizations,
        "1 - NSE": 1 - r2_score(data.y_test, mean),
        "coverage": interval_coverage(data.y_test, mean, std),
        "fit seconds": fit,
        "predict seconds": predict,
    }


def run(options: Namespace) -> None:
    table = Table(options.output / "scale.csv")
    for n, d in ((100_000, 2), (1_000_000, 2), (20_000, 4), (200_000, 4)):
        found, memory = isolated(measure, n, d)
        table.add({"rows": n, "inputs": d, **found, "GB": memory})
