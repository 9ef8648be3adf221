"""The competitors. Each fits and returns the mean and std at the test points.

The Gaussian processes get inputs on [0, 1], whitened where we whiten, a standardised target,
and the Matérn order that suits the problem, which CompactGPRegressor has to find for itself.
"""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.model_selection import cross_val_predict
from sklearn.utils import Bunch

from sklearn_csgp.features import InputScaler

from .harness import quiet_fit

Prediction = tuple[np.ndarray, np.ndarray]


def scaled(data: Bunch) -> tuple[np.ndarray, np.ndarray]:
    scaler = InputScaler(data.whiten).fit(data.X_train)
    return scaler.transform(data.X_train), scaler.transform(data.X_test)


def vecchia(data: Bunch, to_predict: int | None = 140) -> Prediction:
    """GPBoost with a length scale for each input, and 30 neighbours to fit.

    None predicts with its own default number of neighbours, which is faster.
    """
    import gpboost

    (train, test), mean, sd = scaled(data), data.y_train.mean(), data.y_train.std()
    model = gpboost.GPModel(
        gp_coords=train,
        cov_function="matern_ard",
        cov_fct_shape=data.order,
        gp_approx="vecchia",
        num_neighbors=30,
    )
    model.fit(y=(data.y_train - mean) / sd)
    if to_predict:
        model.set_prediction_data(num_neighbors_pred=to_predict)
    found = model.predict(gp_coords_pred=test, predict_var=True, predict_response=True)
    return mean + sd * found["mu"], sd * np.sqrt(found["var"])


def dense_model(n_inputs: int, order: float = 2.5, restarts: int = 0) -> GaussianProcessRegressor:
    """scikit-learn's exact GP, with a length scale for each input and a noise term.

    Restarts are drawn within the bounds, so those are then narrowed to where they can help.
    """
    kernel = kernels.ConstantKernel(1.0, (1e-3, 1e8)) * kernels.Matern(
        np.ones(n_inputs), (1e-3, 1e4) if restarts else (1e-5, 1e5), nu=order
    )
    kernel += kernels.WhiteKernel(1e-2, (1e-10, 10))
    return GaussianProcessRegressor(
        kernel, normalize_y=True, n_restarts_optimizer=restarts, random_state=0
    )


def dense_gp(data: Bunch, restarts: int = 0) -> Prediction:
    train, test = scaled(data)
    model = dense_model(train.shape[1], data.order, restarts)
    return quiet_fit(model, train, data.y_train).predict(test, return_std=True)


def libkriging(data: Bunch) -> Prediction:
    """Its default: an exact Matérn 5/2 product kernel without noise, by maximum likelihood."""
    import pylibkriging

    (train, test), mean, sd = scaled(data), data.y_train.mean(), data.y_train.std()
    model = pylibkriging.Kriging((data.y_train - mean) / sd, train, "matern5_2")
    found = model.predict(test, True, False, False)
    return mean + sd * found[0].ravel(), sd * found[1].ravel()


def boosting(data: Bunch) -> Prediction:
    """Gradient boosting with early stopping; its one std is its cross-validated error."""
    model = HistGradientBoostingRegressor(max_iter=1000, early_stopping=True, random_state=0)
    rows = np.random.default_rng(0).permutation(len(data.y_train))
    X, y = data.X_train[rows], data.y_train[rows]
    std = np.std(y - cross_val_predict(model, X, y, cv=3))
    return model.fit(X, y).predict(data.X_test), np.full(len(data.X_test), std)
