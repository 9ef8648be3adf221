"""
How likely is a failure?
========================

A cantilever's tip sags under a load. The load, the stiffness and the length all vary from beam to
beam, and longer beams tend to be given heavier loads. The beam fails if it sags by more than 12 mm.
"""

# %%
# The runs fill a box that reaches far into the tails, since that is where the failures are.

import pandas as pd
from scipy import stats

from sklearn_csgp import CompactGPRegressor, plots

inputs = {
    "load": stats.gumbel_r(1000, 60),
    "stiffness": stats.lognorm(0.05, scale=400),
    "length": stats.norm(2, 0.04),
}
low, high = zip(*(one.interval(1 - 1e-7) for one in inputs.values()), strict=True)
unit = stats.qmc.LatinHypercube(3, seed=0).random(30)
runs = pd.DataFrame(stats.qmc.scale(unit, low, high), columns=list(inputs))
sag = runs.load * runs.length**3 / (3 * runs.stiffness)
model = CompactGPRegressor(random_state=0).fit(runs, sag.rename("sag (mm)"))
options = {"correlation": {("load", "length"): 0.4}, "random_state": 0}

# %%
# The distribution of the sag. The band for the emulator's own error is too thin to see.

plots.PropagationDisplay.from_estimator(model, inputs, **options)

# %%
# The probability of failure, and how the beams that fail differ from the others.

plots.FailureDisplay.from_estimator(model, inputs, 12, side="above", **options)

# %%
# Each input's share of the variance. The length gets credit for what it tells of the load.

plots.ShapleyDisplay.from_estimator(model, inputs, **options)
