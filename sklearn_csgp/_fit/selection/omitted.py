"""Score tests of whether inputs that a model lacks have effects.

With w = P y, the score for adding a term u to the mean is u' w. If an input is inert, its values
are as good as shuffled over the runs. So for a standardised function u of that input, u' w / |w| is
about standard normal, however wrong the model is otherwise. No matrix is factorised.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import rankdata

from ..._data.embedding import Embedding
from ..._numerics.statistics import TINY
from ..._typing import Floats

MOST_TESTED = 10_000  # runs
_MOST_PARTNERS = 8  # active inputs with which an omitted one is tested for interaction
_N_WAVES = 6  # cosines of an input's rank, with up to so many half periods
_END_POWER = 16  # of that rank, for an effect that sets in only near one end
_MOST_SIGNALS = 8  # of more outputs, so many principal components of the weights w are tested
_EFFECT_VARIANCE = 20.0  # that an effect adds to its z score, a priori
_WORTH_LEARNING = 0.1  # the share of the residual variance that the omitted inputs must remove
_SHARES = ((np.arange(100) + 0.5) / 100) ** 2  # quantiles of a Beta(1/2, 1) prior


@dataclass(frozen=True)
class OmittedEffects:
    """The tests' results. `log_bayes_factors` has each omitted input's, for an effect over none.

    Together the inputs may have effects too small to show singly. `share` is the posterior mean of
    their part in the residual variance, and `log_odds_together` are the log odds that a fit with
    them all would remove a good part of that variance.
    """

    log_bayes_factors: Floats
    share: float
    log_odds_together: float
    n_runs: int

    @classmethod
    def of(cls, omitted: Floats, partners: Floats, weights: Floats) -> Self:
        """Test for effects alone, in pairs, with the `partners`, and on the size of the errors.

        All three arguments have a row for each run. `weights` holds w.
        """
        signals, partners = _leading(weights), _standardised(partners)
        ranks = (rankdata(omitted, axis=0) - 0.5) / len(omitted)
        sizes = _standardised(np.abs(signals))
        alone, others = [], []
        for k in range(_N_WAVES + 1):
            terms = _standardised(np.cos(np.pi * k * ranks) if k else omitted)
            alone.append(_z_scores(terms, signals))
            if k in (0, 2):  # a line, and a cosine of one period, which is like a parabola
                factors = [partners, terms] if k == 0 else [partners]
                others += [_of_products(terms, own, signals) for own in factors if own.size]
                others.append(_log_bayes_factors(_z_scores(terms, sizes)))
        ends = (_z_scores(_standardised(one**_END_POWER), signals) for one in (ranks, 1 - ranks))
        others.append(_log_bayes_factors(np.hstack(list(ends))))
        # Half of the prior is on a smooth effect alone, and less of that on each shorter wave.
        priors = 1 / np.arange(1, len(alone) + 1)
        each = [*map(_log_bayes_factors, alone), *others]
        priors = np.append(priors / priors.sum(), np.full(len(others), 1 / len(others))) / 2
        share, odds = _variance_components(np.array([alone[0], alone[2]]), len(omitted))
        return cls(logsumexp(each, axis=0, b=priors[:, None]), share, odds, len(omitted))


def strongest_inputs(X: Floats, y: Floats, embedding: Embedding, count: int) -> np.ndarray:
    """A mask of the categories' coordinates, and of so many others that are likeliest to act."""
    out, plain, rows = np.ones(X.shape[1], bool), embedding.plain, slice(MOST_TESTED)
    if len(plain) > count:
        out[plain] = False
        effects = OmittedEffects.of(X[rows, plain], X[rows, out], y[rows])
        out[plain[np.argsort(-effects.log_bayes_factors)[:count]]] = True
    return out


def partners_among(X: Floats, ranges: Floats, means: Floats) -> Floats:
    """What an omitted input may interact with: the fitted mean, and the strongest scaled inputs."""
    strongest = X[:, np.argsort(ranges)[:_MOST_PARTNERS]]
    return np.column_stack([means[:, 0], strongest, np.cos(2 * np.pi * strongest)])


def _leading(weights: Floats) -> Floats:
    """The centred weights, or their leading principal components if there are many outputs."""
    centred = weights - weights.mean(axis=0)
    if centred.shape[1] <= _MOST_SIGNALS:
        return centred
    return np.linalg.svd(centred, full_matrices=False)[0][:, :_MOST_SIGNALS]


def _standardised(columns: Floats) -> Floats:
    centred = columns - columns.mean(axis=0)
    return centred / (np.sqrt(np.mean(centred**2, axis=0)) + TINY) * (np.ptp(columns, axis=0) > 0)


def _z_scores(terms: Floats, signals: Floats) -> Floats:
    """The statistic u' w / |w| for each column u of `terms` and w of `signals`."""
    return terms.T @ (signals / (np.linalg.norm(signals, axis=0) + TINY))


def _log_bayes_factors(z: Floats) -> Floats:
    """Each input's log Bayes factor, if any one of the z scores in its row may hold the effect."""
    g = _EFFECT_VARIANCE
    return logsumexp((z**2 * g / (1 + g) - np.log1p(g)) / 2, axis=1, b=1 / z.shape[1])


def _of_products(terms: Floats, partners: Floats, signals: Floats) -> Floats:
    """Each input's log Bayes factor for the product of its term with any one of the partners."""
    each = [_log_bayes_factors(_z_scores(terms, partners * one[:, None])) for one in signals.T]
    return logsumexp(each, axis=0, b=1 / len(each))


def _variance_components(z: Floats, n_runs: int) -> tuple[float, float]:
    """Return `OmittedEffects.share` and `log_odds_together`, from z (kind, input, signal).

    If m like effects have the share s of the variance, each z score has the variance 1 + s n / m.
    The shares of the kinds of effect add up.
    """
    m = z.shape[1]
    added = _SHARES * n_runs / m
    squares = np.mean(np.sum(z**2, axis=1), axis=1)[:, None]
    logs = -(m * np.log1p(added) + squares / (1 + added)) / 2
    share = float(softmax(logs, axis=1).sum(axis=0) @ _SHARES)
    is_worth = _SHARES * added / (1 + added) > _WORTH_LEARNING
    odds = logsumexp(logs + squares / 2, b=is_worth / logs.size)
    return min(1.0, share), float(odds)
