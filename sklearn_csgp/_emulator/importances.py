"""How much each input matters to the predictive mean."""

import numpy as np

from .._numerics.statistics import LEAST, TINY
from .._typing import Floats
from .attributes import active_inputs
from .evaluator import Evaluator

_POINTS = 512  # so many settle an input's share to about a fifteenth of itself
_MOST_OUTPUTS = 256  # of more, an evenly spaced sample is used


def importances(evaluator: Evaluator) -> Floats:
    """Total Sobol effects by Jansen's estimator, averaged over the outputs and scaled to sum to 1.

    The inputs are drawn independently from the runs, and the mean is taken before any link is
    undone. The columns of a one-hot encoding are drawn together, and divide their share.
    """
    emulator = evaluator.emulator
    if (t := len(emulator.schema.outputs)) > _MOST_OUTPUTS:
        evaluator = Evaluator(emulator.of_outputs(np.arange(0, t, -(-t // _MOST_OUTPUTS))))
    embedding, runs = emulator.schema.embedding, emulator.table.without_slopes.X
    labels, rng = embedding.factors[embedding.first], np.random.default_rng(0)
    rows = rng.integers(len(runs), size=(2, _POINTS, labels.max() + 1))[..., labels]
    first, second = runs[rows, np.arange(len(labels))]

    def mean(X: Floats) -> Floats:
        return evaluator.linked_mean(embedding(X), emulator.top)

    plain, effects = mean(first), np.zeros(labels.max() + 1)
    size = np.ptp(plain, axis=0) + LEAST  # dividing by it keeps the squares finite
    variances = np.var(plain / size, axis=0) + TINY
    for label in np.unique(labels[active_inputs(emulator)]):
        changes = (mean(np.where(labels == label, second, first)) - plain) / size
        effects[label] = np.mean(changes**2 / variances)
    out = (effects / np.bincount(labels, minlength=len(effects)).clip(1))[labels]
    return out / (out.sum() or 1)
