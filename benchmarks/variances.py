"""What variances that vary gain and cost, beside the same fit with constant ones."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.metrics import crps

from . import problems
from .harness import Table, load_compiled_code, timed

ROWS, REAL = 2000, ("galaxies", "ato")
NOISES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "constant noise": lambda X: np.full(len(X), 0.1),
    "noise on a slope": lambda X: 0.03 * 10 ** X[:, 0],
    "noise in a bump": lambda X: 0.03 * 10 ** np.exp(-10 * np.sum((X - 0.4) ** 2, axis=1)),
    "noise in a step": lambda X: np.where(X[:, 1] < 0.5, 0.03, 0.3),
}


def cases(options: Namespace) -> Iterator[tuple[str, Bunch]]:
    for name, sd in NOISES.items():

        def observe(X: np.ndarray, sd: Any = sd) -> np.ndarray:
            noise = np.random.default_rng(len(X)).normal(0, sd(X))
            return np.sin(7 * X[:, 0]) * np.cos(3 * X[:, 1]) + noise

        data = problems.simulate(observe, 2, ROWS)
        yield name, Bunch(**data, sd=sd(data.X_test))
    yield from problems.chosen(REAL, options)


def measure(data: Bunch, heteroscedastic: bool | str) -> Bunch:
    model = CompactGPRegressor(heteroscedastic=heteroscedastic, random_state=0)
    seconds = timed(lambda: model.fit(data.X_train, data.y_train))[0]
    mean, std = model.predict(data.X_test, return_std=True)
    found = Bunch(seconds=seconds, crps=crps(data.y_test, mean, std), recovered="")
    found.score = float(np.mean(-(((data.y_test - mean) / std) ** 2) - np.log(std**2)))
    if "sd" in data:
        latent = model.predict(data.X_test, return_std=True, include_noise=False)[1]
        found.recovered = float(np.mean(np.abs(np.sqrt(std**2 - latent**2) / data.sd - 1) < 0.25))
    return found


def run(options: Namespace) -> None:
    load_compiled_code()
    table = Table(options.output / "variances.csv")
    for name, data in cases(options):
        varying, constant = (measure(data, setting) for setting in ("auto", False))
        table.add(
            {
                "problem": name,
                "CRPS ratio": varying.crps / constant.crps,
                "time ratio": varying.seconds / constant.seconds,
                "score": varying.score,
                "score if constant": constant.score,
                "noise within 25%": varying.recovered,
            }
        )
