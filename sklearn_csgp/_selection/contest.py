"""On few rows, exact fits compete: product and radial kernels, means, and maps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._linalg.registry import make_solver
from .._model.kriging import Kriging
from .._model.likelihood import Conditional, Model, Parameters
from .._model.noise import Noise
from .._utils.typing import Floats
from ..kernels import Kernel, Matern
from .budget import Budget
from .mean import Mean
from .pilot import describe_maps
from .request import Request
from .scales import LENGTHS_IN_A_SUPPORT
from .smoothness import walk_smoothness
from .trials import Trial, at_other_scales, try_radial

_ORDERS, _FIRST_ORDER = (0.5, 1.5, 2.5, 4.5, np.inf), 2
# In log density. A kernel that is too smooth is sure and wrong, where a rough one is only vague.
_HANDICAPS = {4.5: 0.75, np.inf: 1.5}
_RESOLVED = 1e-5  # a mean leave-one-out error, in sds of y, that the nugget's floor could make
_CHANCE_GAIN = 1.0  # in log density, for each prior variance of the mean that is fitted


@dataclass(frozen=True)
class Entry:
    """A trial fit on the inputs X after `maps`, which could gain `freedom` by fitting noise."""

    maps: dict[str, Any]
    X: Floats
    mean: Mean
    trial: Trial
    freedom: float = 0.0

    @property
    def score(self) -> float:
        kernel, n_scales = self.trial.kernel, len(self.trial.parameters.scales)
        handicap = _HANDICAPS.get(kernel.nu, 0.0) if isinstance(kernel, Matern) else 0.0
        return self.trial.score - self.freedom - _CHANCE_GAIN * n_scales - handicap

    @property
    def description(self) -> str:
        maps = describe_maps(self.maps)
        return f"{self.trial.kernel!r}, degree {self.mean.legendre.degree}, {maps}"


class Contest:
    """`entries` begins with the winner of the trial fits that serve the paper's model."""

    def __init__(self, first: Entry, y: Floats, noise: Noise, request: Request) -> None:
        self.entries, self._y, self._noise, self._request = [first], y, noise, request

    @property
    def best(self) -> Entry:
        return max(self.entries, key=lambda entry: entry.score)

    def try_radial_kernels(self, plain: Mean, has_levels: bool) -> None:
        """With a plain mean, then with the first entry's. A given kernel is only moved."""
        first, given = self.entries[0], self._request.kernel
        start = first.trial.parameters
        if first.trial.kernel.compact and not given:
            start = replace(start, ranges=start.ranges / LENGTHS_IN_A_SUPPORT)
        if given and plain is first.mean:
            return
        kernel = given or Matern(_ORDERS[_FIRST_ORDER])
        best = self.enter(replace(first, mean=plain), kernel, start, explore=True)
        if not given:
            best = self._walk_orders(best)
        if plain is first.mean:
            return
        if has_levels and not first.mean.is_exact and self._resolves(best):
            # Other rows on the same levels give each run away. A richer mean then wins only by
            # lowering the nugget's floor, which says nothing of the curve between the levels.
            self.entries[0] = replace(first, freedom=np.inf)
        elif not given:
            self.enter(first, best.trial.kernel, start)

    def enter(self, like: Entry, kernel: Kernel, start: Parameters, explore: bool = False) -> Entry:
        """Fit the kernel with the maps and the mean of `like`; to `explore`, from all scales."""
        model, budget = self.model(like, kernel), self.budget(like)
        trial = try_radial(model, start, budget, self._request)
        if explore:
            trial = at_other_scales(model, trial, like.X, None, budget, self._request)
        self.entries.append(replace(like, trial=trial))
        return self.entries[-1]

    def model(self, entry: Entry, kernel: Kernel) -> Model:
        solver = make_solver("dense", kernel, entry.X)
        return Model(solver, self._y, entry.mean.terms, entry.mean.groups, self._noise)

    def budget(self, entry: Entry) -> Budget:
        return Budget(entry.X, self._request, n_terms=0, is_sparse=False)

    def _walk_orders(self, middle: Entry) -> Entry:
        entries = walk_smoothness(
            _ORDERS,
            _FIRST_ORDER,
            middle,
            refit=lambda order, best: self.enter(best, Matern(order), best.trial.parameters),
            score=lambda entry: entry.score,
        )
        return max(entries.values(), key=lambda entry: entry.score)

    def _resolves(self, entry: Entry) -> bool:
        model = self.model(entry, entry.trial.kernel)
        errors = Kriging(Conditional(model, entry.trial.parameters)).leave_one_out()[0]
        return bool(np.abs(errors).mean(axis=0).max() < _RESOLVED)
