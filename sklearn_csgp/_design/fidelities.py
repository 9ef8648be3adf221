"""The joint covariance of all fidelities, which shows what a run at one says of the highest."""

from typing import Any

import numpy as np

from .._data.frames import take_rows
from .._inspection.logarithms import moments_of_logarithm
from .._numerics.statistics import LEAST
from .._typing import Floats, Ints
from .belief import LEAST_NOISE


def joint_over_fidelities(model: Any, points: Any, outputs: Ints) -> tuple[Floats, Floats]:
    """The covariance of the points at every fidelity, lowest first, and a run's noise at each.

    The outputs are averaged, each in units of its mean variance at the highest fidelity. Under a
    log transform, all this describes their logarithms.
    """
    fidelities, m = model.fidelities_.levels, points.shape[0]
    stacked = take_rows(points, np.tile(np.arange(m), len(fidelities)))
    fidelity = fidelities.repeat(m)
    mean, joint = model.predict(stacked, return_cov=True, include_noise=False, fidelity=fidelity)
    mean, joint = mean.reshape(len(mean), -1)[:, outputs], np.atleast_3d(joint)[:, :, outputs]
    found = model.predict(stacked, return_std=True, fidelity=fidelity)
    noisy_mean, std = (values.reshape(len(mean), -1)[:, outputs] for values in found)
    observed = std**2
    if model.target_transform_ == "log":
        joint = np.log1p(joint / mean / mean[:, None])
        observed = moments_of_logarithm(noisy_mean, std)[1]
    variances = np.diagonal(joint).T
    weights = 1 / ((variances[-m:].mean(axis=0) + LEAST) * len(outputs))
    return joint @ weights, np.maximum(observed - variances, 0) @ weights + LEAST_NOISE
