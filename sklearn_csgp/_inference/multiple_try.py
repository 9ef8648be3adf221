"""A multiple-try independence sampler: one likelihood for each nearly independent draw.

A step draws a pool of points from the surrogate's envelope, picks one by the surrogate's
weights, and only then computes the likelihood to accept or reject it. This is
Metropolis-Hastings on the pool and the pick together, whose margin for the pick is the
exact posterior however wrong the surrogate is. Proposals do not depend on the chain's
state, so they are evaluated in parallel.
"""

from copy import copy
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
from joblib import effective_n_jobs
from scipy.special import logsumexp
from sklearn.utils.parallel import delayed

from .._runtime.jobs import run_jobs
from .._runtime.progress import Progress
from .._runtime.threads import chunks, n_threads, spread
from .._typing import Floats
from .interface import Chain, Evaluation, Likelihood, Prior
from .skewed import RIDGE
from .surrogate import Surrogate, negligible

_POOL, _POOLS_AT_ONCE = 128, 8  # the points in a pool, and the pools that are drawn together
# With more parameters, fewer of a pool's points are probable. So it grows, if likelihoods are dear.
_POOL_PER_PARAMETER, _LARGEST_POOL = 16, 512
_GOOD_ENOUGH = 0.25  # the surrogate's typical error, in log density, that ends warm-up
# The acceptance rate that ends a brief warm-up. The surrogate still learns from the round that
# reached it, and the gradients of one more would take longer than the draws that they would save.
_GOOD_ACCEPTANCE = 0.7
_POOR = 1.0  # the error at which, after a fair warm-up, random-walk steps are added
_WALK_STEPS = 5
_SWAPS, _SINGLE_STEPS = 0.15, 0.55  # shares of the walk's steps; the rest move all parameters
_SINGLE_SIZES, _JOINT_SIZES = (0.4, 6.0), (0.4, 2.4)  # in units of z, and in the envelope's sds
_LINGERING = 10  # so many draws in one place show that the surrogate is far too low there
_ENOUGH_TO_CHOOSE = 30  # evaluations after which one more round adds little
_SMALLEST_ROUND, _LARGE_ROUND = 5, 24  # evaluations; rounds grow with the work done
_PROBES_AFTER = 10  # evaluations; until then the surrogate is too vague to aim probes
_ROUND_WITH_PROBES = 7  # this has a probe for each end of a ridge, which even a brief warm-up needs
_PROBE_REACH = 6.0  # posterior standard deviations
_WORST_MISS = 3.0  # log units; a larger miss says no more about the surrogate
_SD_PER_MEAN_MISS = 1.25  # for normal errors
_EVALUATIONS_PER_PARAMETER = 4  # a warm-up shorter than this has not tried the surrogate fairly
_STARTS = 10  # the chains start among this many of warm-up's latest proposals


@dataclass(frozen=True)
class _Pick:
    """An unconstrained point z, the log weight of the rest of its pool, and its likelihood."""

    z: Floats
    rest: float
    evaluation: Evaluation


@dataclass
class _WarmUp:
    """The record of a warm-up.

    `seen` holds all the finite evaluations, and `proposed` those that were proposals and not
    probes. `tested` pairs earlier surrogates with their errors. `error` and `acceptance` are the
    last round's.
    """

    seen: list[Evaluation]
    proposed: list[Evaluation] = field(default_factory=list)
    tested: list[tuple[float, Surrogate]] = field(default_factory=list)
    error: float = 0.0
    acceptance: float = 0.0


