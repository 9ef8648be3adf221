"""What a run at each level of fidelity would teach about the highest."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._inspection.logarithms import moments_of_logarithm
from .._numerics.statistics import LEAST
from .._typing import Floats, Ints

_LEAST_NOISE = 1e-12  # of the mean variance


def joint_over_levels(model: Any, points: Any, outputs: Ints) -> tuple[Floats, Floats]:
    """The covariance among the points at every level, from the lowest, and a run's noise there.

    The outputs are averaged, each in units of its mean variance at the highest level. With a log
    target they are the logarithms.
    """
    fidelities, is_log = model.fidelities_, model.target_transform_ == "log"
    within, noise = [], []
    for level in fidelities.levels:
        mean, own = model.predict(points, return_cov=True, include_noise=False, fidelity=level)
        mean, own = mean.reshape(len(mean), -1)[:, outputs], np.atleast_3d(own)[:, :, outputs]
        within.append(np.log1p(own / mean / mean[:, None]) if is_log else own)
        found = model.predict(points, return_std=True, fidelity=level)
        mean, std = (values.reshape(len(mean), -1)[:, outputs] for values in found)
        observed = moments_of_logarithm(mean, std)[1] if is_log else std**2
        noise.append(np.maximum(observed - np.diagonal(within[-1]).T, 0))
    weights = 1 / ((np.diagonal(within[-1]).mean(axis=1) + LEAST) * len(outputs))
    # A higher level is a multiple of a lower one, plus what is independent of that.
    blocks = [[np.empty(0)] * len(within) for _ in within]
    for low, high in combinations_with_replacement(range(len(within)), 2):
        carried = fidelities.coefficients[low:high, outputs].prod(axis=0)
        blocks[low][high] = blocks[high][low] = within[low] @ (carried * weights)
    return np.block(blocks), (noise @ weights).ravel() + _LEAST_NOISE
