"""From a design to calibrated inputs: fit, validate, two waves of history matching, and save.

Needs pandas and the plot extra. Writes its pictures and the emulator to the working folder.
"""

import joblib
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
    unit = stats.qmc.LatinHypercube(len(BOUNDS), seed=seed).random(count)
    return pd.DataFrame(stats.qmc.scale(unit, *np.transpose([*BOUNDS.values()])), columns=[*BOUNDS])


observed = epidemic(*TRUTH) + np.random.default_rng(0).normal(0, NOISE**0.5, len(DAYS))

# 1. Design, run and fit.
X = spread_out(40, seed=0)
curves = run(X)
model = CompactGPRegressor(random_state=0).fit(X, curves)

# 2. Validate, without spending any more runs.
mean, std = model.loo_predict(return_std=True)
print(f"Left out, 95% intervals cover {interval_coverage(curves, mean, std):.0%} of the curves")
plots.PredictionDisplay.from_predictions(curves, mean, std, output=9).figure_.savefig("day_30.png")

# 3. Rule inputs out, spend more runs on the rest, and rule out more.
candidates = spread_out(50_000, seed=1)
first = history_match(model, observed, NOISE, candidates)
remaining = candidates[first.plausible]
more = remaining.iloc[select_next_runs(model, remaining, 15, criterion="integrated_variance")]
model.update(more, run(more))
second = history_match(model, observed, NOISE, candidates, previous=first)
print(f"The waves leave {first.share:.1%}, and then {second.share:.1%}, of the box")
plots.HistoryMatchDisplay.from_result(second, truth=TRUTH).figure_.savefig("waves.png")

# 4. Calibrate.
posterior = calibrate(model, observed, NOISE, BOUNDS, random_state=0)
table = pd.DataFrame(posterior.draws, columns=posterior.feature_names).quantile([0.05, 0.5, 0.95]).T
print(table.assign(truth=TRUTH, r_hat=posterior.r_hat).round(2))
plots.CalibrationDisplay.from_result(posterior, truth=TRUTH).figure_.savefig("posterior.png")

# 5. Hand it on.
joblib.dump(model, "emulator.joblib")
change = np.abs(joblib.load("emulator.joblib").predict(X) - model.predict(X)).max()
print(f"After reloading, predictions differ by {change:.1g}")
