"""
Gradients and fidelities
========================

Six runs of a costly simulator are too few for this function. Two things can help: the slopes that
an adjoint solver gives with each run, and many runs of a cheaper, biased version.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.design import select_next_fidelities


def fine(x: np.ndarray) -> np.ndarray:
    return x * np.sin(13 * x) + x


def slope(x: np.ndarray) -> np.ndarray:
    return np.sin(13 * x) + 13 * x * np.cos(13 * x) + 1


def coarse(x: np.ndarray) -> np.ndarray:
    return 0.7 * fine(x) + 0.4 * np.cos(2 * x)


def emulator() -> CompactGPRegressor:
    return CompactGPRegressor(random_state=0)


costly, cheap = np.array([0, 0.2, 0.42, 0.6, 0.83, 1]), np.linspace(0, 1, 16)
alone = emulator().fit(costly[:, None], fine(costly))

# %%
# ``gradient`` has a row for each run and a column for each input, with NaN for unknown slopes.
# ``fidelity`` gives each row's level, and predictions are for the highest.

with_slopes = emulator().fit(costly[:, None], fine(costly), gradient=slope(costly)[:, None])

x, y = np.append(cheap, costly), np.append(coarse(cheap), fine(costly))
levels = np.repeat([0, 1], [len(cheap), len(costly)])
with_levels = emulator().fit(x[:, None], y, fidelity=levels)

grid = np.linspace(0, 1, 200)
models = {"Six runs": alone, "With their slopes": with_slopes, "With 16 cheap runs": with_levels}
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
for ax, (title, model) in zip(axes, models.items(), strict=True):
    ax.fill_between(grid, *model.predict_interval(grid[:, None]).T, alpha=0.3, label="95%")
    ax.plot(grid, model.predict(grid[:, None]), label="emulator")
    ax.plot(grid, fine(grid), "k--", linewidth=1, label="truth")
    ax.plot(costly, fine(costly), "ko")
    ax.set(title=title, xlabel="x")
axes[2].plot(cheap, coarse(cheap), "C1.")
axes[0].legend()
plt.show()

# %%
# Given the costs, the emulator says where to run next, and which version.

picks = select_next_fidelities(with_levels, grid[:, None], 4, costs={0: 1, 1: 20})
for row, level in zip(picks.rows, picks.fidelity, strict=True):
    print(f"x = {grid[row]:.2f} at level {level:g}")
