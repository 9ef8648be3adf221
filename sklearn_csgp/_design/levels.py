"""What a run at each level of fidelity would teach about the highest."""

from typing import Any

import numpy as np

from .._predict.fidelities import WeightedSum
from .._predict.predictor import HERE
from .._utils.statistics import LEAST
from .._utils.typing import Floats, Ints

_LEAST_NOISE = 1e-12  # of the mean variance


def joint_over_levels(model: Any, points: Any, outputs: Ints) -> tuple[Floats, Floats]:
    """The covariance among the points at every level, from the lowest, and a run's noise there.

    The outputs are averaged, each in units of its mean variance at the highest level. With a log
    target they are the logarithms.
    """
    emulation, inputs = model._emulation, model._check(points)
    levels, (m, _) = emulation.levels, inputs.shape
    weights = np.zeros((len(levels), len(levels), len(outputs)))  # (level, its term, output)
    for k in range(len(levels)):
        weights[k, : k + 1] = WeightedSum.of_levels(levels[: k + 1], emulation.gains).weights[
            :, outputs
        ]
    own = np.array([one.covariance(inputs, False)[1][:, :, outputs] for one in levels])
    variances = np.einsum("kiit->kit", own)
    stds = [one.moments(inputs, True, HERE)[1][:, outputs] for one in levels]
    units = (np.einsum("kt,kit->t", weights[-1] ** 2, variances) / m + LEAST) * len(outputs)

    mixing = np.einsum("akt,bkt->abkt", weights, weights) / units
    covariance = np.einsum("abkt,kijt->aibj", mixing, own, optimize=True)
    noise = np.maximum(np.square(stds) - variances, 0) @ (1 / units) + _LEAST_NOISE
    return covariance.reshape(noise.size, noise.size), noise.ravel()
