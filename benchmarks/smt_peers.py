"""The Surrogate Modeling Toolbox's model for each kind of table. SMT scales X and y itself."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .peers import Prediction

QUIET = {"print_global": False}


def _moments(model: object, X: np.ndarray) -> Prediction:
    return model.predict_values(X)[:, 0], np.sqrt(np.maximum(model.predict_variances(X)[:, 0], 0))


def mixed(data: Bunch) -> Prediction:
    """Gower's distance, which like ours has one range for a category, and a fitted noise."""
    from smt.applications.mixed_integer import MixedIntegerKrigingModel
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    variables, columns = [], []
    for _, column in pd.concat([data.X_train, data.X_test]).items():
        if pd.api.types.is_numeric_dtype(column):
            variables.append(FloatVariable(column.min(), column.max()))
            columns.append(column.to_numpy())
        else:
            codes, labels = pd.factorize(column)
            variables.append(CategoricalVariable(list(labels)))
            columns.append(codes)
    train, test = np.split(np.column_stack(columns), [len(data.y_train)])
    kriging = KRG(
        design_space=DesignSpace(variables),
        categorical_kernel=MixIntKernelType.GOWER,
        hyper_opt="Cobyla",
        eval_noise=True,
        **QUIET,
    )
    model = MixedIntegerKrigingModel(kriging)
    model.set_training_values(train, data.y_train)
    model.train()
    return _moments(model, test)


def gradient_enhanced(data: Bunch) -> Prediction:
    """With four components, and two further points for each run."""
    from smt.design_space import DesignSpace
    from smt.surrogate_models import GEKPLS

    X = data.X_train
    space = DesignSpace(np.column_stack([X.min(axis=0), X.max(axis=0)]))
    model = GEKPLS(design_space=space, n_comp=4, extra_points=2, **QUIET)
    model.set_training_values(X, data.y_train)
    for k, slopes in enumerate(data.gradient_train.T):
        model.set_training_derivatives(X, slopes[:, None], k)
    model.train()
    return _moments(model, data.X_test)


def multi_fidelity(data: Bunch) -> Prediction:
    """One model for each output."""
    from smt.applications import MFK

    found, is_fine = [], data.fidelity_train == 1
    for y in data.y_train.T:
        model = MFK(theta0=[1.0] * data.X_train.shape[1], **QUIET)
        model.set_training_values(data.X_train[~is_fine], y[~is_fine], name=0)
        model.set_training_values(data.X_train[is_fine], y[is_fine])
        model.train()
        found.append(_moments(model, data.X_test))
    return tuple(np.transpose(found, (1, 2, 0)))
