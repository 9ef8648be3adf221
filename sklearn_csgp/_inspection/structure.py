"""What a fit has learned of the shape of its function, for `summary` and `StructureDisplay`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.validation import input_names
from .._numerics.statistics import LEAST, TINY
from .._runtime.remarks import held_back
from .._typing import Floats
from .coordinates import embedding_of, is_discrete, scaled, unscaled
from .input_table import InputTable

NO_EFFECT = 0.001  # an input with a smaller share of the variance counts as having no effect
_PAIRS = 128  # of points; they estimate a share of the variance to about a tenth of itself
# The least inverse range, as a share of the greatest, of a direction or an input that is shown.
_WEAKEST_DIRECTION, _WEAKEST_INPUT = 0.1, 0.001


@dataclass(frozen=True)
class Effects:
    """For each input, the shares of the mean's variance from it alone and with others."""

    alone: Floats
    with_others: Floats


def axis_names(model: Any) -> list[str]:
    """The names of the inputs, or of their principal components after whitening."""
    embedding = embedding_of(model)
    names = model.pipeline_["scale"].get_feature_names_out(input_names(model)[embedding.inputs])
    return names[embedding.first].tolist()


def effects(model: Any) -> Effects:
    """The effects on the first output group, with each axis sampled independently from the runs.

    Pairs of points swap their values of one axis. The squared changes of the mean give the total
    effect (Jansen's estimator). If the axis acts alone, the two changes cancel, so their sum gives
    the interactions.
    """
    model, embedding, numbers = model.estimators_[0], embedding_of(model), model.training_.X
    labels, rng = embedding.factors[embedding.first], np.random.default_rng(0)
    d, runs = labels.max() + 1, scaled(model, numbers) if model.whiten_ else numbers
    pairs = runs[rng.integers(len(runs), size=(2, _PAIRS, d))[..., labels], np.arange(len(labels))]
    active = np.unique(labels[model.active_inputs_])  # the others have no effect at all
    swapped = np.where((np.append(active, d)[:, None] == labels)[:, None, None], pairs[::-1], pairs)
    points = swapped.reshape(-1, len(labels))
    with held_back():  # the user did not ask about these points
        means = model.predict(
            InputTable.of(model).table(unscaled(model, points) if model.whiten_ else points)
        )
    means = (np.log(means) if model.target_transform_ == "log" else means).reshape(len(points), -1)
    means = (means - means.mean(axis=0)) / (np.ptp(means, axis=0) + LEAST)
    means = (means / (means.std(axis=0) + TINY)).reshape(len(active) + 1, 2, -1)
    changes, variance = means[:-1] - means[-1], means[-1].reshape(2 * _PAIRS, -1).var(axis=0).mean()
    total = np.mean(changes**2, axis=(1, 2)) / 2
    with_others = np.minimum(np.mean(changes.sum(axis=1) ** 2, axis=1) / 4, total)
    shares = np.zeros((2, d))
    shares[:, active] = np.array([total - with_others, with_others]) / (variance + TINY)
    return Effects(*shares[:, labels])


def directions(model: Any) -> tuple[Floats, Floats]:
    """The directions along which the output changes most, and the range along each.

    They are unit rows in the scaled and warped inputs. There are none without an oblique metric.
    """
    if "metric" not in model.pipeline_.named_steps:
        return np.empty((0, model.n_features_in_)), np.empty(0)
    axes, strengths, _ = np.linalg.svd(_to_coordinates(model))
    is_kept = strengths > _WEAKEST_DIRECTION * strengths[0]
    rows = axes.T[is_kept]
    signs = np.sign(np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1))
    return signs * rows, 1 / strengths[is_kept]


def used_inputs(model: Any) -> np.ndarray:
    """A mask of the inputs along which the kernel changes enough for a warp to mean something."""
    strengths = np.linalg.norm(_to_coordinates(model), axis=1)
    return strengths > _WEAKEST_INPUT * strengths.max()


def _to_coordinates(model: Any) -> Floats:
    """The matrix from the warped inputs to distances in ranges. Categories have no part in it."""
    ranges, steps = np.median(model.posterior_["ranges"], axis=(0, 1)), model.pipeline_.named_steps
    first = embedding_of(model).first
    matrix = (
        steps["metric"].matrix_[np.ix_(first, first)] if "metric" in steps else np.eye(len(first))
    )
    return matrix / ranges * ~is_discrete(model)


def warp_curves(model: Any) -> Floats:
    """An array (input, 2, knot): each scaled input at the knots of its warp, and the warp there."""
    if not model.warp_:
        return np.empty((0, 2, 0))
    warp = model.pipeline_["warp"]
    curves = np.stack([warp.knots_, np.asarray(warp.transform(warp.knots_.T)).T], axis=1)
    return curves[embedding_of(model).first]