class MultipleTryIndependence:
    """Chains that share one surrogate, which is frozen after `warm_up`.

    With `side_by_side`, each thread evaluates a proposal of its own, in place of a share of each
    likelihood. If the likelihood `is_dear`, proposals get more work: a skew is fitted, and pools
    grow.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        prior: Prior,
        mode: Evaluation,
        n_chains: int,
        n_jobs: int | None,
        rng: np.random.Generator,
        side_by_side: bool = False,
        is_dear: bool = False,
    ) -> None:
        self.likelihood, self._mode, self._n_jobs, self._rng = likelihood, mode, n_jobs, rng
        self._side_by_side = side_by_side
        self._surrogate = Surrogate(mode, prior, rng, fits_skew=is_dear)
        wanted = min(_POOL_PER_PARAMETER * len(mode.x), _LARGEST_POOL)
        self._pool = max(_POOL, wanted) if is_dear else _POOL
        self._states: list[_Pick] = []
        self._walks = False
        self.chains = [Chain() for _ in range(n_chains)]
        self.n_warmup_evaluations = 0

    def warm_up(
        self,
        least: int,
        most: int,
        gradient_noise: float,
        progress: Progress,
        is_brief: bool = False,
    ) -> None:
        """Fit the surrogate in rounds, until it predicts a round well. Then start the chains.

        `least` and `most` count likelihoods. A warm-up that `is_brief`, as for a short chain, also
        ends once most of a round's proposals would have been accepted.
        """
        record = _WarmUp([self._mode])
        while (done := self.n_warmup_evaluations) < most:
            size = min(max(_SMALLEST_ROUND, 2 * done // 3), max(_LARGE_ROUND, most // 8))
            if may_end := is_brief and done > 0:
                size = max(size, _ROUND_WITH_PROBES)
            with_probes = may_end or done >= _PROBES_AFTER
            self._test(record, min(size, most - done), with_probes, progress)
            if done >= max(_ENOUGH_TO_CHOOSE, most // 3):
                record.tested.append((record.error, copy(self._surrogate)))
            is_thorough = self.n_warmup_evaluations >= max(least, most // 2)
            is_ready = is_thorough and record.error < _GOOD_ENOUGH
            is_ready |= may_end and record.acceptance >= _GOOD_ACCEPTANCE
            if not (is_ready and record.tested):
                self._surrogate.learn(record.seen, gradient_noise, self._rng)
            if is_ready:
                break
        self._freeze(record)

    @property
    def likelihoods_for_a_draw(self) -> int:
        return 1 + _WALK_STEPS * self._walks

    def _test(self, record: _WarmUp, size: int, with_probes: bool, progress: Progress) -> None:
        """Evaluate one round of proposals, and record how far the surrogate missed them.

        A posterior can have minor modes or a long ridge, where a chain would stick if the
        surrogate missed them. So a third of the round are probes far out in the tails.
        """
        n_probes = size // 3 if with_probes else 0
        x = self._surrogate.prior.constrain(self._pools(size)[0])[0]
        for k in range(n_probes):
            x[k] = self._surrogate.prior.pull_inside(x[k] + self._probing_step(k))
        found = self._evaluate(x, progress, gradient=True)
        self.n_warmup_evaluations += size
        both = np.array([[e.value for e in found], self._surrogate.log_likelihood(x)])
        true, expected = np.maximum(both, negligible(self._mode))[:, n_probes:]
        misses = np.abs(true - expected)
        record.error = _SD_PER_MEAN_MISS * float(np.mean(np.minimum(misses, _WORST_MISS)))
        record.acceptance = _acceptance_rate(true - expected)
        record.proposed += [e for e in found[n_probes:] if np.isfinite(e.value)]
        record.seen += [e for e in found if np.isfinite(e.value)]

    def _freeze(self, record: _WarmUp) -> None:
        """Settle the surrogate, and whether it needs the help of a random walk."""
        error = record.error
        if record.tested:  # more data now and then makes a worse surrogate; prefer a tried one
            error, self._surrogate = min(record.tested, key=lambda trial: trial[0])
        was_fair = len(record.seen) > _EVALUATIONS_PER_PARAMETER * len(self._mode.x)
        self._walks = error > _POOR and was_fair
        recent = record.proposed[-max(_STARTS, len(self.chains)) :]
        # The mode is a last resort. On a bound it is seldom proposed, so a chain would stick there.
        is_any_fair = any(one.value > negligible(self._mode) for one in recent)
        self._start_chains(recent if is_any_fair else [self._mode])

    def _start_chains(self, recent: list[Evaluation]) -> None:
        """Start the chains at warm-up points, resampled towards the posterior, at no more cost."""
        prior = self._surrogate.prior
        z = np.array([prior.unconstrain(prior.pull_inside(e.x)) for e in recent])
        starts = [_Pick(*parts) for parts in zip(z, self._pools(len(z))[1], recent, strict=True)]
        odds = _log_merits(self._surrogate, starts) + self._rng.gumbel(size=len(starts))
        ranked = np.argsort(odds)[::-1]
        self._states = [starts[ranked[k % len(starts)]] for k in range(len(self.chains))]

    def unstick(self) -> None:
        """Add random-walk steps from now on, if the chains have been lingering anywhere."""
        stays = (len(list(same)) for chain in self.chains for _, same in groupby(chain.draws, id))
        self._walks |= max(stays) >= _LINGERING

    def sample(self, n_draws: int, progress: Progress) -> None:
        """Add `n_draws` to every chain."""
        n_chains = len(self.chains)
        z, rests = self._pools(n_draws * n_chains)
        found = self._evaluate(self._surrogate.prior.constrain(z)[0], progress)
        picks = [_Pick(*parts) for parts in zip(z, rests, found, strict=True)]
        tasks = (
            delayed(_advance)(
                self.likelihood if self._walks else None,
                self._surrogate,
                self._states[k],
                picks[k::n_chains],
                rng,
            )
            for k, rng in enumerate(self._rng.spawn(n_chains))
        )
        results = run_jobs(self._n_jobs if self._walks else 1, tasks)
        for k, (chain, (state, more)) in enumerate(zip(self.chains, results, strict=True)):
            self._states[k] = state
            chain.extend(more)

    def _pools(self, size: int) -> tuple[Floats, Floats]:
        """One pick from each of `size` pools, and the log weight of each pool's remainder."""
        points, rests, surrogate = [], [], self._surrogate
        for part in chunks(size, _POOLS_AT_ONCE):
            count = part.stop - part.start
            pools = surrogate.envelope.sample(count * self._pool, self._rng)
            weights = surrogate.log_weights(pools).reshape(count, -1)
            chosen = np.arange(count), np.argmax(weights + self._rng.gumbel(size=weights.shape), 1)
            points.append(pools.reshape(count, self._pool, -1)[chosen])
            weights[chosen] = -np.inf
            rests.append(logsumexp(weights, axis=1))
        return np.concatenate(points), np.concatenate(rests)

    def _probing_step(self, number: int) -> Floats:
        """The offset of a round's `number`-th probe, which is a few posterior sds.

        Of every four probes, the first two go either way along any ridge. The rest move one
        parameter.
        """
        cloud = self._surrogate.cloud
        p, sds = cloud.shape[1], np.minimum(cloud.std(axis=0), 1)
        shares, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(cloud.T)) / p)
        if number % 4 < 2 and p > 1 and shares[-1] > RIDGE:
            reach = (-1) ** number * self._rng.uniform(_PROBE_REACH / 2, _PROBE_REACH)
            return reach * sds * axes[:, -1] * np.sqrt(p * shares[-1])
        is_moved = np.arange(p) == self._rng.integers(p)
        return self._rng.uniform(-_PROBE_REACH, _PROBE_REACH) * sds * is_moved

    def _evaluate(self, x: Floats, progress: Progress, gradient: bool = False) -> list[Evaluation]:
        size = len(x)
        n_jobs = min(effective_n_jobs(self._n_jobs), size)

        def evaluate(point: Floats) -> Evaluation:
            found = self.likelihood(point, gradient, curvature=False)
            progress(1)
            return found

        if n_jobs == 1:
            # The last few would leave some threads idle, so each of those is split among them all.
            n_together = (size - size % n_threads()) * self._side_by_side
            return [*spread(evaluate, x[:n_together]), *map(evaluate, x[n_together:])]
        evaluations: list[Evaluation] = []
        # Each task carries the data to its worker, so workers get a few large ones.
        batches = np.array_split(x, min(size, 2 * n_jobs))
        for first in range(0, len(batches), n_jobs):
            tasks = [
                delayed(_evaluate_batch)(self.likelihood, batch, gradient)
                for batch in batches[first : first + n_jobs]
            ]
            for done in run_jobs(n_jobs, tasks):
                evaluations += done
                progress(len(done))
        return evaluations


