"""Score a study's possible next runs, which are points of the unit cube, given its runs so far."""

import numpy as np
from scipy.stats import qmc

from .._data.replicates import FEWEST_ROWS
from .._typing import Floats, Ints
from .acquisition import Acquisition
from .belief import Belief
from .history import History
from .pareto import is_undominated
from .past_runs import are_among, log_weights_of_finishing
from .surrogates import Surrogates

_CENTRES = 4  # with one objective, the search also starts around this many of the best runs
_SAMPLE = 2048  # points whose predictions show how far a Pareto front reaches
_MOST_FAILED = 200  # only this many of the latest failed runs count as explored in a batch
_LAST_RESORT = -1e300  # the log weight of a run that would repeat another in vain


class Outlook:
    """The acquisition function, weighted against repeats and against runs that would fail.

    Building it brings the `surrogates` up to date. `centres` are the points of the unit cube around
    which to search, and `taken` holds the rows of the runs that are pending or failed.
    """

    def __init__(self, surrogates: Surrogates, history: History, is_noisy: bool) -> None:
        setup, self._surrogates = surrogates.setup, surrogates
        self._space, self.aim = setup.space, setup.aim.among(history.output_names)
        has_failed, self._n_pending = history.has_failed(self.aim), len(history.pending)
        self.taken = np.vstack([history.pending, history.X[has_failed][-_MOST_FAILED:]])
        spent = history.X[has_failed] if is_noisy else np.vstack([history.X, history.pending])
        self._spent, self._safest = self._space.to_unit(spent), None
        if has_failed.any():
            surrogates.failures.follow(history.X, has_failed)
            self._safest = float(self._chances_to_finish(history.X).max())

        beliefs, fitted = self._beliefs(history)
        is_met = history.is_feasible(history.y, self.aim, self._space) & self.aim.is_met(fitted)
        if is_met.any():
            best = history.X[is_met][self._leaders(fitted[is_met])]
        else:
            best = history.X[~has_failed]
        self.centres = np.clip(self._space.to_unit(best), 0, 1)
        sample = self._points(qmc.Sobol(len(self._space), seed=setup.seed).random(_SAMPLE))
        self._acquisition = Acquisition(
            self.aim, beliefs.__getitem__, fitted[is_met], sample, surrogates.points(best)
        )

    def scores(self, unit: Floats) -> Floats:
        return self._acquisition.scores(self._points(unit)) + self._log_weights(unit)

    def are_of_interest(self, unit: Floats) -> np.ndarray:
        """A mask of the points at least half as likely as the best to finish and be feasible."""
        moments = self._acquisition.moments(self._points(unit))
        weights = self._log_weights(unit) + self._acquisition.criterion.log_feasibility(*moments)
        return np.asarray(weights >= weights.max() - np.log(2))

    def pick(self, unit: Floats, count: int, reference: Ints | None) -> Ints:
        """The positions of a batch among these points, allowing for the runs that are `taken`."""
        points = self._surrogates.points(np.vstack([self._space.of_unit(unit), self.taken]))
        counts = self._n_pending, len(self.taken) - self._n_pending
        return self._acquisition.pick(points, count, self._log_weights(unit), reference, *counts)

    def _beliefs(self, history: History) -> tuple[dict[int | None, Belief], Floats]:
        """The `Belief` about each output that the aim reads, and the outputs of the runs.

        The key None stands for all outputs together. If there are objectives, the runs' fitted
        values replace the observed ones in the outputs that the aim reads.
        """
        beliefs, fitted = dict[int | None, Belief](), history.y.copy()
        is_learnable = np.sum(~np.isnan(history.y), axis=0) >= FEWEST_ROWS
        for output in self.aim.outputs + [None] * (not self.aim.targets):
            y = history.y[:, is_learnable if output is None else output]
            is_there = ~np.isnan(y).reshape(len(y), -1).all(axis=1)
            surrogate = self._surrogates.of_output(output, self.aim)
            surrogate.follow(history.X[is_there], y[is_there])
            beliefs[output] = Belief(surrogate.estimator, np.arange(y[0].size), output is not None)
            if self.aim.objectives:
                fitted[is_there, output] = beliefs[output].model.fitted_values()
        return beliefs, fitted

    def _leaders(self, feasible: Floats) -> np.ndarray | slice:
        """Index the best of these runs: the top few, the Pareto front, or with no objective all."""
        if not self.aim.objectives:
            return slice(None)
        values = feasible[:, self.aim.targets] * self.aim.signs
        if values.shape[1] > 1:
            return is_undominated(values)
        return np.argsort(values[:, 0])[:_CENTRES]

    def _points(self, unit: Floats) -> object:
        return self._surrogates.points(self._space.of_unit(unit))

    def _log_weights(self, unit: Floats) -> Floats:
        """Penalise repeats and likely failures. For a contour, add the inputs' log density."""
        out = np.where(are_among(self._space.snapped(unit), self._spent), _LAST_RESORT, 0.0)
        if self._safest is not None:
            chances = self._chances_to_finish(self._space.of_unit(unit))
            out += log_weights_of_finishing(chances, self._safest)
        return out + self._space.log_density(unit) if self.aim.contour else out

    def _chances_to_finish(self, rows: Floats) -> Floats:
        classifier = self._surrogates.failures
        return classifier.estimator.predict_proba(classifier.points(rows))[:, 0]
