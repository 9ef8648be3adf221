"""
Curves as outputs
=================

An epidemic model gives a curve of 30 values, and one emulator learns them all. An observed curve
then rules out most of the inputs in two waves of history matching, and calibration finds the rest.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import integrate, stats

from sklearn_csgp import CompactGPRegressor, plots
from sklearn_csgp.calibration import calibrate, history_match
from sklearn_csgp.design import select_next_runs
from sklearn_csgp.metrics import interval_coverage

BOUNDS = {"contacts": (0.3, 0.9), "latent days": (1, 6), "infectious days": (3, 9)}
TRUTH = [0.62, 3.1, 5.2]
DAYS = np.arange(3, 91, 3)
NOISE = 0.15**2  # the variance of each measured logarithm


def epidemic(contacts: float, latent_days: float, infectious_days: float) -> np.ndarray:
    """The simulator: the logarithm of the infectious share of a population, day by day."""

    def change(day: float, state: np.ndarray) -> list[float]:
        susceptible, exposed, infectious = state
        infections, onsets = contacts * susceptible * infectious, exposed / latent_days
        return [-infections, infections - onsets, onsets - infectious / infectious_days]

    found = integrate.solve_ivp(change, (0, 90), [1, 0, 1e-3], t_eval=DAYS, rtol=1e-8, atol=1e-14)
    return np.log(found.y[2])


def run(design: pd.DataFrame) -> np.ndarray:
    return np.array([epidemic(*row) for row in design.to_numpy()])


def spread_out(count: int, seed: int) -> pd.DataFrame:
    unit = stats.qmc.LatinHypercube(len(BOUNDS), rng=seed).random(count)
    return pd.DataFrame(stats.qmc.scale(unit, *np.transpose([*BOUNDS.values()])), columns=[*BOUNDS])


observed = epidemic(*TRUTH) + np.random.default_rng(0).normal(0, NOISE**0.5, len(DAYS))

# %%
# ``y`` has a column for each day. Outputs that are alike share one fit, so 30 cost little more than
# one. The days' errors are correlated, and ``sample_y`` draws them so.

X = spread_out(40, seed=0)
model = CompactGPRegressor(random_state=0).fit(X, run(X))

fresh = spread_out(40, seed=2)
truths, (mean, std) = run(fresh), model.predict(fresh, return_std=True)
print(f"On fresh runs, 95% intervals cover {interval_coverage(truths, mean, std):.0%}")

hardest = std.mean(axis=1).argmax()
draws = model.sample_y(fresh.iloc[[hardest]], 30, random_state=0)[0]
figure, (curves, errors) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
curves.plot(DAYS, truths[:8].T, "k.", DAYS, mean[:8].T, "C0")
curves.set(xlabel="day", ylabel="log infectious share", title="Simulator (dots) and emulator")
errors.plot(DAYS, draws - mean[hardest, :, None], "C0", alpha=0.3)
errors.plot(DAYS, truths[hardest] - mean[hardest], "k")
errors.set(xlabel="day", title="The least certain curve: its error, and draws")
plt.show()

# %%
# History matching rules out the inputs that cannot give the observation. More runs go to what
# remains, and a second wave rules out hardly any more: the noise now decides what is left.

candidates = spread_out(30_000, seed=1)
first = history_match(model, observed, NOISE, candidates)
remaining = candidates[first.plausible]
more = remaining.iloc[select_next_runs(model, remaining, 15, criterion="integrated_variance")]
model.update(more, run(more))
second = history_match(model, observed, NOISE, candidates, previous=first)
print(f"The waves leave {first.share:.1%}, and then {second.share:.1%}, of the box")
plots.HistoryMatchDisplay.from_result(second, truth=TRUTH)
plt.show()

# %%
# Calibration gives a posterior for the three inputs.

posterior = calibrate(model, observed, NOISE, BOUNDS, random_state=0)
table = pd.DataFrame(posterior.draws, columns=posterior.feature_names).quantile([0.05, 0.5, 0.95]).T
print(table.assign(truth=TRUTH, r_hat=posterior.r_hat).round(2))
plots.CalibrationDisplay.from_result(posterior, truth=TRUTH)
plt.show()