def _evaluate_batch(likelihood: Likelihood, points: Floats, gradient: bool) -> list[Evaluation]:
    return [likelihood(x, gradient, curvature=False) for x in points]


def _acceptance_rate(log_weights: Floats) -> float:
    """Estimate an independence sampler's acceptance rate from its proposals' importance weights."""
    if len(log_weights) < 2:
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(
        (np.minimum.outer(weights, weights).sum() / weights.sum() - 1) / (len(weights) - 1)
    )


def _log_merits(surrogate: Surrogate, picks: list[_Pick]) -> Floats:
    """Each pick's log ratio of target to proposal, on the joint space of the pool and the pick.

    The difference between two of them is the log acceptance ratio of Metropolis-Hastings.
    """
    z = np.array([pick.z for pick in picks])
    posterior = [pick.evaluation.value for pick in picks] + surrogate.prior.constrain(z)[1]
    weights = surrogate.log_weights(z)
    proposal = surrogate.envelope.log_density(z) + weights
    return posterior - proposal + np.logaddexp(weights, [pick.rest for pick in picks])


def _stride(z: Floats, surrogate: Surrogate, rng: np.random.Generator) -> Floats:
    """A symmetric random-walk proposal from z. Its kind and size are random, as the envelope errs.

    Swapping two bounded entries crosses between modes in which they have traded roles.
    """
    p, d, kind = len(z), surrogate.prior.n_bounded, rng.random()
    out = z.copy()
    if kind < _SWAPS and d > 1:
        pair = rng.choice(d, 2, replace=False)
        out[pair] = z[pair[::-1]]
    elif kind < _SWAPS + _SINGLE_STEPS:
        out[rng.integers(p)] += rng.normal() * np.exp(rng.uniform(*np.log(_SINGLE_SIZES)))
    else:
        size = np.exp(rng.uniform(*np.log(_JOINT_SIZES))) / np.sqrt(p)
        out += size * surrogate.envelope.root @ rng.standard_normal(p)
    return out


