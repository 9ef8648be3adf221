"""From a design to a calibrated input: fit, validate, explain, calibrate, save and reload.

Needs pandas and the plot extra. Writes its pictures and the emulator to the working folder.
"""

import joblib
import numpy as np
import pandas as pd
from scipy import integrate, stats

from sklearn_csgp import CompactGPRegressor, plots
from sklearn_csgp.inspection import summary
from sklearn_csgp.metrics import crps, interval_coverage

BOUNDS = {"speed": (20, 60), "angle": (15, 75), "drag": (0.001, 0.02), "wind": (-5, 5)}


def landing_distance(speed: float, angle: float, drag: float, wind: float) -> float:
    """The simulator: a ball under gravity and quadratic drag."""

    def motion(time: float, state: np.ndarray) -> list[float]:
        airspeed = state[2:] - [wind, 0]
        return [*state[2:], *(-drag * np.hypot(*airspeed) * airspeed - [0, 9.81])]

    def height(time: float, state: np.ndarray) -> float:
        return state[1]

    height.terminal = True
    start = [0, 1, speed * np.cos(np.radians(angle)), speed * np.sin(np.radians(angle))]
    return integrate.solve_ivp(motion, (0, 60), start, events=height, rtol=1e-8).y[0, -1]


# 1. Design, run and fit.
bounds = np.array(list(BOUNDS.values()))
X = pd.DataFrame(
    stats.qmc.scale(stats.qmc.LatinHypercube(4, seed=0).random(120), *bounds.T),
    columns=list(BOUNDS),
)
y = np.array([landing_distance(*row) for row in X.to_numpy()])
model = CompactGPRegressor(n_chains=2, n_draws=200, random_state=0).fit(X, y)
print(summary(model))
plots.TraceDisplay.from_estimator(model).figure_.savefig("traces.png")
plots.DegreeStudyDisplay.from_estimator(model).figure_.savefig("degrees.png")

# 2. Validate, without spending any more runs.
mean, std = model.loo_predict(return_std=True)
print(
    f"\nLeft out: CRPS {crps(y, mean, std):.3f} m, coverage {interval_coverage(y, mean, std):.2f}"
)
plots.PredictionDisplay.from_predictions(y, mean, std).figure_.savefig("validation.png")

# 3. Which inputs matter?
display = plots.SensitivityDisplay.from_estimator(model, bounds=bounds, random_state=0)
display.figure_.savefig("sensitivity.png")
print(pd.DataFrame(dict(display.indices)).set_index("feature_names").round(3))

# 4. Calibrate the drag against one measured throw, counting the emulator's error too.
known, true_drag, measurement_sd = {"speed": 45.0, "angle": 40.0, "wind": 1.0}, 0.007, 1.0
observed = landing_distance(drag=true_drag, **known) + 0.6
drags = np.linspace(*BOUNDS["drag"], 1000)
mean, std = model.predict(pd.DataFrame({"drag": drags, **known})[list(BOUNDS)], return_std=True)
likelihood = stats.norm.pdf(observed, mean, np.hypot(std, measurement_sd))
cdf = integrate.cumulative_trapezoid(likelihood, drags, initial=0)
low, high = np.interp([0.025, 0.975], cdf / cdf[-1], drags)
print(f"\nDrag: 95% interval {low:.5f} to {high:.5f}; the truth is {true_drag}")

# 5. Hand it on.
joblib.dump(model, "emulator.joblib")
change = np.abs(joblib.load("emulator.joblib").predict(X) - model.predict(X)).max()
print(f"After reloading, predictions differ by {change:g}")
