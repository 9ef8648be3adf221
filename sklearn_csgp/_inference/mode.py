"""Find the mode by trust-region steps on the local model of `Evaluation.extrapolate`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from .._runtime.progress import Progress
from .._typing import Floats
from .interface import Evaluation, Likelihood, Prior
from .trust_region import local_step

_WIDEST_STEP = 3.0  # the largest radius of the trust region, in each entry of x
# The radius shrinks if a step gains under the first share of what the local model promised, and
# grows if it gains over the second.
_POOR_GAIN, _GOOD_GAIN = 0.25, 0.6
_SECANTS = 3  # this many of the latest steps correct the information matrix
_PATIENCE = 8  # the search ends after this many steps that find no more probability
# What is still to gain is taken for this multiple of the better of the last two gains, since gains
# seldom dwindle more slowly than that implies.
_PROSPECT = 5
_LAST_STEPS, _TRIFLE = 10, 0.5  # a search has stalled if so many steps gain less in log density
P = TypeVar("P", bound=Prior)


@dataclass(frozen=True)
class ModeSearch(Generic[P]):
    """The settings of `find_mode`.

    It maximises the posterior, or with `penalties_only` the penalised likelihood, and ends once a
    step promises less than `tolerance` in log density. `rebound` may replace the prior at each new
    point, so that a bound can follow the search. A step whose squared length, in posterior sds, is
    below `shortest_secant` shows only the noise in the gradient, and does not correct the
    curvature.

    With many parameters for the data, the mode can be a spike that holds next to no probability. If
    `narrowness` gives minus the log volume around a point, the search returns the point of its path
    with the most probability, and ends once that has long stopped rising.

    It gives up if the log likelihood, less any narrowness, is unlikely to reach `needed`.
    """

    tolerance: float
    max_evaluations: int
    penalties_only: bool = False
    rebound: Callable[[P, Floats], P] = lambda prior, x: prior
    shortest_secant: float = 1.0
    narrowness: Callable[[Evaluation], float] | None = None
    needed: float = -np.inf


@dataclass(frozen=True)
class Mode(Generic[P]):
    """The best point, the prior in force there, and the cost of finding it."""

    best: Evaluation
    prior: P
    n_evaluations: int
    converged: bool
    prospect: float = np.inf  # the most that further steps are likely to gain


def find_mode(
    likelihood: Likelihood, prior: P, start: Evaluation, search: ModeSearch[P], progress: Progress
) -> Mode[P]:
    """Search from `start`, which must have a gradient and an information matrix."""
    path = _climb(likelihood, prior, start, search, progress)
    if search.narrowness is None:
        for here in path:
            if here.best.value + here.prospect < search.needed:
                break
        return here
    best, most = Mode(start, prior, 0, converged=False), -np.inf
    for here in path:
        mass = here.best.value + here.prior.log_densities(here.best.x, search.penalties_only).sum()
        if (mass := mass - (narrowness := search.narrowness(here.best))) > most:
            best, most = here, mass
        is_hopeless = here.best.value - narrowness + here.prospect < search.needed
        if is_hopeless or here.n_evaluations - best.n_evaluations >= _PATIENCE:
            break
    return replace(best, n_evaluations=here.n_evaluations, converged=here.converged)


def _climb(
    likelihood: Likelihood, prior: P, start: Evaluation, search: ModeSearch[P], progress: Progress
) -> Iterator[Mode[P]]:
    """Yield the best point so far before each step, and once more at the end."""

    def log_prior(x: Floats) -> float:
        return float(prior.log_densities(x, search.penalties_only).sum())

    best, radius, count = start, 1.0, 0
    stretch = np.ones(len(start.x))
    previous = np.zeros(len(start.x))
    secants: list[tuple[Floats, Floats]] = []
    gains: list[float] = []
    while count < search.max_evaluations:
        prospect = _PROSPECT * max(gains[-2:]) if len(gains) > 1 and max(gains[-2:]) else np.inf
        yield Mode(best, prior, count, False, prospect)
        inside = prior.pull_inside(best.x, usage=1.0)
        local = _with_secants(best, secants[-_SECANTS:], search.shortest_secant)
        x = local_step(
            local, prior, inside, np.minimum(radius * stretch, _WIDEST_STEP), search.penalties_only
        )
        height = best.value + log_prior(best.x)
        promised = float(local.extrapolate(x)[0]) + log_prior(x) - height
        # A bound that has moved may have left the best point outside. Even a step down then serves.
        is_outside = np.abs(inside - best.x).max() > 1e-9
        if promised < search.tolerance and not is_outside:
            yield Mode(best, prior, count, converged=True)
            return

        trial = likelihood(x, gradient=True)
        count += 1
        progress(1)
        gained, step = trial.value + log_prior(x) - height, x - best.x
        gains.append(max(0.0, gained))
        if np.isfinite(gained):
            # The fall in the gradient that the information matrix should account for.
            fall = best.extrapolate(x)[1] + best.information @ step - trial.gradient
            secants.append((step, fall))
        if not is_outside and not gained > _POOR_GAIN * promised:
            radius = float(np.abs(step / stretch).max()) / 3
        elif gained > _GOOD_GAIN * promised:
            radius = min(2 * radius, _WIDEST_STEP)
        if gained > 0 or (is_outside and np.isfinite(gained)):
            # A parameter that keeps changing direction gets a smaller share of the radius.
            stretch = np.clip(stretch * np.where(step * previous < 0, 0.5, 1.5), 0.1, 1.0)
            best, previous = trial, step
            if count < search.max_evaluations - 2:
                prior = search.rebound(prior, best.x)
    # Rounding, or a flat ridge, can keep steps promising what they no longer deliver.
    has_stalled = sum(gains[-_LAST_STEPS:]) < max(_TRIFLE, _LAST_STEPS * search.tolerance)
    yield Mode(best, prior, count, converged=has_stalled)


def _with_secants(
    at: Evaluation, secants: list[tuple[Floats, Floats]], shortest: float
) -> Evaluation:
    """Correct the information by BFGS updates, with Powell's damping.

    The information matrix equals the curvature only where the model fits the data. Each secant is a
    step and the fall in the gradient along it.
    """
    matrix = at.information
    for step, fall in secants:
        expected = matrix @ step
        if (size := float(step @ expected)) > shortest:
            trust = min(1.0, 0.8 * size / max(size - float(step @ fall), 1e-12))
            fall = trust * fall + (1 - trust) * expected
            matrix = (
                matrix + np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / size
            )
    return replace(at, information=matrix)
