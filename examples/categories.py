"""
A table with categories
=======================

A reactor's yield depends on two numbers and on the catalyst, whose name is text. The table goes in
as it is, even with a failed run that was logged as -999.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.plots import SliceDisplay

BEST_TEMPERATURES = {"nickel": 90, "palladium": 70, "platinum": 78}
rng = np.random.default_rng(0)

X = pd.DataFrame(
    {
        "temperature": rng.uniform(40, 120, 90),
        "hours": rng.uniform(1, 8, 90),
        "catalyst": rng.choice(list(BEST_TEMPERATURES), 90, p=[0.45, 0.45, 0.1]),
    }
)
mismatch = (X["temperature"] - X["catalyst"].map(BEST_TEMPERATURES)) / 30
y = 90 * np.exp(-(mismatch**2)) * (1 - np.exp(-X["hours"] / 2)) + rng.normal(0, 1.5, 90)
y[12] = -999

with warnings.catch_warnings(record=True, action="always") as heard:
    model = CompactGPRegressor(random_state=0).fit(X, y)
print(*(warning.message for warning in heard), sep="\n")
print(X["catalyst"].value_counts().to_dict())

# %%
# Platinum has few runs, so it borrows from the other catalysts, and its band is the widest.

X, y = X.drop(model.outliers_), y.drop(model.outliers_)
figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
for ax, catalyst in zip(axes, BEST_TEMPERATURES, strict=True):
    own = X["catalyst"] == catalyst
    where = {"feature": "temperature", "at": [80, 5, catalyst], "limits": (40, 120)}
    SliceDisplay.from_estimator(model, X[own], y[own], axes=ax, **where)
    ax.set(title=f"{catalyst}, after 5 hours", ylabel="yield")
    ax.get_legend().set_visible(ax is axes[0])
plt.show()

# %%
# A catalyst that was never tried gets what the others share, a wide interval, and a warning.

new = pd.DataFrame({"temperature": 75, "hours": 5, "catalyst": ["palladium", "rhodium"]})
with warnings.catch_warnings(record=True, action="always") as heard:
    mean, std = model.predict(new, return_std=True)
print(heard[0].message, new.assign(mean=mean, std=std).round(1), sep="\n")
