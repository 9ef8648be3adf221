"""Screen out the inert ones of many inputs, by stepwise selection on a quick fit's evidence.

Score tests propose inputs, and an input stays if the likelihood pays for it. The price is an Occam
factor, and the prior odds against one more input if every number of them is equally likely (Scott
and Berger 2010). See Cao et al. (2022) for a forward selection like this one.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._covariance.maps import Scaling, unit_scaled
from ..._data.frames import evenly_thinned
from ..._data.observations import Observations
from ..._data.sites import Sites
from ..._inference.quick import QuickFit
from ..._numerics.statistics import varying
from ..._typing import Floats
from ...kernels import Matern
from ..runs import prepare_runs
from ..settings import Settings
from .decades import log_scales
from .omitted import MOST_TESTED, OmittedEffects, partners_among, strongest_inputs
from .split import effective_share

_FEWEST_INPUTS = 11  # among fewer, the ranges find the inert ones at little cost
# Screening must at least halve the inputs. Where many are active, their effects tend to fall off by
# degrees, and the weak ones cannot be told from inert ones. So their share must be smaller.
_FEW, _SHARE_IF_FEW, _SHARE_IF_MANY = 10, 1 / 2, 1 / 4
_FEWEST_ROWS = 20
_MOST_FITTED = 300  # rows in the stepwise fits
# The first round proposes an input for each so many rows, within these limits.
_ROWS_PER_PROPOSAL, _FEWEST_PROPOSED, _MOST_PROPOSED = 8, 8, 24
_PATIENCE = 2  # the search ends after so many rounds in a row that find nothing
_STEPS = 12  # of the optimiser, in each refit
_OCCAM = 2.0  # what a range takes from the evidence, in log density
_TRIFLE = 0.5  # several inputs are dropped at once if each loses no more log likelihood than this
# An input whose log odds fall short by less than this is in doubt. At most so many are tried.
_BENEFIT_OF_DOUBT, _MOST_ON_TRIAL = 1.0, 2
_UNEXPLAINED = 1 / 4  # an input stays if the active ones leave less than this share of its variance


def may_screen(table: Observations, settings: Settings) -> bool:
    """Whether to screen. The inputs left out must pass for noise, and no argument may name them."""
    is_plain = table.is_value.all() and settings.design is None and settings.nugget is None
    has_weights = getattr(settings.kernel, "weights", None) is not None
    if not is_plain or has_weights or settings.has_given_basis or settings.whiten:
        return False
    is_large = len(table) >= _FEWEST_ROWS and len(settings.embedding.plain) >= _FEWEST_INPUTS
    return is_large and bool(varying(table.y).any())


def find_active(table: Observations, settings: Settings) -> np.ndarray:
    """A mask of the coordinates to keep."""
    if len(table) > MOST_TESTED:  # take a sample that does not depend on the rows' order
        order = np.argsort(unit_scaled(table.X) @ np.sqrt(np.arange(table.X.shape[1]) + 2))
        table = table[np.sort(evenly_thinned(order, MOST_TESTED))]
    runs = prepare_runs(table, settings, np.random.default_rng(0)).observations
    runs = runs.by_site(Sites.of(unit_scaled(runs.X)))
    runs = runs.at(Scaling.of(runs.X, log_scales=log_scales(runs.X))(runs.X))
    if len(runs) < _FEWEST_ROWS:
        return np.ones(runs.X.shape[1], bool)
    found = _Selection.stepwise(runs[:_MOST_FITTED], settings)
    while True:
        if not _is_sparse(found.is_active, settings):
            return np.ones(runs.X.shape[1], bool)
        found = found.fitted(found.is_active, runs)
        effects = found.omitted_effects()
        wider = admitted(found.is_active, effects, runs.X, settings)
        if wider.all() or np.array_equal(wider, found.is_active):
            return wider
        found = replace(found, runs=runs[:_MOST_FITTED]).fitted(wider).optimised()


def admitted(
    is_active: np.ndarray, effects: OmittedEffects, X: Floats, settings: Settings
) -> np.ndarray:
    """Widen the mask by the inputs that clearly have an effect, or cannot be shown to have none.

    All inputs are kept if the omitted ones matter together, or if too many would be active.
    """
    out, threshold = is_active.copy(), _OCCAM + np.log(len(settings.embedding.plain))
    out[~is_active] = effects.log_bayes_factors > threshold
    if np.array_equal(out, is_active):
        if effects.log_odds_together > threshold:
            return np.ones(len(out), bool)
        out |= _is_determined(X[:MOST_TESTED], is_active)
    return out | (not _is_sparse(out, settings))


def _is_sparse(is_active: np.ndarray, settings: Settings) -> bool:
    """Whether so few inputs are active that screening applies."""
    own = is_active[settings.embedding.plain]
    return bool(own.mean() <= (_SHARE_IF_FEW if own.sum() <= _FEW else _SHARE_IF_MANY))


def on_trial(is_active: np.ndarray, effects: OmittedEffects, settings: Settings) -> np.ndarray:
    """Widen the mask by the likeliest inputs in doubt, if the tests had only few runs.

    A flexible model of few runs absorbs much of an omitted effect, and so hides it from a test.
    """
    out, odds = is_active.copy(), effects.log_bayes_factors
    is_likely = odds > price(int(is_active.sum()) + 1, settings) - _OCCAM - _BENEFIT_OF_DOUBT
    out[~is_active] = is_likely & (odds >= np.sort(odds)[-_MOST_ON_TRIAL:][0])
    return out if effects.n_runs <= _MOST_FITTED and _is_sparse(out, settings) else is_active


def price(count: int, settings: Settings) -> float:
    """The log density that the `count`-th active input must gain."""
    n_left = len(settings.embedding.plain) - count + 1
    return _OCCAM + float(np.log(max(1.0, n_left / count)))


def _is_determined(X: Floats, is_active: np.ndarray) -> np.ndarray:
    """A mask of the inputs that the active ones nearly determine, so that no test can part them."""
    centred = unit_scaled(X)
    centred -= centred.mean(axis=0)
    fitted, _, rank, _ = np.linalg.lstsq(centred[:, is_active], centred)
    squares = np.sum((centred - centred[:, is_active] @ fitted) ** 2, axis=0)
    return squares / max(1, len(X) - rank - 1) < _UNEXPLAINED * np.var(centred, axis=0)


@dataclass(frozen=True)
class _Selection:
    """A quick `fit` to the coordinates of the runs that `is_active` marks."""

    runs: Observations
    settings: Settings
    is_active: np.ndarray
    fit: QuickFit

    @classmethod
    def stepwise(cls, runs: Observations, settings: Settings) -> Self:
        """Propose many inputs at first, and then a few at a time."""
        embedding, n = settings.embedding, len(runs)
        size = int(np.clip(n // _ROWS_PER_PROPOSAL, _FEWEST_PROPOSED, _MOST_PROPOSED))
        is_tried = strongest_inputs(runs.X, runs.y, embedding, size)
        part = runs.at(runs.X[:, is_tried])
        first = QuickFit.start(part, Matern(), embedding.of_coordinates(is_tried))
        found = cls(runs, settings, is_tried, first.optimised(restarts=True)).smoothed().pruned()
        is_tried, n_idle = found.is_active.copy(), 0
        while n_idle < _PATIENCE and _is_sparse(found.is_active, settings):
            odds = np.full(len(is_tried), -np.inf)
            odds[~found.is_active] = found.omitted_effects().log_bayes_factors
            is_wider = found.is_active.copy()
            is_wider[np.argsort(np.where(is_tried, np.inf, -odds))[:_FEWEST_PROPOSED]] = True
            rival, is_tried = found.fitted(is_wider).optimised().pruned(), is_tried | is_wider
            if rival.evidence > found.evidence and (rival.is_active & ~found.is_active).any():
                found, n_idle = rival.smoothed(), 0
                is_tried = found.is_active.copy()
            else:
                n_idle += 1
        return found

    @property
    def evidence(self) -> float:
        """The log likelihood, less the price of each active input."""
        count = int(self.is_active[self.settings.embedding.plain].sum())
        return self._log_likelihood - sum(price(k + 1, self.settings) for k in range(count))

    def omitted_effects(self) -> OmittedEffects:
        (matrix, variances), y = self.fit.from_others, self.runs.y
        means = matrix @ y
        partners = partners_among(self.fit.runs.X, self.fit.parameters.ranges, means)
        weights = (y - means) / variances[:, None]
        return OmittedEffects.of(self.runs.X[:, ~self.is_active], partners, weights)

    def fitted(self, is_active: np.ndarray, runs: Observations | None = None) -> Self:
        """Switch to these inputs, without optimising. A new one gets twice the median range."""
        runs, old = self.runs if runs is None else runs, self.fit.parameters
        ranges = np.full(len(is_active), 2 * np.median(old.ranges))
        ranges[self.is_active] = old.ranges
        embedding = self.settings.embedding.of_coordinates(is_active)
        parameters = old.with_covariance(ranges=ranges[is_active], embedding=embedding)
        fit = QuickFit(runs.at(runs.X[:, is_active]), parameters)
        return replace(self, runs=runs, is_active=is_active, fit=fit)

    def optimised(self) -> Self:
        return replace(self, fit=self.fit.optimised(_STEPS))

    def smoothed(self) -> Self:
        """The better of Matérn 5/2 and the Gaussian, which shows far weaker effects if it suits."""
        orders = {2.5: np.inf, np.inf: 2.5}
        kernel = Matern(orders[self.fit.parameters.covariance.kernel.get_params()["nu"]])
        other = replace(
            self.fit, parameters=self.fit.parameters.with_covariance(base_kernel=kernel)
        )
        return max(self, replace(self, fit=other).optimised(), key=lambda one: one.evidence)

    def pruned(self) -> Self:
        """Drop the inputs with the longest ranges, at first many at a time."""
        plain, found = self.settings.embedding.plain, self
        size = found.is_active[plain].sum() // 2
        while size := min(size, (count := int(found.is_active[plain].sum())) // 2 or (count > 1)):
            ranges = np.zeros(len(found.is_active))
            ranges[found.is_active] = found.fit.parameters.ranges
            is_active = found.is_active.copy()
            is_active[plain[np.argsort(-ranges[plain])[:size]]] = False
            rival = found.fitted(is_active)
            allowed = price(count, self.settings) if size == 1 else _TRIFLE * size
            if found._log_likelihood - rival._log_likelihood > allowed:
                rival = rival.optimised()
            if found._log_likelihood - rival._log_likelihood <= allowed:
                found = rival
            else:
                size //= 2
        return found

    @property
    def _log_likelihood(self) -> float:
        """The log likelihood of as many outputs as are effectively independent."""
        return effective_share(self.runs.y) * self.fit.log_likelihood
