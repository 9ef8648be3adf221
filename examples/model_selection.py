"""
The paper's model, with a grid over C and degree
================================================

``C`` bounds the sum of the ranges, and so the cost. The paper's idea is that a richer mean makes
up for a tighter bound. A grid search shows that trade-off, here inside a pipeline.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.datasets import load_photoz
from sklearn_csgp.kernels import TruncatedPower
from sklearn_csgp.metrics import neg_crps_scorer

# A search tries small values of C on purpose.
warnings.filterwarnings("ignore", "The ranges are pressed", ConvergenceWarning)

data = load_photoz()
X, y = data.X_train[:1200], data.y_train[:1200]


def with_colours(regressor: object) -> Pipeline:
    """Astronomers work with one magnitude and the differences between bands."""
    colours = FunctionTransformer(np.diff, kw_args={"axis": 1, "prepend": 0})
    return Pipeline([("colours", colours), ("model", regressor)])


# %%
# Giving ``C`` asks for the paper's exact model. A point estimate is enough to compare settings, and
# the CRPS judges the error bars along with the means.

cutoffs, degrees = [0.2, 0.4, 0.8, 1.6], [0, 2, 4]
paper = CompactGPRegressor(
    TruncatedPower(1.5), basis="legendre", max_interaction=2, whiten=False, inference="map"
)
search = GridSearchCV(
    with_colours(paper.set_params(random_state=0)),
    {"model__C": cutoffs, "model__degree": degrees},
    scoring=neg_crps_scorer,
    cv=3,
).fit(X[:600], y[:600])
print(search.best_params_)

scores = -search.cv_results_["mean_test_score"].reshape(len(cutoffs), len(degrees))
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.plot(cutoffs, scores, "o-", label=[f"degree {degree}" for degree in degrees])
ax.set(xlabel="C", ylabel="cross-validated CRPS")
ax.legend()
plt.show()

# %%
# With a constant mean the bound costs much accuracy, and with a polynomial far less. The winner
# is compared with other regressors on rows that the search has not seen.

for pipeline in (
    search.best_estimator_,
    with_colours(HistGradientBoostingRegressor(random_state=0)),
    with_colours(KNeighborsRegressor()),
):
    folds = cross_val_score(pipeline, X[600:], y[600:], cv=5)
    print(f"{type(pipeline[-1]).__name__:<30} NSE {folds.mean():.3f} +- {folds.std():.3f}")
