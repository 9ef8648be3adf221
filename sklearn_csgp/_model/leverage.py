"""Leave out each run in turn, and estimate the mean's coefficients again without it.

A run with the leverage h has its error and its variance inflated by 1 / (1 - h). That is exact for
the exact model. Under Vecchia's approximation the coefficients were fitted with other neighbours
than those that predict the run, so h is itself approximate, and with many terms it can even pass 1.
The inflation magnifies that error, so where it is great the coefficients really are refitted.
"""

from dataclasses import replace

import numpy as np

from .._data.sites import Sites
from .._linalg import dense
from .._linalg.vecchia.kriging import with_mean_refitted
from .._typing import Floats, Ints
from .blockwise import condition
from .kriging import Kriging
from .likelihood import Model, Parameters

# Once any leverage passes the first, the runs above the second get refits. The formula would
# inflate their errors more than tenfold, and more than twofold.
_UNSAFE_LEVERAGE, _HIGH_LEVERAGE = 0.9, 0.5
_MOST_REFITS = 10  # if more sites have a high leverage, several are left out of each refit


def leave_each_out(model: Model, parameters: Parameters, kriging: Kriging) -> tuple[Floats, Floats]:
    """Each run's error and its variance. `kriging` is that of the model at these parameters."""
    every, t = np.arange(len(model.y)), model.y.shape[1]
    if model.solver.neighbourhood is None:
        return kriging.leave_out(every)
    found, plain = _kriging_errors(kriging, every)
    errors, variances = with_mean_refitted(found, plain, t)
    if (leverages := dense.squared_norms(found[:, t:], 1) / plain).max() <= _UNSAFE_LEVERAGE:
        return errors, variances

    sites, high = Sites.of(model.runs.X).of_rows, np.flatnonzero(leverages > _HIGH_LEVERAGE)
    folds = np.unique(sites[high], return_inverse=True)[1] % _MOST_REFITS
    for runs in (high[folds == k] for k in np.unique(folds)):
        fit = condition(model.subset(np.flatnonzero(~np.isin(sites, sites[runs]))), parameters)
        residuals = model.y - model.terms @ fit.coef
        refitted = replace(kriging, weights=residuals, inverse_root=fit.regression.inverse_root)
        found, plain = _kriging_errors(refitted, runs)
        errors[runs], variances[runs] = found[:, :t], plain + dense.squared_norms(found[:, t:], 1)
    return errors, variances


def _kriging_errors(kriging: Kriging, runs: Ints) -> tuple[Floats, Floats]:
    """Krige the residuals, and then the columns of F A^-1/2, to each of these runs from the others.

    Return the errors of all those columns, and the variance that the neighbours leave.
    """
    columns = np.hstack([kriging.weights, kriging.scaled_terms()])
    return replace(kriging, weights=columns).leave_out(runs, holds_mean=True)
