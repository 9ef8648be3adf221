"""Trial fits of the exact model, which choose among the product kernels and start the real fit."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from .._inference.mode import Search, find_mode
from .._linalg import dense
from .._linalg.registry import make_solver
from .._model.likelihood import FLAT, Conditional, Model, Parameters
from .._model.noise import Noise
from .._model.priors import LONGEST_RANGE
from .._model.target import Target, free_parameters
from .._utils.progress import silent
from .._utils.statistics import robust_spread
from .._utils.typing import Floats, Ints
from ..kernels import Kernel, TruncatedPower, Wendland
from .budget import Budget
from .density import DensityGauge
from .mean import ridge_fit
from .request import Request
from .scales import GUESSED_NUGGETS, NUGGETS_UNDER_WAVES, ladders, short_waves
from .smoothness import walk_smoothness

WHOLE_BELOW = 500  # up to this many rows, the trial fits are the real model
_PATCH_ROWS, _N_PATCHES = 200, 12
_QUERIES = 400
_MIDDLE = 2  # the kernel on the ladder that is tried first
_TOLERANCE, _STEPS = 0.3, 30
_QUICK_TOLERANCE = 5e-4  # log density for each row
_QUICK_FLOPS, _QUICK_STEPS = 5e9, (2, 8)  # a large mean gets few steps
_WORTH_A_CLIMB = 10.0  # log units; a guess this near a fitted mode may lie below a higher one


@dataclass(frozen=True)
class Trial:
    """One trial fit. `score` is the log posterior density at its mode, with `likelihood` in it."""

    kernel: Kernel
    parameters: Parameters
    score: float
    n_evaluations: int
    likelihood: float = np.nan


def choose_kernel(model: Model, request: Request) -> tuple[Trial, dict[str, float]]:
    """Walk from the middle of a ladder of smoothness while the fit improves.

    Beyond a few hundred rows, the trials see patches of neighbouring rows, so that they
    judge the kernel on the short distances it will serve, and only the mean's residuals.
    """
    X, whole = model.solver.X, len(model.y) <= WHOLE_BELOW
    residuals, scales = ridge_fit(model.terms[:], model.groups, model.y)
    budget = Budget(X, request, model.terms.shape[1], _QUERIES)
    small = (
        model
        if whole
        else _patch_model(model.solver.kernel, X, residuals, model.noise, find_patches(X))
    )
    guess = _first_guess(X, small, request)
    start = replace(guess, scales=scales) if whole else guess

    if request.kernel is not None and request.ranges is not None:
        trials = [Trial(request.kernel, start, np.nan, 0)]
    else:
        ladder = [TruncatedPower(1.0), TruncatedPower(1.5), Wendland(1), Wendland(2), Wendland(3)]
        middle = _with_kernel(small, request.kernel or ladder[_MIDDLE])
        trials = [trial_fit(middle, start, budget, request)]
        if request.ranges is None:
            hidden = None if whole else residuals
            trials = [at_other_scales(middle, trials[0], X, hidden, budget, request)]
        if request.kernel is None:
            fits = walk_smoothness(
                ladder,
                _MIDDLE,
                trials[0],
                refit=lambda kernel, best: trial_fit(
                    _with_kernel(small, kernel), best.parameters, budget, request
                ),
                score=lambda trial: trial.score,
            )
            trials = list(fits.values())

    best = max(trials, key=lambda trial: trial.score)
    parameters = best.parameters
    if request.ranges is not None:
        parameters = replace(parameters, ranges=request.ranges)
    if not whole:
        parameters = replace(parameters, scales=scales * (1 + parameters.nugget))
    full_size = sum(trial.n_evaluations for trial in trials) if whole else 0
    scores = {} if request.kernel else {repr(trial.kernel): trial.score for trial in trials}
    return Trial(best.kernel, parameters, best.score, full_size), scores


def at_other_scales(
    model: Model,
    first: Trial,
    X: Floats,
    residuals: Floats | None,
    budget: Budget,
    request: Request,
) -> Trial:
    """The first trial, or a better one from finer scales.

    `residuals` are those at X that may hide waves; None takes the first trial's own.
    """
    compact, start, spent = model.solver.kernel.compact, first.parameters, first.n_evaluations
    if residuals is None:
        residuals, spent = Conditional(model, start).weights, spent + 1
    if len(start.scales):  # they are relative to the process, which the first fit may have faded
        start = replace(start, scales=ridge_fit(model.terms[:], model.groups, model.y)[1])
    searches = [
        (list(chain(*ladders(X, compact))), GUESSED_NUGGETS, _WORTH_A_CLIMB),
        (short_waves(X, residuals, start.ranges, compact), NUGGETS_UNDER_WAVES, np.inf),
    ]
    best, prior = first, budget.prior(start.ranges)
    for options, nuggets, reach in searches:
        # Within the bound, since long ranges are dear.
        guesses = [
            replace(start, ranges=prior.pull_inside(ranges), nugget=nugget)
            for ranges in options
            for nugget in (nuggets if request.nugget is None else [start.nugget])
        ]
        values = [Target(model, guess, ())(np.empty(0)).value for guess in guesses]
        spent += len(guesses)
        if max(values, default=-np.inf) > best.likelihood - reach:
            rival = trial_fit(model, guesses[np.argmax(values)], budget, request)
            spent += rival.n_evaluations
            best = rival if rival.score > best.score + _TOLERANCE else best
    return replace(best, n_evaluations=spent)


def try_radial(model: Model, start: Parameters, budget: Budget, request: Request) -> Trial:
    """From the pilot's estimates, which lack the scales of the mean."""
    found = trial_fit(model, with_scales(model, start), budget, request)
    return replace(found, n_evaluations=found.n_evaluations + bool(len(found.parameters.scales)))


