"""The correlation between the outputs' errors at one input."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._data.frames import evenly_thinned
from .._numerics.correlation import OutputCorrelation, completed
from .._numerics.statistics import TINY
from .._runtime.threads import own_threads
from .._typing import Floats
from .frozen import DONOR, Emulator
from .left_out import run_factors, without_run
from .predictor import Predictor

_MOST_RUNS = 2000  # the errors at so many runs settle each correlation to about 0.02
_POINTS_FOR_SIZES = 64  # the stds of the fidelities are compared at up to so many points


@dataclass(frozen=True, eq=False)
class Correlations:
    """The correlations at each fidelity, estimated from leave-one-out errors on first use."""

    emulator: Emulator
    predictors: Sequence[Predictor]
    _found: dict[int, OutputCorrelation] = field(default_factory=dict)

    def of_level(self, level: int) -> OutputCorrelation:
        """The correlation among the outputs of one fidelity's own processes."""
        if level not in self._found:
            with own_threads():
                own = [one for one in self.predictors if one.process.level == level]
                self._found[level] = _error_correlation(own)
        return self._found[level]

    def overall(self, level: int) -> Floats:
        """The correlation matrix of a fidelity's whole error, summed over the processes in it."""
        donors = self.emulator.donors
        if not (level or donors):
            return self.of_level(0).matrix()
        sizes = self._sizes(level)
        loadings, total = [np.diag(own) for own in sizes[:DONOR]], np.diag(sizes[DONOR] ** 2)
        if donors is not None:  # a copy errs as its original does, if that is among the outputs
            known = np.flatnonzero(donors.outputs >= 0)
            loadings[0][known, donors.outputs[known]] = sizes[DONOR, known]
            total[known, known] = 0
        for k, own in enumerate(loadings):
            total += own @ self.of_level(k).matrix() @ own.T
        total += np.diag(np.diagonal(total) == 0)
        return total / np.sqrt(np.outer(np.diagonal(total), np.diagonal(total)))

    def _sizes(self, level: int) -> Floats:
        """Like `Emulator.level_weights`, times each process's typical std."""
        runs = np.unique(self.emulator.schema.embedding(self.emulator.table.X), axis=0)
        points = evenly_thinned((runs + runs[::-1]) / 2, _POINTS_FOR_SIZES)
        out = self.emulator.level_weights(level)
        for predictor in self.predictors:
            if (process := predictor.process).level <= level:
                stds = predictor.moments(points, noisy=process.level == level)[:, 1]
                out[process.level, process.outputs] *= stds.mean(axis=0)
        return out


def _error_correlation(predictors: list[Predictor]) -> OutputCorrelation:
    """Estimate the correlation among all the outputs of these predictors.

    The runs are chosen in the process's own order, so that the order of the user's rows has no
    effect.
    """
    processes = [one.process for one in predictors]
    if (n_outputs := sum(len(one.outputs) for one in processes)) == 1:
        return OutputCorrelation.of(np.zeros((1, 1)))
    fullest = max(processes, key=lambda one: len(one.rows.runs))
    firsts = np.unique(fullest.rows.runs, return_index=True)[1]
    rows = fullest.rows.numbers[firsts[fullest.runs.values]]
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_RUNS)).astype(int)]
    errors = np.full((len(rows), n_outputs), np.nan)
    for predictor, process in zip(predictors, processes, strict=True):
        _, here, own = np.intersect1d(rows, process.rows.numbers, return_indices=True)
        for block in predictor.blocks:
            found, stds = left_out_errors(block)
            standard = (found / (stds + TINY))[process.rows.runs[own]]
            errors[np.ix_(here, block.process.outputs)] = standard
    return OutputCorrelation.of(completed(errors))


def left_out_errors(predictor: Predictor) -> tuple[Floats, Floats]:
    """Each run's leave-one-out error under the main draw, and the std of that error."""
    process, runs = predictor.process, predictor.process.runs
    main = process.main_draw
    parameters = predictor.krigings.parameters[main]
    errors, latent = without_run(predictor, parameters, predictor.krigings.of([main])[main])
    known, counts = parameters.other_noise(runs), runs.counts[:, None]
    variance = run_factors(predictor).variance(latent, parameters.nugget, known, counts)
    return errors, np.sqrt(variance * process.draws.variance[main])
