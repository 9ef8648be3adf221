"""Turn the errors that a trend leaves into local factors."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import gammaln

from .._predict.variation import Patches
from .._utils.typing import Floats, Ints
from .errors import Errors

_REACHES, _PRIORS = (2.0, 4.0, 8.0, 16.0, 32.0), (0.3, 2.0, 12.0)
# The scatter of very many replicates is precise, but only for their own site.
_MOST_WEIGHT = 20.0
_LEAST_SIZE = 1e-6


def find_patches(errors: Errors, logs: Floats, sites: Ints, n_sites: int) -> Patches:
    """From the errors at `sites`, where the trend is `logs` (2, m). Other sites get no weight.

    Sizes are absolute errors, not squares, so that one outlier does not swamp its patch. Without
    replicates, they say the same of the function and of the noise.
    """
    of_values, in_rows = errors.variances(logs[:, :, None])
    repeats = errors.repeats[:, None]
    between = np.abs(errors.values) / np.sqrt(of_values) / _mean_of_chi(1.0)
    within = np.sqrt(errors.scatter / in_rows) / _mean_of_chi(np.maximum(repeats, 1))
    sizes, weights = np.zeros((2, n_sites, between.shape[1])), np.zeros((2, n_sites))
    sizes[:, sites] = between, (between + repeats * within) / (1 + repeats)
    weights[:, sites] = np.minimum([np.ones(len(sites)), 1 + repeats[:, 0]], _MOST_WEIGHT)
    overall = np.einsum("kn,knt->kt", weights, sizes) / weights.sum(axis=1)[:, None]
    return Patches(sizes, weights, np.maximum(overall, _LEAST_SIZE), _REACHES[0], _PRIORS[0])


def options(patches: Patches) -> list[Patches]:
    """With each reach and each weight of the prior."""
    return [replace(patches, reach=k, prior=prior) for k, prior in product(_REACHES, _PRIORS)]


def _mean_of_chi(dof: Floats | float) -> Floats:
    return np.sqrt(2) * np.exp(gammaln((dof + 1) / 2) - gammaln(dof / 2))
