"""
Where to run next
=================

Forty more runs are chosen by two criteria, or at random, on seven designs each.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.design import select_next_runs


def simulator(X: np.ndarray) -> np.ndarray:
    return np.sin(7 * X[:, 0]) * np.cos(5 * X[:, 1]) + np.exp(X[:, 0] * X[:, 1])


def error_after_choosing(criterion: str, seed: int) -> float:
    rng = np.random.default_rng(seed)
    X, candidates, test = (rng.random((n, 2)) for n in (20, 500, 2000))
    model = CompactGPRegressor(inference="map", random_state=0)
    for _ in range(2):
        model.fit(X, simulator(X))
        if criterion == "random":
            batch = rng.random((20, 2))
        else:
            batch = candidates[select_next_runs(model, candidates, 20, criterion=criterion)]
        X = np.vstack([X, batch])
    mean = model.fit(X, simulator(X)).predict(test)
    return float(np.sqrt(np.mean((mean - simulator(test)) ** 2)))


figure, ax = plt.subplots(figsize=(6, 2.6), layout="constrained")
for criterion in ("random", "variance", "integrated_variance"):
    errors = [error_after_choosing(criterion, seed) for seed in range(7)]
    ax.plot(errors, [criterion] * len(errors), "o")
ax.set(xlabel="RMSE after 60 runs", xlim=(0, None), ymargin=0.3)
plt.show()
