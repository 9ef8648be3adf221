"""Choose the trend and the patches by how they predict the sizes of errors at held-out sites.

An error at one site is partly its neighbours' doing, so leaving out only the site itself would
reward patches that just hand its own error back. Whole folds are kept from all the errors.
"""

from dataclasses import dataclass

import numpy as np

from .._predict.variation import FUNCTION, N_NEAREST, NOISE, Field, Patches, Trend
from .._selection.unseen import SHARE, n_seen
from .._utils.typing import Floats, Ints
from .errors import Errors, Kriger, best_scores
from .patches import find_patches, options
from .trend import APART, FLAT, TOGETHER, Parts, fit_trend

FEWEST_SITES = SHARE
_SITES_FOR_TREND = 4000
_CONSTANT, _TREND, _PATCHES = 0, 1, 2  # places among the choices: see `_Trial`
_ENOUGH_HELD = 1500  # sites, over all the folds
# A richer choice must gain this at held-out sites: in standard errors, and in log density each.
_SURE, _WORTHWHILE = 2.0, 0.004
_NEGLIGIBLE_SHARE = 0.02  # of the noise in a typical error's variance


def make_folds(n_sites: int) -> list[Ints]:
    """The first fold is the unseen sites. Others follow while too few are held out."""
    size = n_sites - n_seen(n_sites)
    count = min(SHARE, -(-_ENOUGH_HELD // size))
    return [np.arange(n_sites - (k + 1) * size, n_sites - k * size) for k in range(count)]


@dataclass(frozen=True)
class _Trial:
    """One fold's errors, and their log factors (2, m, t or 1) under each choice.

    The choices are constant variances, a trend, and then the trend with each kind of patches.
    """

    errors: Errors
    logs: list[Floats]


class Learner:
    """`gain` is the held-out log density that its choice adds at each site.

    `errors` are those of the first sites, from all the others.
    """

    def __init__(self, kriger: Kriger) -> None:
        self.kriger, self._sample = kriger, np.arange(min(len(kriger.X), _SITES_FOR_TREND))
        self.errors = kriger.errors(self._sample)
        self._parts = self._choose_parts()
        self._trials = [self._try(held) for held in make_folds(len(kriger.X))]
        scores = np.array([self._scores(choice) for choice in range(len(self._trials[0].logs))])
        best = _TREND + int(np.argmax(scores[_TREND:].sum(axis=1)))
        self._choice = best if _is_clear(scores[best] - scores[_TREND], sure=1.0) else _TREND
        self.gain = float(np.mean(scores[self._choice] - scores[_CONSTANT]))
        self.is_clear = _is_clear(scores[self._choice] - scores[_CONSTANT], _SURE)

    @property
    def held_out_logs(self) -> list[Floats]:
        """For each fold, the chosen log factors, from the other sites."""
        return [trial.logs[self._choice] for trial in self._trials]

    def on_all_sites(self) -> Field:
        sites, errors, n = self._sample, self.errors, len(self.kriger.X)
        if self._choice >= _PATCHES and len(sites) < n:
            sites, errors = (
                np.arange(n),
                errors.joined(self.kriger.errors(np.arange(len(sites), n))),
            )
        trend, patches = self._fit(sites, errors)
        chosen = options(patches)[self._choice - _PATCHES] if self._choice >= _PATCHES else None
        return Field(self.kriger.parameters.ranges, trend, chosen)

    def _choose_parts(self) -> Parts:
        """Whether the two variances may go their own ways.

        The sizes of errors show only their sum, which two trends always fit better than one.
        So without replicates, their ratio must prove itself by kriging better.
        """
        kriger, errors, sites = self.kriger, self.errors, self._sample
        if errors.has_replicates:
            return APART
        if errors.noise_share < _NEGLIGIBLE_SHARE:
            return TOGETHER
        logs = fit_trend(kriger.X[sites], errors, APART)(kriger.X)
        other = kriger.errors(sites, shape=np.exp(logs[NOISE] - logs[FUNCTION]))
        return APART if errors.is_beaten_by(other, logs[:, sites], _SURE) else TOGETHER

    def _try(self, held: Ints) -> _Trial:
        kriger = self.kriger
        kept = kriger.among(np.delete(np.arange(len(kriger.X)), held))
        nearest = kept.nearest(kriger.points, held, N_NEAREST)
        sites = np.union1d(kept.sites[:_SITES_FOR_TREND], nearest)
        errors = kriger.errors(sites, kept)
        trend, patches = self._fit(sites, errors)
        flat = fit_trend(kriger.X[sites[:_SITES_FOR_TREND]], errors.first(_SITES_FOR_TREND), FLAT)
        constant, smooth = (one(kriger.X[held])[:, :, None] for one in (flat, trend))
        logs = [constant, smooth, *(smooth + one(nearest) for one in options(patches))]
        return _Trial(kriger.errors(held, kept), logs)

    def _fit(self, sites: Ints, errors: Errors) -> tuple[Trend, Patches]:
        X = self.kriger.X
        trend = fit_trend(X[sites[:_SITES_FOR_TREND]], errors.first(_SITES_FOR_TREND), self._parts)
        return trend, find_patches(errors, trend(X[sites]), sites, len(X))

    def _scores(self, choice: int) -> Floats:
        errors = [trial.errors for trial in self._trials]
        return best_scores(errors, [trial.logs[choice] for trial in self._trials])


def _is_clear(gains: Floats, sure: float) -> bool:
    return bool(gains.mean() > max(_WORTHWHILE, sure * gains.std() / np.sqrt(len(gains))))
