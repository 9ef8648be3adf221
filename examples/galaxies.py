"""
The galaxies
============

The paper's task, at its full size: learn redshifts from the brightness of 20,000 galaxies in four
bands, and predict 80,000 others. ``make demo`` runs this script. The defaults take Vecchia's
approximation, and let the error bars vary, since some colours leave the redshift open.
"""

import sys
import time

from sklearn.metrics import r2_score

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.datasets import load_photoz
from sklearn_csgp.inspection import summary
from sklearn_csgp.metrics import interval_coverage
from sklearn_csgp.plots import PredictionDisplay

data = load_photoz()
start = time.perf_counter()
model = CompactGPRegressor(random_state=0, verbose=sys.stderr.isatty())
model.fit(data.X_train, data.y_train)
mean, std = model.predict(data.X_test, return_std=True)

print(f"{summary(model)}\n")
print(f"NSE           {r2_score(data.y_test, mean):.3f}")
print(f"95% coverage  {interval_coverage(data.y_test, mean, std):.3f}")
print(f"Seconds       {time.perf_counter() - start:.0f}")

# %%
# On the right, each thin curve is a fifth of the galaxies, from the narrowest intervals to the
# widest. Error bars that were right only on average would make them fan out.

display = PredictionDisplay.from_predictions(data.y_test, mean, std)
display.axes_[0].set(xlabel="true redshift", ylabel="predicted redshift")
display.figure_.savefig("galaxies.png", dpi=90)
print("Saved galaxies.png")
