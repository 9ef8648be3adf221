"""
Tutorial
========

An emulator stands in for a slow simulator. It learns from a table of runs, predicts any other run
at once, and says how far off it may be. Here we take one simulator from a design to an answer.
**If you already have a CSV file of runs, start at step 2.**

The whole script takes under a minute, and writes two files to the working folder.

A solvent leaks into groundwater. Our simulator gives its concentration at a well 200 m downstream,
from the strength and width of the source, the speed of the water, and the solvent's half-life.
It is a formula, so that you need not wait; yours may take hours.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.model_selection import train_test_split

from sklearn_csgp import CompactGPRegressor, load
from sklearn_csgp.calibration import calibrate
from sklearn_csgp.design import select_next_runs
from sklearn_csgp.inspection import summary
from sklearn_csgp.metrics import crps
from sklearn_csgp.plots import CalibrationDisplay, PredictionDisplay, SensitivityDisplay

# In mg/L, metres, metres a day, and days.
bounds = {"source": (10, 100), "width": (5, 30), "speed": (0.05, 0.5), "half_life": (50, 500)}


def simulator(inputs: pd.DataFrame) -> pd.Series:
    decay_per_metre = np.log(2) / (inputs["half_life"] * inputs["speed"])
    surviving = np.exp(-10 * (np.sqrt(1 + 40 * decay_per_metre) - 1))
    return inputs["source"] * surviving * special.erf(inputs["width"] / (4 * np.sqrt(200)))


# %%
# 1. Design the runs
# ------------------
#
# Spread the runs over the whole box that you care about: an emulator interpolates well, and
# extrapolates badly. A Latin hypercube gives every run its own value of every input, where a grid
# would repeat a few. Ten runs for each input are the least that is worth fitting. We can afford
# 50 for each, and 100 more to check with.


def latin_hypercube(n_runs: int, seed: int) -> pd.DataFrame:
    unit = stats.qmc.LatinHypercube(len(bounds), rng=seed).random(n_runs)
    lows, highs = np.transpose(list(bounds.values()))
    return pd.DataFrame(stats.qmc.scale(unit, lows, highs), columns=list(bounds))


design = latin_hypercube(302, seed=0)
results = design.assign(concentration=simulator(design))
results.loc[[17, 90], "concentration"] = np.nan  # as if two runs had crashed
results.to_csv("runs.csv", index=False)

# %%
# 2. Fit
# ------
#
# Read the table, and drop runs that failed by chance, as these two did. If the inputs caused it,
# :ref:`keep them as NaN <failed-runs>`, and the emulator learns where. A code such as -1 that lies
# near the real values would be fitted as a real value, so replace it.
#
# ``X`` must hold **only the inputs**, so leave out run numbers, dates and notes.
# Do not scale anything. A column of text, such as a material's name, is taken as a category. For
# several outputs, make ``y`` a table too. Put about a third of the runs aside, and at least 20 if
# you can.

runs = pd.read_csv("runs.csv").dropna(subset="concentration")
X, y = runs[["source", "width", "speed", "half_life"]], runs["concentration"]
X_fit, X_check, y_fit, y_check = train_test_split(X, y, test_size=1 / 3, random_state=0)

plain = CompactGPRegressor(random_state=0).fit(X_fit, y_fit)

# %%
# If ``fit`` warns, the message says what to do, and :doc:`/warnings` says more. Messages count rows
# by position, so their row 7 is ``X_fit.iloc[7]``.
#
# 3. Check
# --------
#
# Predict the runs that were put aside, and ask three things.
#
# **Are the predictions near the truth?** On the left, the points should lie on the line. NSE is
# :math:`R^2`: 1 is perfect, and 0 is no better than the average.
#
# **Are the error bars right?** On the right, the red curve should follow the diagonal. Below it the
# emulator is too sure, and above it too cautious. By chance alone, honest 95% intervals cover 90%
# to 99% of 100 runs, and 85% to 100% of 20. The thin curves split the runs by the size of their
# error bars, to show whether both small and large ones are right.

PredictionDisplay.from_estimator(plain, X_check, y_check)
plt.show()

# %%
# **Is it good enough for your purpose?** The picture looks fine, but we care about small
# concentrations too, so we look at relative errors. The :term:`CRPS` scores the prediction and its
# error bar together, in the units of ``y``. Between two emulators, prefer the lower. The picture
# takes its intervals from the std, so its coverage can differ a little from that of
# ``predict_interval``, which allows for skew and heavy tails.


def report(model: CompactGPRegressor) -> float:
    """Print the scores on the check runs, and return the coverage."""
    mean, std = model.predict(X_check, return_std=True)
    low, high = model.predict_interval(X_check, coverage=0.95).T
    coverage = np.mean((low <= y_check) & (y_check <= high))
    print(f"CRPS                       {crps(y_check, mean, std):.2g}")
    print(f"Inside the 95% intervals   {coverage:.0%}")
    print(f"Worst relative error       {np.max(np.abs(mean / y_check - 1)):.2g}")
    print(f"Intervals reaching below 0 {np.mean(low < 0):.0%}")
    return coverage


report(plain)

# %%
# 4. Repair
# ---------
#
# The smallest concentrations are missed by many times their size, and some intervals allow
# negative ones. The output is positive and spans decades, so its logarithm is what changes
# smoothly. ``target_transform="log"`` fits that, and still answers in mg/L.

model = CompactGPRegressor(target_transform="log", random_state=0).fit(X_fit, y_fit)
coverage = report(model)

# %%
# Other checks call for other repairs.
#
# .. list-table::
#    :header-rows: 1
#
#    * - The check shows
#      - Try
#    * - Errors that grow with a positive output
#      - ``target_transform="log"``. ``"auto"`` lets the data decide, but one zero or negative value
#        rules the logarithm out
#    * - Large errors, inside wide intervals
#      - More runs (step 8), or a smaller box. If the simulator is random, this may be its noise
#    * - Too few runs inside the intervals
#      - More runs. Failing that, ``warp=False, whiten=False``: a simpler model, which is less
#        accurate but seldom too sure
#    * - One or two runs far off
#      - Look at those runs: the simulator may have failed
#
# ``summary`` says what the fit chose and found. A "warp" stretches an input where the output
# changes quickly. "Held-out rows" are folds of the runs that it was given, never your check runs. A
# "range" is how far along an input the outputs stay correlated, as a multiple of that input's span.
# The ranges matter only if you mean to report them; a ``?`` there does not spoil the predictions.

print(summary(model))

# %%
# 5. Save
# -------
#
# The check is passed, so the runs that were put aside may join the others. ``update`` adds them
# and keeps what was learned. The file holds the whole emulator, and later releases will open it.
# To predict, give a table with the same columns, in the same order.

model.update(X_check, y_check)
model.save("emulator.csgp")

model = load("emulator.csgp")
site = pd.DataFrame([{"source": 60, "width": 12, "speed": 0.15, "half_life": 150}])
low, high = model.predict_interval(site, coverage=0.95)[0]
print(f"Emulator  {model.predict(site)[0]:.5f}, with the 95% interval {low:.5f} to {high:.5f}")
print(f"Simulator {simulator(site)[0]:.5f}")

# %%
# 6. Find what matters
# --------------------
#
# A :term:`Sobol index` is an input's share of the output's variance: by itself ("first order"),
# or with its interactions ("total order"). A main effect is the output averaged over the other
# inputs. Both need tens of thousands of runs, which the emulator now supplies.

SensitivityDisplay.from_estimator(model, bounds=list(bounds.values()), random_state=0)
plt.show()

# %%
# All four inputs matter. The speed and the half-life matter most, and the gap between each pair
# of bars shows that the inputs interact.
#
# 7. Calibrate
# ------------
#
# At a real site the well shows 0.10 mg/L, measured to within 0.01. What is the half-life? We know
# the width, have a rough figure for the source, and can bracket the speed. ``calibrate`` samples
# the inputs that agree with all of that, allowing for the emulator's own error. Note that ``noise``
# is a **variance**.

prior = {"source": stats.norm(60, 8), "width": 12, "speed": (0.1, 0.2), "half_life": (50, 500)}
found = calibrate(model, observed=0.10, noise=0.01**2, bounds=prior, random_state=0)
draws = pd.DataFrame(found.draws, columns=found.feature_names)
print(draws.quantile([0.05, 0.5, 0.95]).round(2))

CalibrationDisplay.from_result(found, truth=site.iloc[0])
plt.show()

# %%
# The observation came from ``site`` above, which the lines mark. The half-life is now known far
# better than before, but it trades off against the speed: slow water with a lasting solvent looks
# just like fast water with a fleeting one. Only a measurement of the speed can part them.
#
# 8. Choose the next runs
# -----------------------
#
# Suppose that the source turns out to be wider than we allowed: up to 60 m. Out there the emulator
# is unchecked, and even its error bars may be wrong. ``select_next_runs`` picks, among candidates,
# those that would cut its error most. To sharpen a calibration instead, offer it ``draws``.

bounds["width"] = (30, 60)
candidates = latin_hypercube(500, seed=1)
batch = candidates.iloc[select_next_runs(model, candidates, 10, criterion="integrated_variance")]
print(batch.round(2))

# %%
# ``update`` suits a few more runs in the old box. When the box grows, or the runs have about
# doubled, call ``fit`` again on them all.

before = np.abs(model.predict(candidates) - simulator(candidates)).mean()
model.fit(pd.concat([X, batch]), pd.concat([y, simulator(batch)]))
after = np.abs(model.predict(candidates) - simulator(candidates)).mean()
print(f"Ten more runs take the mean error there from {before:.2g} to {after:.2g} mg/L")

# %%
# From here, :doc:`/tables` covers noise, categories, gradients and cheaper versions of a simulator.
# :doc:`/uncertainty` gives a probability of failure, a :doc:`study </studies>` finds an optimum by
# itself, and :doc:`/outside` turns ``emulator.csgp`` into a report or a C function.

# sphinx_gallery_start_ignore
# The text above must stay true.
assert np.max(np.abs(plain.predict(X_check) / y_check - 1)) > 2
assert plain.predict_interval(X_check).min() < 0
assert coverage >= 0.9
assert draws["speed"].corr(draws["half_life"]) < -0.9
assert after < before / 2
# sphinx_gallery_end_ignore
