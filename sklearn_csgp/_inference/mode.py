"""Find the mode by trust-region steps on the likelihood's own local model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from .._runtime.progress import Progress
from .._typing import Floats
from .interface import Evaluation, Likelihood, Prior
from .steps import local_step

_WIDEST_STEP = 3.0
_SECANTS = 3
_PATIENCE = 8  # steps that find no more probability
_PROSPECT = 5  # times the better of the last two gains: they seldom dwindle more slowly
_LAST_STEPS, _TRIFLE = 10, 0.5  # so many steps that gain less in log density have stalled
P = TypeVar("P", bound=Prior)


@dataclass(frozen=True)
class ModeSearch(Generic[P]):
    """When to stop, and whether the aim is the penalised likelihood or the posterior.

    The search ends once a step promises less than `tolerance` in log density. `rebound`
    may replace the prior, given each new point, so that a bound can follow the search. A step
    whose squared length, in posterior sds, is below `shortest_secant` shows only the noise in
    the gradient.

    With many parameters for the data, the mode can be a spike that holds next to no probability.
    If `narrowness` gives minus the log volume around a point, the search returns the point with
    the most probability on its way, and ends once that has long stopped rising.

    It gives up if the likelihood, less any narrowness, has no prospect of reaching `needed`.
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
    """Climb from `start`, which has a gradient."""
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
    """The highest point after each step."""

    def penalty(x: Floats) -> float:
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
        height = best.value + penalty(best.x)
        promised = float(local.extrapolate(x)[0]) + penalty(x) - height
        stranded = np.abs(inside - best.x).max() > 1e-9
        if promised < search.tolerance and not stranded:
            yield Mode(best, prior, count, converged=True)
            return

        trial = likelihood(x, gradient=True)
        count += 1
        progress(1)
        gained, step = trial.value + penalty(x) - height, x - best.x
        gains.append(max(0.0, gained))
        if np.isfinite(gained):
            # The fall in the gradient that the information matrix should account for.
            fall = best.extrapolate(x)[1] + best.information @ step - trial.gradient
            secants.append((step, fall))
        if not stranded and not gained > promised / 4:
            radius = float(np.abs(step / stretch).max()) / 3
        elif gained > 0.6 * promised:
            radius = min(2 * radius, _WIDEST_STEP)
        if gained > 0 or (stranded and np.isfinite(gained)):
            # A parameter that keeps changing direction gets a shorter leash.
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
    """Damped BFGS updates: the information is the curvature only where the model fits."""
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
