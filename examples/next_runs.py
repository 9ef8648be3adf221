"""Spend 40 more simulator runs where the emulator is least certain, or at random."""

import numpy as np

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.design import select_next_runs


def simulator(X: np.ndarray) -> np.ndarray:
    return np.sin(7 * X[:, 0]) * np.cos(5 * X[:, 1]) + np.exp(X[:, 0] * X[:, 1])


def emulate(X: np.ndarray) -> CompactGPRegressor:
    return CompactGPRegressor(inference="map", random_state=0).fit(X, simulator(X))


errors = []
for seed in range(8):
    rng = np.random.default_rng(seed)
    start, candidates, test = (rng.random((n, 2)) for n in (20, 1000, 2000))
    chosen = random = start
    for batch in np.split(candidates[:40], 4):
        picks = select_next_runs(emulate(chosen), candidates, n_runs=10)
        chosen, random = np.vstack([chosen, candidates[picks]]), np.vstack([random, batch])
    errors.append(
        [
            np.sqrt(np.mean((emulate(X).predict(test) - simulator(test)) ** 2))
            for X in (chosen, random)
        ]
    )

by_variance, at_random = np.transpose(errors)
print(f"Median RMSE after 60 runs, chosen by variance: {np.median(by_variance):.4f}")
print(f"Median RMSE after 60 runs, chosen at random:   {np.median(at_random):.4f}")
print(f"Choosing by variance won {np.sum(by_variance < at_random)} of {len(errors)} trials.")
