"""
A stochastic simulator that sometimes crashes
=============================================

A simulator counts the cases that one traveller's infection leads to on a ship. Each run gives
another count, most of them small. When an outbreak may grow fast, the simulator tends to run out of
memory.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import qmc

from sklearn_csgp import CompactGPClassifier, CompactGPRegressor
from sklearn_csgp.design import select_next_runs
from sklearn_csgp.plots import ReliabilityDisplay

rng = np.random.default_rng(0)
GENERATIONS = 4


def reproduction(X: pd.DataFrame) -> np.ndarray:
    return (X["contacts"] * (1 - X["isolated"])).to_numpy()


def simulator(X: pd.DataFrame) -> np.ndarray:
    """A branching process. A crash gives NaN."""
    cases, total = np.ones(len(X)), np.zeros(len(X))
    for _ in range(GENERATIONS):
        total += (cases := rng.poisson(cases * reproduction(X)))
    return np.where(rng.random(len(X)) < expit(12 * (reproduction(X) - 1.4)), np.nan, total)


def design(n: int) -> pd.DataFrame:
    points = qmc.scale(qmc.LatinHypercube(2, rng=rng).random(n), [0.5, 0], [2.5, 0.8])
    return pd.DataFrame(points, columns=["contacts", "isolated"])


# %%
# Keep the crashed runs in the table. The fit says what it does with them.

X = design(400)
y = simulator(X)
with warnings.catch_warnings(record=True, action="always") as heard:
    model = CompactGPRegressor(likelihood="negative_binomial", random_state=0).fit(X, y)
print(*(one.message for one in heard), sep="\n")

# %%
# The intervals are whole numbers from zero up. ``predict_failure`` says where they are of any use.

line = pd.DataFrame({"contacts": np.linspace(0.5, 2.5, 200), "isolated": 0.25})
crashes = model.predict_failure(line)
safe = line[crashes < 0.5]
truth = sum(reproduction(safe) ** (k + 1) for k in range(GENERATIONS))

figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
ax.fill_between(safe["contacts"], *model.predict_interval(safe, 0.9).T, alpha=0.25, label="90%")
ax.plot(safe["contacts"], model.predict(safe), label="expected cases")
ax.plot(safe["contacts"], truth, "k--", linewidth=1, label="truth")
ax.set(xlabel="contacts", ylabel="cases", title="With a quarter isolated")
ax.legend()
plt.show()

# %%
# The next runs go where the emulator is unsure, but not where they would crash.

candidates = design(1000)
picks = candidates.iloc[select_next_runs(model, candidates, 8)]
figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
shown = ax.tricontourf(*candidates.T.values, model.predict_failure(candidates), cmap="Reds")
ax.plot(*X[np.isnan(y)].T.values, "kx", markersize=3, label="crashed")
ax.plot(*picks.T.values, "C0o", label="next runs")
ax.set(xlabel="contacts", ylabel="isolated")
ax.legend()
figure.colorbar(shown, label="probability of a crash")
plt.show()

# %%
# If all that matters is whether the infection spreads at all, the output is a class.


def outcome(cases: np.ndarray) -> np.ndarray:
    return np.select([np.isnan(cases), cases > 0], ["crashed", "spread"], "contained")


classifier, new = CompactGPClassifier(inference="map").fit(X, outcome(y)), design(2000)
ReliabilityDisplay.from_estimator(classifier, new, outcome(simulator(new)))
plt.show()
