"""All the outputs of one level together, from the predictors of their groups."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._model.terms import split_pipeline
from .._utils.memory import FLOAT_BYTES, require_memory
from .._utils.threads import own_threads
from .._utils.typing import Floats, Ints
from .correlation import OutputCorrelation, completed
from .draws import Draws
from .predictor import Predictor, Workers
from .state import State
from .variates import CorrelatedVariates, IndependentVariates, Variates

Parameters = tuple[Floats, float]  # ranges and a nugget
_MOST_RUNS = 2000  # whose errors give the correlation; they settle each entry to about 0.02


def make_predictor(state: State, attributes: dict[str, Any]) -> Predictor:
    """For one group, with these fitted attributes."""
    maps, features = split_pipeline(attributes["pipeline_"], state.part_values)
    return Predictor(maps, Draws(state, attributes["kernel_"], features, attributes["solver_"]))


class Outputs:
    """Output j belongs to `predictors[labels[j]]`. Most methods are those of a `Predictor`."""

    def __init__(self, predictors: list[Predictor], labels: Ints) -> None:
        self.predictors, self._labels = predictors, labels
        self._shown: Ints | slice = slice(None)

    def showing(self, columns: Ints) -> Self:
        """The same, with results for these outputs alone."""
        out = copy(self)
        out._shown = columns
        return out

    def mean(self, inputs: Floats, workers: Workers) -> Floats:
        return self._joined(lambda one: one.mean(inputs, workers))

    def moments(self, inputs: Floats, noisy: bool, workers: Workers) -> tuple[Floats, Floats]:
        return self._joined(lambda one: one.moments(inputs, noisy, workers))

    def interval(self, inputs: Floats, coverage: float, noisy: bool, workers: Workers) -> Floats:
        return self._joined(lambda one: one.interval(inputs, coverage, noisy, workers))

    def gradient(self, inputs: Floats, workers: Workers) -> Floats:
        return self._joined(lambda one: one.gradient(inputs, workers))

    def covariance(self, inputs: Floats, noisy: bool) -> tuple[Floats, Floats]:
        return self._joined(lambda one: one.covariance(inputs, noisy))

    def sample(self, inputs: Floats, size: int, noisy: bool, rng: np.random.Generator) -> Floats:
        """Joint draws (size, m, t)."""
        pairs = zip(self.predictors, self._variates(size, rng), strict=True)
        return self._join([one.sample(inputs, noisy, variates) for one, variates in pairs])

    def fitted_values(self, n_rows: int, workers: Workers) -> Floats:
        """For each row of the table; NaN where a group has no run."""
        return self._joined(lambda one: _in_table(one.state, one.fitted_values(workers), n_rows))

    def leave_out(self, n_rows: int, parameters: list[Parameters], sites: bool) -> Floats:
        """Likewise, the means and the stds: (row, 2, t)."""
        found = [
            _in_table(one.state, np.stack(one.leave_out(*given, sites), axis=1), n_rows)
            for one, given in zip(self.predictors, parameters, strict=True)
        ]
        return self._join(found)

    def log_likelihood(self, parameters: list[Parameters]) -> float:
        pairs = zip(self.predictors, parameters, strict=True)
        return sum(one.log_likelihood(*given) for one, given in pairs)

    def spans(self) -> Floats:
        """Of each output's runs."""
        return self._joined(lambda one: np.ptp(one.state.y, axis=0) * one.state.y_scale)

    def standard_errors(self) -> Floats:
        """(run, output): leave-one-out errors over their stds."""
        return self._errors[:, self._shown]

    def correlation_matrix(self) -> Floats:
        return self._correlation.matrix()[self._shown][:, self._shown]

    @cached_property
    def _correlation(self) -> OutputCorrelation:
        with own_threads():
            return OutputCorrelation.of(self._errors if len(self._labels) > 1 else np.zeros((1, 1)))

    @cached_property
    def _errors(self) -> Floats:
        """At runs that the order of the user's rows does not decide."""
        fullest = max((one.state for one in self.predictors), key=lambda state: len(state.rows))
        rows = fullest.table_rows[
            np.unique(fullest.rows, return_index=True)[1][fullest.runs.values]
        ]
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_RUNS)).astype(int)]
        n_rows = 1 + max(one.state.table_rows.max() for one in self.predictors)
        with own_threads():
            each = [_in_table(p.state, p.standard_errors(), n_rows)[rows] for p in self.predictors]
            return completed(self._in_order(each))

    def _joined(self, result_of: Callable[[Predictor], Any]) -> Any:
        return self._join([result_of(one) for one in self.predictors])

    def _join(self, results: list[Any]) -> Any:
        """From an array, or a tuple of them, for each group to the same for all that are shown."""
        if isinstance(results[0], tuple):
            return tuple(self._join(list(same)) for same in zip(*results, strict=True))
        return self._in_order(results)[..., self._shown]

    def _in_order(self, results: list[Floats]) -> Floats:
        if len(results) == 1:
            return results[0]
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

    def _variates(self, size: int, rng: np.random.Generator) -> list[Variates]:
        groups = [np.flatnonzero(self._labels == k) for k in range(len(self.predictors))]
        if len(self._labels) == 1 or self.predictors[0].state.draws_apart:
            return [IndependentVariates(size, rng, len(columns)) for columns in groups]
        shared = CorrelatedVariates(size, rng, self._correlation, groups[0])
        return [shared.of(columns) for columns in groups]


def _in_table(state: State, values: Floats, n_rows: int) -> Floats:
    """Put the values at a group's rows among all the table's."""
    out = np.full((n_rows, *values.shape[1:]), np.nan)
    out[state.table_rows] = values
    return out
