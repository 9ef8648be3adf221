"""
Calibrate a biased simulator
============================

Five blocks are heated at different powers, and their temperature is logged. The simulator has one
unknown input, the rate at which a block loses heat. It is also wrong: it forgets that a real heater
takes a while to warm up.
"""

# %%
import warnings

import numpy as np
import pandas as pd
from scipy.stats import qmc

from sklearn_csgp import CompactGPRegressor, plots
from sklearn_csgp.calibration import calibrate

TIMES, TRUE_LOSS = np.linspace(0.25, 6, 24), 0.5


def simulator(power, loss, times=TIMES):
    return (power / loss)[:, None] * (1 - np.exp(-np.outer(loss, times)))


def reality(power):
    delayed = TIMES - 0.3 * (1 - np.exp(-3 * TIMES))
    return simulator(power, np.full(len(power), TRUE_LOSS), delayed)


unit = qmc.LatinHypercube(2, seed=0).random(30)
runs = pd.DataFrame(qmc.scale(unit, [0.5, 0.2], [5.5, 1]), columns=["power", "loss"])
curves = pd.DataFrame(simulator(runs.power.to_numpy(), runs.loss.to_numpy()), columns=TIMES)
model = CompactGPRegressor(random_state=0).fit(runs, curves)

powers = np.arange(1.0, 6.0)
logged = np.random.default_rng(0).normal(reality(powers), 0.03)
experiments = {"controls": {"power": powers}, "random_state": 0}

# %%
# If the simulator is taken to be right, the answer is sure and wrong. ``calibrate`` says so.

with warnings.catch_warnings(record=True, action="always") as caught:
    trusting = calibrate(model, logged, "auto", {"loss": (0.2, 1)}, **experiments)
print(np.quantile(trusting.draws[:, 1], [0.05, 0.95]).round(3), caught[0].message)

# %%
# With a discrepancy, the interval is wider, and the real curves are followed closely.

found = calibrate(model, logged, "auto", {"loss": (0.2, 1)}, discrepancy="gp", **experiments)
print(np.quantile(found.draws[:, 1], [0.05, 0.95]).round(3))
plots.DiscrepancyDisplay.from_result(found)

# %%
# The result predicts reality at a power that nobody tried.

mean, std = found.predict({"power": [2.5]}, return_std=True)
errors = mean - reality(np.array([2.5]))
print(f"largest error {np.abs(errors).max():.3f}, typical std {np.median(std):.3f}")
