"""A beam's stiffness from a table as it comes: a material, two meshes, slopes, gaps and a crash."""

import warnings

import numpy as np
import pandas as pd

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.design import select_next_fidelities
from sklearn_csgp.inspection import summary
from sklearn_csgp.metrics import interval_coverage

MODULI = {"steel": 2.1, "titanium": 1.1, "aluminium": 0.7}
rng = np.random.default_rng(0)


def designs(n: int) -> pd.DataFrame:
    sizes = {"depth": rng.uniform(1, 2, n), "taper": rng.uniform(0, 1, n)}
    return pd.DataFrame(sizes | {"material": np.resize(list(MODULI), n)})


def simulate(X: pd.DataFrame, is_fine: np.ndarray | bool) -> np.ndarray:
    """The stiffness and the first frequency. The coarse mesh is too stiff."""
    depth, taper, modulus = X["depth"], X["taper"], X["material"].map(MODULI)
    stiffness = modulus * depth**3 * (1.5 + np.sin(5 * taper + depth))
    stiffness *= np.where(is_fine, 1, 1.2 + 0.1 * taper)
    return np.column_stack([stiffness, np.sqrt(stiffness / depth)])


X, is_fine = designs(72), np.arange(72) >= 60
y = simulate(X, is_fine)

# An adjoint gives the slopes in the depth. The others are not known.
gradient = np.full((72, 3, 2), np.nan)
gradient[:, 0] = (simulate(X.assign(depth=X["depth"] + 1e-7), is_fine) - y) / 1e-7
y[:50:5, 1] = np.nan  # the eigenvalue solver ran out of time
y[17] = -999  # and this run crashed

model = CompactGPRegressor(target_transform="log", random_state=0)
with warnings.catch_warnings(record=True, action="always") as heard:
    model.fit(X, y, gradient=gradient, fidelity=is_fine)
print(*(warning.message for warning in heard), summary(model), sep="\n\n")

new = designs(600)
truth, (mean, std) = simulate(new, True), model.predict(new, return_std=True)
print(f"\nTypical error on the fine mesh: {np.median(np.abs(mean / truth - 1)):.2%}")
print(f"95% intervals cover {interval_coverage(truth, mean, std):.0%}")

picks = select_next_fidelities(model, new, 5, costs={0: 1, 1: 10})
print("\nRun next:", new.iloc[picks.rows].assign(fine_mesh=picks.fidelity > 0), sep="\n")
