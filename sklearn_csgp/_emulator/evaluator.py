"""The one reader of a frozen emulator. It sums the processes' predictions, and applies the link."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._numerics.correlation import OutputCorrelation
from .._runtime.memory import FLOAT_BYTES, require_memory
from .._runtime.threads import own_threads
from .._typing import Floats, Ints
from .batches import HERE, Workers, in_batches
from .frozen import Emulator
from .joint import (
    CorrelatedVariates,
    Variates,
    joint_covariance,
    joint_draws,
    require_room_for_joint,
)
from .left_out import error_correlation
from .link import exponential, log_normal, log_normal_covariance, log_normal_slopes
from .predictor import Predictor

_RESULTS_HELD = 3  # a result, one process's part of it, and that in chunks
_POINTS_FOR_SIZES = 64  # at which the levels' stds are compared


@dataclass(frozen=True)
class Term:
    """One process's part in a level: its outputs' `columns`, times these weights."""

    predictor: Predictor
    columns: Ints | slice
    weights: Floats
    is_own: bool  # only a level's own processes add their noise to it


class Evaluator:
    """It takes points in the embedding's coordinates, and a level's place among the emulator's.

    Results have a first axis of points and a last one of outputs. `noisy` asks about a new
    observation. A method called `linked_` answers for the logarithm, if that is what was fitted.
    """

    def __init__(self, emulator: Emulator, predictors: Sequence[Predictor] = ()) -> None:
        """Any `predictors` keep the work that they have done, and replace the processes."""
        self.predictors = list(predictors or map(Predictor, emulator.processes))
        self.emulator = replace(emulator, processes=tuple(one.process for one in self.predictors))
        self._n_outputs = len(emulator.schema.outputs)
        self.terms = [self._terms(level) for level in range(len(emulator.coefficients) + 1)]
        self._correlations: dict[int, OutputCorrelation] = {}

    def at_level(self, level: int) -> list[Predictor]:
        return [one for one in self.predictors if one.process.level == level]

    def row_by_row(
        self, method: Callable[[Floats, int], Floats], inputs: Floats, fidelity: Any
    ) -> Floats:
        """The method's results, with each point at its own level."""
        if fidelity is None:
            return method(inputs, self.emulator.top)
        places = self.emulator.places_of(fidelity, len(inputs))
        found = [method(inputs[places == level], level) for level in np.unique(places)]
        return np.concatenate(found)[np.argsort(np.argsort(places, kind="stable"))]

    def mean(self, inputs: Floats, level: int, workers: Workers = HERE) -> Floats:
        if self.emulator.is_log:
            return self.moments(inputs, level, True, workers)[:, 0]
        return self.linked_mean(inputs, level, workers)

    def linked_mean(self, inputs: Floats, level: int, workers: Workers = HERE) -> Floats:
        out = self.zeros(len(inputs))
        for term in self.terms[level]:
            found = in_batches(term.predictor, Predictor.mean, inputs, workers)
            out[:, term.columns] += term.weights * found
        return out

    def moments(self, inputs: Floats, level: int, noisy: bool, workers: Workers = HERE) -> Floats:
        """The mean and the std: (point, 2, output)."""
        both = self.linked_moments(inputs, level, noisy, workers)
        return np.stack(log_normal(both[:, 0], both[:, 1]), 1) if self.emulator.is_log else both

    def linked_moments(
        self, inputs: Floats, level: int, noisy: bool, workers: Workers = HERE
    ) -> Floats:
        out = self.zeros(len(inputs), 2)
        if len(self.predictors) == 1:  # one point then takes a tenth less time
            return in_batches(
                self.predictors[0], partial(Predictor.moments, noisy=noisy), inputs, workers
            )
        for term in self.terms[level]:
            method = partial(Predictor.moments, noisy=noisy and term.is_own)
            found = term.weights * in_batches(term.predictor, method, inputs, workers)
            out[:, 0, term.columns] += found[:, 0]
            out[:, 1, term.columns] = np.hypot(out[:, 1, term.columns], found[:, 1])
        return out

    def interval(
        self, inputs: Floats, level: int, coverage: float, noisy: bool, workers: Workers = HERE
    ) -> Floats:
        """(point, 2, output). The terms' reaches add in squares, which is exact for normal ones."""
        mean, ends = self.zeros(len(inputs), 1), self.zeros(len(inputs), 2)
        for term in self.terms[level]:
            method = partial(Predictor.interval, coverage=coverage, noisy=noisy and term.is_own)
            found = term.weights * in_batches(term.predictor, method, inputs, workers)
            own = np.sort(found[:, 1:], axis=1)
            mean[..., term.columns] += found[:, :1]
            ends[..., term.columns] = (
                np.hypot(ends[..., term.columns], own - found[:, :1]) if level else own
            )
        ends = mean + np.array([[-1], [1]]) * ends if level else ends
        return exponential(ends) if self.emulator.is_log else ends

    def gradient(
        self, inputs: Floats, level: int, of: str, noisy: bool, workers: Workers = HERE
    ) -> Floats:
        """That `of` the "mean" or the "std": (point, coordinate, output)."""
        (m, d), noisy = inputs.shape, noisy or of == "mean"
        of_mean = self.zeros(m, d)
        if of == "mean" and not self.emulator.is_log:
            for term in self.terms[level]:
                found = in_batches(term.predictor, Predictor.mean_gradient, inputs, workers, d)
                of_mean[..., term.columns] += term.weights * found
            return of_mean
        mean, std = np.split(self.linked_moments(inputs, level, noisy, workers), 2, axis=1)
        of_std = self.zeros(m, d)
        for term in self.terms[level]:
            method = partial(Predictor.gradients, noisy=noisy and term.is_own)
            found = term.weights * in_batches(term.predictor, method, inputs, workers, d)
            # Where the std is 0 it is at its least, and has no slope.
            whole = np.where(std > 0, std, np.inf)[..., term.columns]
            of_mean[..., term.columns] += found[:, 0]
            of_std[..., term.columns] += found[:, 1] * (
                term.weights * term.predictor.process.y_scale / whole
            )
        if self.emulator.is_log:
            of_mean, of_std = log_normal_slopes(mean, std, of_mean, of_std)
        return of_mean if of == "mean" else of_std

    def covariance(self, inputs: Floats, level: int, noisy: bool) -> tuple[Floats, Floats]:
        """The mean, and the covariance (point, point, output)."""
        require_room_for_joint(self.predictors[-1], len(inputs), len(inputs) * self._n_outputs)
        mean, out = self.zeros(len(inputs)), np.zeros((len(inputs), len(inputs), self._n_outputs))
        for term in self.terms[level]:
            centre, own = joint_covariance(term.predictor, inputs, noisy and term.is_own)
            own *= term.weights**2
            mean[:, term.columns] += term.weights * centre
            out[..., term.columns] += own
        return log_normal_covariance(mean, out) if self.emulator.is_log else (mean, out)

    def sample(
        self, inputs: Floats, level: int, size: int, noisy: bool, rng: np.random.Generator
    ) -> Floats:
        """Joint draws (draw, point, output)."""
        require_room_for_joint(self.predictors[-1], len(inputs), size * self._n_outputs)
        out, shared = self.zeros(size, len(inputs)), dict[int, CorrelatedVariates]()
        for term in self.terms[level]:
            process = term.predictor.process
            variates = Variates(size, rng, process.outputs)
            if self._n_outputs > 1 and not self.emulator.draws_apart:
                first = CorrelatedVariates(
                    size, rng, process.outputs, self._correlation(process.level)
                )
                variates = replace(shared.setdefault(process.level, first), columns=process.outputs)
            own = joint_draws(term.predictor, inputs, noisy and term.is_own, variates)
            out[..., term.columns] += term.weights * own
        return exponential(out) if self.emulator.is_log else out

    def output_correlation(self) -> Floats:
        """Between the errors of the highest level's outputs, at one input."""
        emulator = self.emulator
        if not emulator.top:
            return self._correlation(0).matrix()
        runs = np.unique(emulator.schema.embedding(emulator.table.X), axis=0)
        points = ((runs + runs[::-1]) / 2)[:: -(-len(runs) // _POINTS_FOR_SIZES)]
        sizes = self.zeros(len(emulator.levels))
        for term in self.terms[-1]:
            stds = in_batches(
                term.predictor, partial(Predictor.moments, noisy=term.is_own), points, HERE
            )
            sizes[term.predictor.process.level, term.columns] = term.weights * stds[:, 1].mean(
                axis=0
            )
        total = np.sum(
            [self._correlation(k).matrix() * np.outer(s, s) for k, s in enumerate(sizes)], 0
        )
        total += np.diag(np.diagonal(total) == 0)
        return total / np.sqrt(np.outer(np.diagonal(total), np.diagonal(total)))

    def zeros(self, *shape: int) -> Floats:
        """For a result with a last axis of outputs, if it fits in memory."""
        shape = (*shape, self._n_outputs)
        what = f"Predicting an array of shape {shape}"
        require_memory(
            _RESULTS_HELD * FLOAT_BYTES * prod(shape), what, "Pass fewer rows of X at a time."
        )
        return np.zeros(shape)

    def _terms(self, level: int) -> list[Term]:
        out, weights = [], self.emulator.level_weights(level)
        for predictor in self.predictors:
            if (process := predictor.process).level <= level:
                columns = (
                    slice(None) if len(process.outputs) == weights.shape[1] else process.outputs
                )
                out.append(
                    Term(
                        predictor, columns, weights[process.level, columns], process.level == level
                    )
                )
        return out

    def _correlation(self, level: int) -> OutputCorrelation:
        """That of one level's own processes."""
        if level not in self._correlations:
            with own_threads():
                self._correlations[level] = error_correlation(self.at_level(level))
        return self._correlations[level]
