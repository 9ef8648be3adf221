"""What a fit has learned of the shape of its function, for `summary` and `StructureDisplay`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._predict.predictor import HERE
from ._utils.statistics import TINY
from ._utils.typing import Floats
from ._utils.validation import input_names

_PAIRS = 128  # of runs; they settle a share of the variance to about a tenth of itself
_WEAKEST_DIRECTION, _WEAKEST_INPUT = 0.1, 0.001  # of the leading one's strength


@dataclass(frozen=True)
class Effects:
    """For each input, the shares of the mean's variance from it alone and with others."""

    alone: Floats
    with_others: Floats


def axis_names(model: Any) -> list[str]:
    """The inputs, or their principal components."""
    names = model.pipeline_["scale"].get_feature_names_out(
        input_names(model)[model._encoding.inputs]
    )
    return names[model._encoding.first_columns].tolist()


def effects(model: Any) -> Effects | None:
    """With the inputs drawn independently from the runs. None if the runs were kept only mixed.

    Two runs trade one input. If it acts alone, what one gains the other loses.
    """
    predictor, state = model._predictor, model._predictor.state
    if "metric" in model.pipeline_.named_steps and "metric" not in state.part_values:
        return None
    ties, rng = model._encoding.ties, np.random.default_rng(0)
    labels = np.arange(state.X.shape[1]) if ties is None else ties.labels
    d, of_inputs = labels.max() + 1, labels[model._encoding.first_columns]
    runs = rng.integers(len(state.X), size=(2, _PAIRS, d))[..., labels]
    pairs = state.X[runs, np.arange(len(labels))]
    traded = np.where((np.arange(d + 1)[:, None] == labels)[:, None, None], pairs[::-1], pairs)
    means = predictor.mean_in_own_units(traded.reshape(-1, len(labels)), HERE)
    means = means.reshape(d + 1, 2, -1)
    changes, variance = means[:d] - means[d], means[d].reshape(2 * _PAIRS, -1).var(axis=0).mean()
    total = np.mean(changes**2, axis=(1, 2)) / 2
    with_others = np.minimum(np.mean(changes.sum(axis=1) ** 2, axis=1) / 4, total)
    shares = np.array([total - with_others, with_others]) / (variance + TINY)
    return Effects(*shares[:, of_inputs])


def directions(model: Any) -> tuple[Floats, Floats]:
    """Unit rows in the scaled and warped inputs, along which the output changes most, and their
    ranges. There are none without an oblique metric.
    """
    if "metric" not in model.pipeline_.named_steps:
        return np.empty((0, model.n_features_in_)), np.empty(0)
    axes, strengths, _ = np.linalg.svd(_to_coordinates(model))
    is_kept = strengths > _WEAKEST_DIRECTION * strengths[0]
    rows = axes.T[is_kept]
    signs = np.sign(np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1))
    return signs * rows, 1 / strengths[is_kept]


def used_inputs(model: Any) -> np.ndarray:
    """Those along which the kernel changes enough for a warp to mean something."""
    strengths = np.linalg.norm(_to_coordinates(model), axis=1)
    return strengths > _WEAKEST_INPUT * strengths.max()


def _to_coordinates(model: Any) -> Floats:
    """The matrix from the warped inputs to distances in ranges. Categories have no part in it."""
    ranges, steps = np.median(model.posterior_["ranges"], axis=(0, 1)), model.pipeline_.named_steps
    first = model._encoding.first_columns
    matrix = (
        steps["metric"].matrix_[np.ix_(first, first)] if "metric" in steps else np.eye(len(first))
    )
    return matrix / ranges * ~model._encoding.is_discrete[first]


def warp_curves(model: Any) -> Floats:
    """(input, 2, knot): each input from 0 to 1 at the knots of its warp, and the warp there."""
    if not model.warp_:
        return np.empty((0, 2, 0))
    warp = model.pipeline_["warp"]
    return np.stack([warp.knots_, np.asarray(warp.transform(warp.knots_.T)).T], axis=1)[
        model._encoding.first_columns
    ]
