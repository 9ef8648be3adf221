"""A pipeline, a grid search over C and degree, and cross-validation against other regressors."""

import warnings

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.datasets import load_photoz
from sklearn_csgp.metrics import neg_crps_scorer

# A search tries small values of C on purpose.
warnings.filterwarnings("ignore", "The ranges are pressed", ConvergenceWarning)

data = load_photoz()
X, y = data.X_train[:1200], data.y_train[:1200]


def with_colours(regressor: object) -> Pipeline:
    """Astronomers work with one magnitude and the differences between bands."""
    colours = FunctionTransformer(np.diff, kw_args={"axis": 1, "prepend": 0})
    return Pipeline([("colours", colours), ("model", regressor)])


search = GridSearchCV(
    with_colours(CompactGPRegressor(basis="legendre", inference="map", random_state=0)),
    {"model__C": [0.2, 0.6, 1.5], "model__degree": [0, 3]},
    scoring=neg_crps_scorer,
    cv=3,
    n_jobs=2,
).fit(X[:600], y[:600])
results = search.cv_results_
for settings, score in zip(results["params"], results["mean_test_score"], strict=True):
    print(f"{settings}: CRPS {-score:.4f}")

# Compare on rows that the search has not seen.
for pipeline in (
    search.best_estimator_,
    with_colours(HistGradientBoostingRegressor(random_state=0)),
    with_colours(KNeighborsRegressor()),
):
    scores = cross_val_score(pipeline, X[600:], y[600:], cv=5, n_jobs=2)
    print(f"{type(pipeline[-1]).__name__:<30} NSE {scores.mean():.3f} +- {scores.std():.3f}")
