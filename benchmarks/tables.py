"""Tables with categories, gradients, fidelities, gaps and wild values, beside SMT where it can."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.metrics import crps, interval_coverage

from . import smt_peers
from .harness import Table, isolated, load_compiled_code, timed
from .peers import Prediction

Method = Callable[[Bunch], Prediction]
FIVE_OUTPUTS = [16, 33, 49, 66, 83]


def ours(data: Bunch, **settings: Any) -> Prediction:
    model = CompactGPRegressor(random_state=0, **settings)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "y has wild values")
        model.fit(data.X_train, data.y_train, **data.get("given", {}))
    return model.predict(data.X_test, return_std=True)


def with_indicators(data: Bunch) -> Prediction:
    """A range for each level."""
    both = pd.get_dummies(pd.concat([data.X_train, data.X_test])).to_numpy(float)
    train, test = np.split(both, [len(data.y_train)])
    return ours(Bunch(**data | {"X_train": train, "X_test": test}), categorical_features=None)


def values_alone(data: Bunch) -> Prediction:
    return ours(Bunch(**data | {"given": {}}))


def only(data: Bunch, rows: np.ndarray) -> Prediction:
    return values_alone(Bunch(**data | {name: data[name][rows] for name in ("X_train", "y_train")}))


def drawn(path: Path, n: int, n_draws: int) -> Iterator[tuple[Bunch, np.random.Generator]]:
    """Some of the training rows, and a generator to spoil them with."""
    stored = dict(np.load(path))
    for rng in map(np.random.default_rng, range(n_draws)):
        rows = rng.permutation(len(stored["y_train"]))[:n]
        yield Bunch(**{k: v[rows] if k.endswith("_train") else v for k, v in stored.items()}), rng


def reactions(path: Path) -> Iterator[Bunch]:
    frame = pd.read_csv(path)
    X, y = frame.drop(columns="yield"), frame["yield"].to_numpy()
    for rng in map(np.random.default_rng, range(5)):
        train, test = np.split(rng.permutation(len(y)), [150])
        yield Bunch(X_train=X.iloc[train], y_train=y[train], X_test=X.iloc[test], y_test=y[test])


def with_gradients(path: Path, n: int, n_draws: int) -> Iterator[Bunch]:
    for data, _ in drawn(path, n, n_draws):
        yield Bunch(**data, given={"gradient": data.gradient_train})


def two_fidelities(path: Path, n_fine: int = 8) -> Iterator[Bunch]:
    """With fewer than all 8 fine runs, each of five draws of them."""
    data = Bunch(**np.load(path))
    data |= {name: data[name][:, FIVE_OUTPUTS] for name in ("y_train", "y_test")}
    coarse, fine = (np.flatnonzero(data.fidelity_train == level) for level in (0, 1))
    for rng in map(np.random.default_rng, range(1 if n_fine == len(fine) else 5)):
        rows = np.append(coarse, np.sort(rng.permutation(fine)[:n_fine]))
        own = {name: values[rows] for name, values in data.items() if name.endswith("_train")}
        yield Bunch(**data | own, given={"fidelity": own["fidelity_train"]})


def stopped_early(path: Path) -> Iterator[Bunch]:
    for data, rng in drawn(path, 60, 3):
        for row in data.y_train[30:]:
            row[rng.integers(1, len(row)) :] = np.nan
        yield data


def shifted(path: Path) -> Iterator[Bunch]:
    for data, rng in drawn(path, 300, 5):
        data.clean, rows = data.y_train.copy(), rng.choice(300, 15, replace=False)
        data.y_train[rows] += data.clean.std() * rng.uniform(1, 3, 15) * rng.choice([-1, 1], 15)
        yield data


# The file, how to draw tables from it, and the other methods.
CASES: dict[str, tuple[str, Callable[[Path], Iterator[Bunch]], dict[str, Method]]] = {
    "categories": (
        "arylation.csv",
        reactions,
        {"a range for each level": with_indicators, "SMT's mixed kriging": smt_peers.mixed},
    ),
    "gradients, 50 runs": (
        "airfoil_drag.npz",
        lambda path: with_gradients(path, 50, 3),
        {"values alone": values_alone, "SMT's GEKPLS": smt_peers.gradient_enhanced},
    ),
    "gradients, 3,050 runs": (
        "airfoil_drag.npz",
        lambda path: with_gradients(path, 3050, 1),
        {"values alone": values_alone},
    ),
    "fidelities": (
        "cosmo_two_fidelities.npz",
        two_fidelities,
        {
            "fine runs alone": lambda data: only(data, data.fidelity_train == 1),
            "SMT's MFK": smt_peers.multi_fidelity,
        },
    ),
    "fidelities, 3 fine runs": (
        "cosmo_two_fidelities.npz",
        lambda path: two_fidelities(path, 3),
        {
            "coarse runs alone": lambda data: only(data, data.fidelity_train == 0),
            "SMT's MFK": smt_peers.multi_fidelity,
        },
    ),
    "gaps": (
        "cosmo_pk_class.npz",
        stopped_early,
        {"complete runs alone": lambda data: only(data, np.arange(30))},
    ),
    "wild values": (
        "airfoil_drag.npz",
        shifted,
        {
            "robust=False": lambda data: ours(data, robust=False),
            "clean values": lambda data: ours(Bunch(**data | {"y_train": data.clean})),
        },
    ),
}


def measure(case: str, name: str, path: Path) -> np.ndarray:
    """The mean CRPS, coverage and seconds over the case's tables."""
    load_compiled_code()
    _, tables, others = CASES[case]
    found = []
    for data in tables(path):
        seconds, prediction = timed(lambda data=data: others.get(name, ours)(data))
        scores = (score(data.y_test, *prediction) for score in (crps, interval_coverage))
        found.append([*scores, seconds])
    return np.mean(found, axis=0)


def run(options: Namespace) -> None:
    table = Table(options.output / "tables.csv", keys=("table", "method"))
    for case, (file, _, others) in CASES.items():
        path = options.data_dir and options.data_dir / file
        if not (path and path.exists() and case in (options.problems or CASES)):
            continue
        found = {name: isolated(measure, case, name, path) for name in ("defaults", *others)}
        for name, ((score, coverage, seconds), memory) in found.items():
            table.add(
                {
                    "table": case,
                    "method": name,
                    "CRPS": score,
                    "coverage": coverage,
                    "time over the defaults'": seconds / found["defaults"][0][2],
                    "GB": memory,
                }
            )
