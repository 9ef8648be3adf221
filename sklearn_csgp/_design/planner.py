"""Choose a study's next runs: a space-filling design first, and then by the aim's criterion."""

import numpy as np

from .._data.replicates import FEWEST_ROWS
from .._runtime.memory import require_memory
from .._typing import Floats
from .batch import bytes_to_pick
from .filling import fill
from .history import History
from .outlook import Outlook
from .past_runs import are_among, scatter_of_repeats
from .search import search, spread_leaders
from .setup import Setup
from .surrogates import Surrogates

_SHORTLIST, _PER_RUN = 256, 4  # the points that compete for a batch: at least, and for each run
_SPACINGS = (0.3, 0.1, 0.03, 0.01, 0.001)  # the best points that lie each of these apart compete


class Planner:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._space, self._surrogates = setup, setup.space, Surrogates(setup)

    def propose(self, history: History, count: int) -> Floats:
        """The next `count` runs, as rows of numbers."""
        rng = np.random.default_rng([self._setup.seed, len(history), len(history.pending)])
        known = self._known(history)
        if len(known) < self._setup.n_initial or not self._can_fit(history):
            return self._space.of_unit(fill(self._setup, known, count, rng))
        return self._space.of_unit(self._by_criterion(history, count, rng))

    def repeats(self, history: History, rows: Floats) -> bool:
        """Whether some of these rows repeat a run or each other, though there is no noise."""
        unit = self._space.to_unit(rows)
        are_distinct = len(np.unique(unit, axis=0)) == len(unit)
        are_new = are_distinct and not are_among(unit, self._known(history)).any()
        return not (are_new or self._is_noisy(history))

    def _known(self, history: History) -> Floats:
        """The told and the pending runs, in the unit cube."""
        return self._space.to_unit(np.vstack([history.X, history.pending]))

    def _is_noisy(self, history: History) -> bool:
        if self._setup.noisy is None and len(history):
            return bool(scatter_of_repeats(history.X, history.y).any())
        return bool(self._setup.noisy)

    def _can_fit(self, history: History) -> bool:
        """Whether half of the first design is told, and the outputs that matter have varied."""
        y = history.y[~history.has_failed(self._setup.aim)]
        if len(y) < FEWEST_ROWS or 2 * len(history) < self._setup.n_initial:
            return False
        aim = self._setup.aim.among(history.output_names)
        if aim.targets and aim.is_met(y).any():
            y = y[:, aim.targets]
        is_usable = np.sum(~np.isnan(y), axis=0) >= FEWEST_ROWS
        return bool(np.any(is_usable & (np.fmax.reduce(y) > np.fmin.reduce(y))))

    def _by_criterion(self, history: History, count: int, rng: np.random.Generator) -> Floats:
        """Search the unit cube, shortlist well-spaced good points, and pick a batch of those."""
        size = max(_SHORTLIST, _PER_RUN * count)
        require_memory(
            bytes_to_pick(2 * size + len(history.pending), history.y.shape[1]),
            f"Choosing {count:,} runs beside {len(history.pending):,} that are pending",
            "Ask for fewer at a time.",
        )
        outlook = Outlook(self._surrogates, history, self._is_noisy(history))
        tried, scores = search(outlook.scores, outlook.centres, self._space.is_category, rng)
        if count == 1 and outlook.aim.targets and not len(outlook.taken):
            return tried[[np.argmax(scores)]]
        tried = self._space.snapped(tried)
        each = [spread_leaders(tried, scores, size // len(_SPACINGS), one) for one in _SPACINGS]
        each.append(spread_leaders(tried, scores, count, 0))
        listed, reference = np.unique(tried[np.concatenate(each)], axis=0), None
        if not outlook.aim.targets:
            # The variance is integrated over the first points, which fill the cube.
            sample = np.unique(tried[:size][outlook.are_of_interest(tried[:size])], axis=0)
            listed = np.vstack([sample, listed[~are_among(listed, sample)]])
            reference = np.arange(len(sample))
        return listed[np.resize(outlook.pick(listed, min(count, len(listed)), reference), count)]
