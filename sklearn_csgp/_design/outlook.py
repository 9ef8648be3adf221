"""What a study's emulators make of each point of the unit cube, given the runs so far."""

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

_CENTRES = 4  # the best runs, around which the search also starts
_SAMPLE = 2048  # points, whose predictions show how far a front reaches
_MOST_FAILED = 200  # the latest, which count as explored
_LAST_RESORT = -1e300  # the log weight of a run that would repeat another in vain


class Outlook:
    """It brings the `surrogates` up to date. `centres` are the points of the best runs, and
    `taken` the rows of those that are pending or failed.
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
            self._safest = float(self._chances(history.X).max())

        beliefs, fitted = self._beliefs(history)
        is_met = self.aim.is_met(history.y) & self.aim.is_met(fitted) & ~has_failed
        is_met &= self._space.holds(history.X)
        best = (
            history.X[is_met][self._leaders(fitted[is_met])]
            if is_met.any()
            else history.X[~has_failed]
        )
        self.centres = np.clip(self._space.to_unit(best), 0, 1)
        sample = self._points(qmc.Sobol(len(self._space), seed=setup.seed).random(_SAMPLE))
        self._acquisition = Acquisition(
            self.aim, beliefs.__getitem__, fitted[is_met], sample, surrogates.points(best)
        )

    def scores(self, unit: Floats) -> Floats:
        return self._acquisition.scores(self._points(unit)) + self._log_weights(unit)

    def are_of_interest(self, unit: Floats) -> np.ndarray:
        """Whether each is half as likely as any to finish and to keep the constraints."""
        moments = self._acquisition.moments(self._points(unit))
        weights = self._log_weights(unit) + self._acquisition.criterion.log_feasibility(*moments)
        return np.asarray(weights >= weights.max() - np.log(2))

    def pick(self, unit: Floats, count: int, reference: Ints | None) -> Ints:
        """A batch among these points, which allows for the runs that are `taken`."""
        points = self._surrogates.points(np.vstack([self._space.of_unit(unit), self.taken]))
        counts = self._n_pending, len(self.taken) - self._n_pending
        return self._acquisition.pick(points, count, self._log_weights(unit), reference, *counts)

    def _beliefs(self, history: History) -> tuple[dict[int | None, Belief], Floats]:
        """By output; and the runs' outputs, with fitted values for those that an optimum needs."""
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
        if not self.aim.objectives:
            return slice(None)
        values = feasible[:, self.aim.targets] * self.aim.signs
        return (
            np.argsort(values[:, 0])[:_CENTRES] if values.shape[1] == 1 else is_undominated(values)
        )

    def _points(self, unit: Floats) -> object:
        return self._surrogates.points(self._space.of_unit(unit))

    def _log_weights(self, unit: Floats) -> Floats:
        out = np.where(are_among(self._space.snapped(unit), self._spent), _LAST_RESORT, 0.0)
        if self._safest is not None:
            out += log_weights_of_finishing(self._chances(self._space.of_unit(unit)), self._safest)
        return out + self._space.log_density(unit) if self.aim.contour else out

    def _chances(self, rows: Floats) -> Floats:
        """Of finishing."""
        classifier = self._surrogates.failures
        return classifier.estimator.predict_proba(classifier.points(rows))[:, 0]
