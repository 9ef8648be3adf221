"""All the outputs together, from the predictors of their groups."""

from functools import cached_property
from typing import Any

import numpy as np

from .._model.terms import split_pipeline
from .._utils.memory import FLOAT_BYTES, require_memory
from .._utils.threads import own_threads
from .._utils.typing import Floats, Ints
from .correlation import OutputCorrelation
from .draws import Draws
from .logarithm import LogPredictor
from .predictor import Predictor
from .state import State
from .variates import CorrelatedVariates, IndependentVariates, Variates

_MOST_RUNS = 2000  # whose errors give the correlation; they settle each entry to about 0.02


def make_predictor(state: State, attributes: dict[str, Any]) -> Predictor:
    """For one group, with these fitted attributes."""
    maps, features = split_pipeline(attributes["pipeline_"], state.part_values)
    draws = Draws(state, attributes["kernel_"], features, attributes["solver_"])
    return (LogPredictor if state.is_log else Predictor)(maps, draws)


class Outputs:
    """Output j belongs to the predictor `labels[j]`. With `is_vector`, y had no second axis."""

    def __init__(self, predictors: list[Predictor], labels: Ints, is_vector: bool) -> None:
        self._predictors, self._labels, self._is_vector = predictors, labels, is_vector

    def join(self, results: list[Any]) -> Any:
        """From an array, or a tuple of them, for each group to the same, shaped like y."""
        if isinstance(results[0], tuple):
            return tuple(self.join(list(same)) for same in zip(*results, strict=True))
        if len(results) == 1:
            return results[0][..., 0] if self._is_vector else results[0]
        shape = (*results[0].shape[:-1], len(self._labels))
        require_memory(
            FLOAT_BYTES * np.prod(shape, dtype=float),
            f"A result of shape {shape}",
            "Pass fewer rows of X.",
        )
        out = np.empty(shape)
        for label, result in enumerate(results):
            out[..., self._labels == label] = result
        return out

    @cached_property
    def correlation(self) -> OutputCorrelation:
        """From leave-one-out errors, at runs that the order of the user's rows does not decide."""
        if len(self._labels) == 1:
            return OutputCorrelation.of(np.zeros((1, 1)))
        rows = np.unique(self._predictors[0].state.rows, return_index=True)[1]
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_RUNS)).astype(int)]
        with own_threads():
            errors = self.join([one.standard_errors(rows) for one in self._predictors])
            return OutputCorrelation.of(errors)

    def sample(self, inputs: Floats, size: int, noisy: bool, rng: np.random.Generator) -> Floats:
        """Joint draws (size, m) or (size, m, t)."""
        pairs = zip(self._predictors, self._variates(size, rng), strict=True)
        return self.join([one.sample(inputs, noisy, variates) for one, variates in pairs])

    def _variates(self, size: int, rng: np.random.Generator) -> list[Variates]:
        groups = [np.flatnonzero(self._labels == k) for k in range(len(self._predictors))]
        if len(self._labels) == 1 or self._predictors[0].state.draws_apart:
            return [IndependentVariates(size, rng, len(columns)) for columns in groups]
        shared = CorrelatedVariates(size, rng, self.correlation, groups[0])
        return [shared.of(columns) for columns in groups]
