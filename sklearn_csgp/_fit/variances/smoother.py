"""Fit the local smoother of the variance surface to the errors that the additive part leaves."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import gammaln

from ..._emulator.variance_surface import LocalSmoother
from ..._model.validation import Residuals
from ..._typing import Floats
from .scoring import repeats, variances

# The folds choose among these values of `LocalSmoother.reach` and `LocalSmoother.prior`.
_REACHES, _PRIORS = (2.0, 4.0, 8.0, 16.0, 32.0), (0.3, 2.0, 12.0)
# The scatter of very many replicates is precise, but only for their own site.
_MOST_WEIGHT = 20.0
_LEAST_SIZE = 1e-6


def fit_smoother(residuals: Residuals, logs: Floats, n_sites: int) -> LocalSmoother:
    """A smoother of the errors' sizes, relative to the additive part `logs` (2, m).

    Sizes are absolute errors, not squares, so that one outlier does not swamp its neighbours.
    Without replicates, the function and the noise get the same sizes. Sites without a residual get
    no weight.
    """
    of_errors, in_rows = variances(residuals, logs[:, :, None])
    dof, sites = repeats(residuals), residuals.sites
    between = np.abs(residuals.errors) / np.sqrt(of_errors) / _mean_of_chi(1.0)
    within = np.sqrt(residuals.scatter / in_rows) / _mean_of_chi(np.maximum(dof, 1))
    sizes, weights = np.zeros((2, n_sites, between.shape[1])), np.zeros((2, n_sites))
    sizes[:, sites] = between, (between + dof * within) / (1 + dof)
    weights[:, sites] = np.minimum([np.ones(len(sites)), 1 + dof[:, 0]], _MOST_WEIGHT)
    overall = np.einsum("kn,knt->kt", weights, sizes) / weights.sum(axis=1)[:, None]
    return LocalSmoother(sizes, weights, np.maximum(overall, _LEAST_SIZE), _REACHES[0], _PRIORS[0])


def variants(smoother: LocalSmoother) -> list[LocalSmoother]:
    """A copy of the smoother for each reach and each weight of the prior."""
    return [replace(smoother, reach=k, prior=prior) for k, prior in product(_REACHES, _PRIORS)]


def _mean_of_chi(dof: Floats | float) -> Floats:
    return np.sqrt(2) * np.exp(gammaln((dof + 1) / 2) - gammaln(dof / 2))
