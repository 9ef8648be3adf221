"""The emulators that guide a study, and when each is updated or fitted anew."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._inspection.pipelines import final_step
from .._typing import Floats
from ..classifier import CompactGPClassifier
from .aim import Aim
from .setup import Setup
from .space import Space

# An emulator is fitted anew once the runs have grown by this share. So all the fits of a study cost
# a few times its last.
_GROWTH = 0.1
_GROWTH_IF_SURPRISED = 0.01  # this share suffices if a new run was far from its prediction
_SURPRISE = 3.0  # stds that count as far


class Surrogate:
    """One estimator, which follows a table that only grows."""

    def __init__(self, template: Any, space: Space, seed: int) -> None:
        self._template, self._space, self._seed = template, space, seed
        self._n_fitted = self._n_seen = 0
        self.estimator: Any = None

    def points(self, rows: Floats) -> Any:
        return _points(self._template, self._space, rows)

    def follow(self, rows: Floats, y: np.ndarray) -> None:
        """Bring the estimator up to date with the whole table so far."""
        if len(rows) == self._n_seen:
            return
        if not self._update(rows[self._n_seen :], y[self._n_seen :]):
            fresh = prepared(self._template, self._space, [self._seed, len(rows)])
            self.estimator, self._n_fitted = fresh.fit(self.points(rows), y), len(rows)
        self._n_seen = len(rows)

    def _update(self, rows: Floats, y: np.ndarray) -> bool:
        """Add these new rows by `update`, and return True; or return False if a new fit is due."""
        added = self._n_seen + len(rows) - self._n_fitted
        if added >= _GROWTH * self._n_fitted:
            return False
        model, points = final_step(self.estimator, self.points(rows))
        if added >= _GROWTH_IF_SURPRISED * self._n_fitted and _is_surprised(model, points, y):
            return False
        try:
            model.update(points, y)
        except ValueError:  # the rows have a level, or vary in a way, that the fit never saw
            return False
        return True


class Surrogates:
    """A study's `Surrogate` of each output that the aim reads, and its classifier of failures."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._of_outputs = setup, dict[int | None, Surrogate]()
        self.failures = Surrogate(CompactGPClassifier(inference="map"), setup.space, setup.seed)

    def of_output(self, output: int | None, aim: Aim) -> Surrogate:
        """The surrogate of this output, or of all the outputs together for None."""
        is_lone = [one for one, _ in aim.objectives] == [output]
        is_lone &= all(one != output for one, *_ in aim.constraints)
        fresh = Surrogate(self.setup.template(is_lone), self.setup.space, self.setup.seed)
        return self._of_outputs.setdefault(output, fresh)

    def points(self, rows: Floats) -> Any:
        """Rows of numbers, as the table that the outputs' estimators take."""
        return _points(self.setup.estimator, self.setup.space, rows)


def prepared(template: Any, space: Space, seeds: list[int]) -> Any:
    """An unfitted clone of the template that knows which inputs are categories, and has a seed."""
    estimator = clone(template)
    model = final_step(estimator)[0]
    if model.random_state is None:
        model.set_params(random_state=int(np.random.default_rng(seeds).integers(2**31)))
    if model is estimator and isinstance(model.categorical_features, str):
        model.set_params(categorical_features=space.is_category.copy())
    return estimator


def _points(template: Any, space: Space, rows: Floats) -> Any:
    """Rows as a table, with logs of inputs on log scales. A pipeline gets the user's own units."""
    return space.table(rows, in_logarithms=not isinstance(template, Pipeline))


def _is_surprised(model: Any, points: Any, y: np.ndarray) -> bool:
    """Whether some run has the wrong class, or half of its outputs far from their predictions."""
    if isinstance(model, CompactGPClassifier):
        return bool(np.any(model.predict(points) != y))
    mean, std = model.predict(points, return_std=True)
    is_far = (np.abs(y - mean) > _SURPRISE * std).reshape(len(y), -1)
    return bool(np.any(is_far.mean(axis=1) >= 0.5))