def with_scales(model: Model, parameters: Parameters, is_smooth: bool = False) -> Parameters:
    """Fill in the prior variances that suit the terms beside this correlation."""
    if model.groups.max() == FLAT:
        return replace(parameters, scales=np.empty(0))
    factor = model.solver.factorise(parameters.ranges, parameters.diagonal(model.noise))
    scales = ridge_fit(
        factor.whiten(model.terms[:]), model.groups, factor.whiten(model.y), is_smooth
    )[1]
    return replace(parameters, scales=scales)


def patch_score(X: Floats, y: Floats, noise: Noise, patches: list[Ints], request: Request) -> float:
    """How well the kernel fits y on these patches of scaled inputs."""
    model = _patch_model(request.kernel or Wendland(1), X, y, noise, patches)
    budget = Budget(X, request, n_terms=0, n_queries=_QUERIES)
    return trial_fit(model, _first_guess(X, model, request), budget, request).score


def _with_kernel(model: Model, kernel: Kernel) -> Model:
    return replace(model, solver=make_solver(model.solver.name, kernel, model.solver.X))


def trial_fit(
    model: Model,
    start: Parameters,
    budget: Budget,
    request: Request,
    tolerance: float = _TOLERANCE,
    most_steps: int = _STEPS,
    is_point: bool = False,
) -> Trial:
    """Climb to the mode, until a step promises less than `tolerance` in log density.

    A point estimate leaves out the priors of the ranges and the nugget.
    """
    free = free_parameters(model, request.inference != "fixed", request.nugget is None)
    target = Target(model, start, free)
    if not free:
        return Trial(model.solver.kernel, start, target.evaluate(np.empty(0)).value, 1)
    prior = target.prior(
        budget.prior(start.ranges) if "ranges" in free else None, request.nugget_prior
    )
    first = target.evaluate(prior.pull_inside(target.start(), usage=0.9), gradient=True)
    search = Search(tolerance, most_steps, is_point, partial(budget.rebound, recost=False))
    mode = find_mode(target, prior, first, search, silent)
    score = mode.best.value + float(mode.prior.log_densities(mode.best.x).sum())
    return Trial(
        model.solver.kernel,
        target.unpack(mode.best.x),
        score,
        mode.n_evaluations + 1,
        mode.best.value,
    )


def quick_fit(model: Model, start: Parameters, budget: Budget, request: Request) -> Trial:
    """From a start near the mode, as far as could alter a choice between two models."""
    n, q = model.terms.shape
    steps = int(np.clip(_QUICK_FLOPS / (n * q * q), *_QUICK_STEPS))
    return trial_fit(model, start, budget, request, _QUICK_TOLERANCE * model.y.size, steps)


def _first_guess(X: Floats, model: Model, request: Request) -> Parameters:
    """Ranges that reach some 100 neighbours, and a tenth of the variance as noise."""
    ranges = request.ranges
    if ranges is None:
        shape, n = robust_spread(X), len(X)
        gauge = DensityGauge(X, shape, _QUERIES)
        repeats = gauge.repeats()
        ranges = gauge.stretch(shape, repeats + (1 - repeats) * min(0.5, 100 / n))
    nugget = 0.1 if request.nugget is None else float(request.nugget)
    return Parameters(ranges, nugget, variance=float(np.var(model.y)) + 1e-10)


def find_patches(X: Floats) -> list[Ints]:
    """The nearest neighbours of the first few rows, which are in random order."""
    if len(X) <= WHOLE_BELOW:
        return [np.arange(len(X))]
    standard = X / robust_spread(X)
    centres = standard[: min(_N_PATCHES, -(-len(X) // _PATCH_ROWS))]
    distances = (dense.squared_norms(standard - centre, 1) for centre in centres)
    return [np.sort(np.argpartition(d, _PATCH_ROWS)[:_PATCH_ROWS]) for d in distances]


def _patch_model(kernel: Kernel, X: Floats, y: Floats, noise: Noise, patches: list[Ints]) -> Model:
    """Independent patches as one sparse model: each is moved out of the others' range."""
    rows = np.concatenate(patches)
    moved = X[rows]
    moved[:, 0] += np.repeat(np.arange(len(patches)), len(patches[0])) * 2 * LONGEST_RANGE
    solver, constant = make_solver("builtin", kernel, moved), np.ones((len(rows), 1))
    return Model(solver, y[rows], constant, np.array([FLAT]), noise[rows])