def _advance(
    walk_on: Likelihood | None,
    surrogate: Surrogate,
    state: _Pick,
    picks: list[_Pick],
    rng: np.random.Generator,
) -> tuple[_Pick, Chain]:
    """Accept or reject each pick. Given the likelihood `walk_on`, follow each by a random walk."""
    chain, prior = Chain(n_evaluations=len(picks)), surrogate.prior

    def count(is_accepted: bool) -> bool:
        chain.n_proposed += 1
        chain.n_accepted += bool(is_accepted)
        return is_accepted

    merit, *merits = _log_merits(surrogate, [state, *picks])
    for pick, proposed in zip(picks, merits, strict=True):
        if count(proposed - merit > -rng.exponential()):
            state, merit = pick, proposed
        before = state
        for _ in range(_WALK_STEPS if walk_on else 0):
            assert walk_on is not None
            z = _stride(state.z, surrogate, rng)
            (x, _), (new, old) = prior.constrain(np.array([z, state.z]))
            floor = state.evaluation.value + old - new - rng.exponential()
            chain.n_evaluations += 1
            if count((step := walk_on(x, floor=floor)).value > floor):
                state = replace(state, z=z, evaluation=step)
        if state is not before:
            merit = _log_merits(surrogate, [state])[0]
        chain.draws.append(state.evaluation)
    return state, chain
