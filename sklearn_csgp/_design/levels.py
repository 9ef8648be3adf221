"""What a run at each level of fidelity would teach about the highest."""

from typing import Any

import numpy as np

from .._data.frames import take_rows
from .._inspection.logarithms import moments_of_logarithm
from .._numerics.statistics import LEAST
from .._typing import Floats, Ints

_LEAST_NOISE = 1e-12  # of the mean variance


def joint_over_levels(model: Any, points: Any, outputs: Ints) -> tuple[Floats, Floats]:
    """The covariance among the points at every level, from the lowest, and a run's noise there.

    The outputs are averaged, each in units of its mean variance at the highest level. With a log
    target they are the logarithms.
    """
    levels, m = model.fidelities_.levels, points.shape[0]
    stacked, fidelity = take_rows(points, np.tile(np.arange(m), len(levels))), levels.repeat(m)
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
    return joint @ weights, np.maximum(observed - variances, 0) @ weights + _LEAST_NOISE
