"""Coverage at the rim of the runs and just beyond it, where the inputs are normal.

The outer 5% are the new points furthest from the centre. Those beyond lie further out than every
run, by up to a quarter of that distance.
"""

from argparse import Namespace
from collections.abc import Callable
from itertools import product

import numpy as np
from joblib import Parallel, delayed, parallel_config
from sklearn.utils import Bunch

from sklearn_csgp.metrics import interval_coverage

from . import problems
from .accuracy import defaults
from .harness import Table, load_compiled_code

SIZES, N_TEST, N_BEYOND = (50, 300, 2000), 4000, 400


def four_branches(Z: np.ndarray) -> np.ndarray:
    """A series system, after Waarts (2000)."""
    along, across = Z.sum(axis=1) / np.sqrt(2), Z[:, 0] - Z[:, 1]
    return np.minimum(3 + across**2 / 10 - np.abs(along), 6 / np.sqrt(2) - np.abs(across))


def oscillator(Z: np.ndarray) -> np.ndarray:
    """The margin of an undamped spring under a pulse, after Bucher and Bourgund (1990)."""
    means, sds = [1, 1, 0.1, 0.5, 1, 1], [0.05, 0.1, 0.01, 0.05, 0.2, 0.2]
    mass, first, second, limit, force, duration = (means + Z * sds).T
    spring = first + second
    return 3 * limit - np.abs(2 * force / spring * np.sin(np.sqrt(spring / mass) * duration / 2))


FUNCTIONS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int]] = {
    "four branches": (four_branches, 2),
    "oscillator": (oscillator, 6),
    "borehole": (lambda Z: problems.borehole(np.clip(0.5 + Z / 12, 0, 1)), 8),
    "growth": (lambda Z: np.exp(Z @ [0.6, 0.4, -0.3]) + Z[:, 0] * Z[:, 1], 3),
    "waves": (lambda Z: np.sin(2 * Z[:, 0]) + 0.3 * Z[:, 1] ** 3 * np.cos(Z[:, 2]), 3),
    "yielding": (lambda Z: Z[:, 0] + np.logaddexp(0, 4 * (np.linalg.norm(Z, axis=1) - 3)), 4),
    "quartic": (lambda Z: np.sum(Z**4 / 10 - Z**2, axis=1) + np.tanh(Z[:, 0] * Z[:, 1]), 5),
    "noisy growth": (
        lambda Z: (
            np.exp(Z[:, 0] / 2) * Z[:, 1] + np.random.default_rng(len(Z)).normal(0, 0.05, len(Z))
        ),
        2,
    ),
}


def draw(name: str, n: int, seed: int) -> Bunch:
    (function, d), rng = FUNCTIONS[name], np.random.default_rng([seed, n])
    X, new, beyond = (rng.normal(size=(m, d)) for m in (n, N_TEST, N_BEYOND))
    radii = np.linalg.norm(X, axis=1).max() * rng.uniform(1, 1.25, N_BEYOND)
    beyond *= (radii / np.linalg.norm(beyond, axis=1))[:, None]
    points = np.vstack([new[np.argsort(np.linalg.norm(new, axis=1))], beyond])
    return Bunch(X_train=X, y_train=function(X), X_test=points, y_test=function(points))


def coverages(data: Bunch) -> list[float]:
    found = data.y_test, *defaults(data)
    parts = slice(N_TEST), slice(N_TEST - N_TEST // 20, N_TEST), slice(N_TEST, None)
    return [interval_coverage(*(one[part] for one in found)) for part in parts]


def run(options: Namespace) -> None:
    table = Table(options.output / "rim.csv", keys=("runs",))
    with parallel_config("loky", inner_max_num_threads=1, initializer=load_compiled_code):
        for n in SIZES:
            cases = product(FUNCTIONS, range(options.first_seed, options.first_seed + 2))
            found = Parallel(-1)(delayed(coverages)(draw(name, n, seed)) for name, seed in cases)
            overall, outer, beyond = np.transpose(found)
            table.add(
                {
                    "runs": n,
                    "overall": overall.mean(),
                    "outer 5%": outer.mean(),
                    "its least": outer.min(),
                    "beyond": beyond.mean(),
                    "least beyond": beyond.min(),
                }
            )
