"""Take a model's parameters to their mode, from one start or from several."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

import numpy as np

from .._model.blockwise import condition
from .._model.likelihood import FLAT, Fit, Model, Parameters
from .._model.priors import SIMULATOR_NUGGET, ScalarPrior
from .._runtime.progress import silent
from .._typing import Floats
from .guesses import FIRST_NUGGET, GUESSED_NUGGETS, NUGGETS_UNDER_WAVES, range_guesses, short_waves
from .interface import Evaluation
from .mode import ModeSearch, find_mode
from .range_bound import RangeBound
from .ridge import ridge_fit
from .target import Target, free_parameters, log_likelihood_at

TOLERANCE, MOST_STEPS = 0.3, 30  # a smaller gain in log density would not alter a choice
TOLERANCE_PER_VALUE = 5e-4  # the tolerance on many rows: far less than a candidate must gain
_WORTH_A_RESTART = 10.0  # log units; a guess this near a fitted mode may lie below a higher one
_INSIDE = 0.9  # the share of the bound that a start may take


@dataclass(frozen=True)
class Optimum:
    """A model at its mode. `log_posterior` leaves out the priors of the covariance's parts.

    `information` has a block for each part that was optimised.
    """

    model: Model
    parameters: Parameters
    log_posterior: float
    information: dict[str, Floats]
    n_evaluations: int
    found_fit: Fit | None  # a fused likelihood leaves none

    @cached_property
    def fit(self) -> Fit:
        return self.found_fit or condition(self.model, self.parameters)

    def with_fit(self) -> "Optimum":
        """A copy that holds its `fit`, and counts any factorisation that this took."""
        more = self.found_fit is None
        return replace(self, found_fit=self.fit, n_evaluations=self.n_evaluations + more)


class _FitTarget(Target):
    """A target whose evaluations keep their whole `Fit`."""

    def payload(self, fit: Fit) -> Fit:
        return fit


@dataclass(frozen=True)
class Optimiser:
    """Optimises the ranges, the nugget, the named `parts` and any other variances of a model.

    It stops once a step promises less than `tolerance`. A point estimate (`is_point`) leaves out
    the priors of the ranges and the nugget.
    """

    bound: RangeBound
    learns_ranges: bool = True
    learns_nugget: bool = True
    nugget_prior: ScalarPrior = SIMULATOR_NUGGET
    parts: Collection[str] = ()
    tolerance: float = TOLERANCE
    most_steps: int = MOST_STEPS
    is_point: bool = False
    needed: float = -np.inf  # see `ModeSearch`

    def optimise(self, model: Model, start: Parameters) -> Optimum:
        parts = [one.name for one in start.covariance.named(self.parts)]
        free = free_parameters(model, self.learns_ranges, self.learns_nugget, parts)
        target = _FitTarget(model, start, free)
        if not free:
            fit = condition(model, start)
            return Optimum(model, start, model.power * fit.log_likelihood, {}, 1, fit)
        ranges = self.bound.prior(start.ranges) if "ranges" in free else None
        prior = target.prior(ranges, self.nugget_prior)
        first = target.evaluate(prior.pull_inside(target.start(), _INSIDE), gradient=True)
        rebound = partial(self.bound.rebound, recost=False)
        search = ModeSearch(
            self.tolerance, self.most_steps, self.is_point, rebound, needed=self.needed
        )
        if parts:
            search = replace(search, narrowness=partial(_narrowness, target))
        mode = find_mode(target, prior, first, search, silent)
        best: Evaluation = mode.best
        densities, blocks = mode.prior.log_densities(best.x), {}
        for name in parts:
            own = target.slices[name]
            densities[own], blocks[name] = 0, best.information[own, own]
        found = best.value + float(densities.sum()), blocks, mode.n_evaluations + 1
        return Optimum(model, target.unpack(best.x), *found, best.payload)

    def start_for_new_mean(self, model: Model, old: Parameters) -> tuple[Parameters, int]:
        """Choose a start from `old`, which was fitted with another mean. Also count factorisations.

        The new terms may only trim what the old covariance leaves, or they may take over its work.
        Each case gives a start for the terms' prior variances, and the likelier one wins.
        """
        if model.scale_index.max() == FLAT:
            return replace(old, scales=np.empty(0)), 0
        terms, index = model.terms[:], model.scale_index
        factor = model.solver.factorise(old.covariance, old.diagonal(model.runs))
        trimming = ridge_fit(factor.whiten(terms), index, factor.whiten(model.y))[1]
        rough = replace(old, nugget=FIRST_NUGGET) if self.learns_nugget else old
        taking_over = ridge_fit(terms, index, model.y, is_smooth=True)[1]
        starts = [replace(old, scales=trimming), replace(rough, scales=taking_over)]
        values = [log_likelihood_at(model, one) for one in starts]
        return starts[np.argmax(values)], 1 + len(starts)

    def restart(
        self,
        model_at: Callable[[Parameters], Model],
        first: Optimum,
        X: Floats,
        residuals: tuple[Floats, Floats],
    ) -> Optimum:
        """Return the `first` optimum, or a higher one that is found from other ranges.

        `residuals` holds some rows of the inputs X and the first fit's residuals there, which may
        show short waves that it missed. `model_at` gives the model to use near given parameters.
        """
        start, spent, model = first.parameters, first.n_evaluations, first.fit.model
        compact = start.covariance.kernel.compact
        # The scales are relative to the process variance, which the first fit may have shrunk.
        if len(start.scales):
            start = replace(start, scales=ridge_fit(model.terms[:], model.scale_index, model.y)[1])
        searches = [
            (list(chain(*range_guesses(X, compact))), GUESSED_NUGGETS, _WORTH_A_RESTART),
            (short_waves(*residuals, start.ranges, compact), NUGGETS_UNDER_WAVES, np.inf),
        ]
        best, prior = first, self.bound.prior(start.ranges)
        for options, nuggets, reach in searches:
            # The guesses are kept within the bound, since long ranges are costly.
            guesses = [
                replace(start.with_covariance(ranges=ranges), nugget=nugget)
                for ranges in (self.bound.pull_inside(prior, one) for one in options)
                for nugget in (nuggets if self.learns_nugget else [start.nugget])
            ]
            values = [log_likelihood_at(model_at(guess), guess) for guess in guesses]
            spent += len(guesses)
            if max(values, default=-np.inf) > model.power * best.fit.log_likelihood - reach:
                guess = guesses[np.argmax(values)]
                rival = self.optimise(model_at(guess), guess).with_fit()
                spent += rival.n_evaluations
                best = rival if rival.log_posterior > best.log_posterior + self.tolerance else best
        return replace(best, n_evaluations=spent)


def _narrowness(target: Target, at: Evaluation) -> float:
    """The log ratio of the parts' prior volume to their posterior volume, by Laplace's method."""
    total = 0.0
    for part in target.base.covariance.named(target.free):
        own = target.slices[part.name]
        gains = at.information[own, own] * part.prior_sd**2
        total += np.linalg.slogdet(np.eye(len(gains)) + gains)[1] / 2
    return total
