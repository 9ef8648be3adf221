"""Small trial fits that choose the whitening and the kernel, and start the real fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._inference.mode import Search, find_mode
from .._linalg import dense
from .._linalg.registry import make_solver
from .._model.likelihood import FLAT, Model, Parameters
from .._model.target import Target, free_parameters
from .._utils.statistics import robust_spread
from .._utils.typing import Floats, Ints
from .._utils.validation import as_matrix
from ..features import InputScaler, LegendreFeatures, _count_terms
from ..kernels import Kernel, TruncatedPower, Wendland
from .budget import LONGEST_RANGE, Budget
from .density import DensityGauge
from .mean import ridge_fit
from .request import Request

WHOLE_BELOW = 500  # up to this many rows, the trial fits are the real model
_PATCH_ROWS, _N_PATCHES = 200, 12
_QUERIES = 400
_COLLINEAR = 10.0  # the condition number of the correlation matrix that makes whitening a candidate
_CLEARLY_BETTER = 3.0  # log units


@dataclass(frozen=True)
class Trial:
    """One trial fit. `score` is the log posterior density at its mode."""

    kernel: Kernel
    parameters: Parameters
    score: float
    n_evaluations: int


def choose_whitening(
    X: Floats, y: Floats, noise: Floats | None, request: Request
) -> tuple[bool, dict[str, float]]:
    """Whiten collinear inputs if that makes a cubic's residuals clearly more likely."""
    if request.whiten is not None:
        return bool(request.whiten), {}
    n, d = X.shape
    if request.ranges is not None or n < 10 * d or not _is_collinear(X):
        return False, {}
    raw, white = (as_matrix(InputScaler(whiten).fit_transform(X)) for whiten in (False, True))
    degree = max(p for p in range(4) if _count_terms(d, p, 3) <= min(n / 5, 200, 3e7 / n) or not p)
    terms = as_matrix(LegendreFeatures(degree, 3).fit_transform(white))
    residuals = ridge_fit(terms, np.zeros(terms.shape[1], int), y)[0]
    patches, scores = _patches(white), {}
    for name, scaled in (("raw", raw), ("whitened", white)):
        model = _patch_model(request.kernel or Wendland(1), scaled, residuals, noise, patches)
        budget = Budget(scaled, request, n_terms=0, n_queries=_QUERIES)
        scores[name] = _try(model, _first_guess(scaled, model, request), budget, request).score
    return scores["whitened"] > scores["raw"] + _CLEARLY_BETTER, scores


def choose_kernel(model: Model, request: Request) -> tuple[Trial, dict[str, float]]:
    """Walk from the middle of a ladder of smoothness while the fit improves.

    Beyond a few hundred rows, the trials see patches of neighbouring rows, so that they
    judge the kernel on the short distances it will serve, and only the mean's residuals.
    """
    X, whole = model.solver.X, len(model.y) <= WHOLE_BELOW
    residuals, scales = ridge_fit(model.terms, model.groups, model.y)
    budget = Budget(X, request, model.terms.shape[1], _QUERIES)
    small = (
        model
        if whole
        else _patch_model(model.solver.kernel, X, residuals, model.noise, _patches(X))
    )
    guess = _first_guess(X, small, request)
    start = replace(guess, scales=scales) if whole else guess

    if request.kernel is not None and request.ranges is not None:
        trials = [Trial(request.kernel, start, np.nan, 0)]
    else:
        ladder = [TruncatedPower(1.0), TruncatedPower(1.5), Wendland(1), Wendland(2), Wendland(3)]
        trials = [_try(_with_kernel(small, request.kernel or ladder[2]), start, budget, request)]
        for rungs in () if request.kernel else (ladder[3:], ladder[1::-1]):
            for kernel in rungs:
                best = max(trials, key=lambda trial: trial.score)
                trials.append(_try(_with_kernel(small, kernel), best.parameters, budget, request))
                if trials[-1].score <= best.score:
                    break
            if max(trial.score for trial in trials) > trials[0].score:
                break

    best = max(trials, key=lambda trial: trial.score)
    parameters = best.parameters
    if request.ranges is not None:
        parameters = replace(parameters, ranges=request.ranges)
    if not whole:
        parameters = replace(parameters, scales=scales * (1 + parameters.nugget))
    full_size = sum(trial.n_evaluations for trial in trials) if whole else 0
    scores = {} if request.kernel else {repr(trial.kernel): trial.score for trial in trials}
    return Trial(best.kernel, parameters, best.score, full_size), scores


def _with_kernel(model: Model, kernel: Kernel) -> Model:
    return replace(model, solver=make_solver(model.solver.name, kernel, model.solver.X))


def _try(model: Model, start: Parameters, budget: Budget, request: Request) -> Trial:
    free = free_parameters(model, request.inference != "fixed", request.nugget is None)
    target = Target(model, start, free)
    if not free:
        return Trial(model.solver.kernel, start, target.evaluate(np.empty(0)).value, 1)
    prior = target.prior(budget.prior(start.ranges) if "ranges" in free else None)
    first = target.evaluate(prior.pull_inside(target.start(), usage=0.9), gradient=True)
    search = Search(0.3, 30, rebound=partial(budget.rebound, recost=False))
    mode = find_mode(target, prior, first, search, lambda steps: None)
    score = mode.best.value + float(mode.prior.log_densities(mode.best.x).sum())
    return Trial(model.solver.kernel, target.unpack(mode.best.x), score, mode.n_evaluations + 1)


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


def _is_collinear(X: Floats) -> bool:
    unit = as_matrix(InputScaler().fit_transform(X))
    tamed = np.clip(unit, *np.quantile(unit, [0.01, 0.99], axis=0, method="nearest"))
    tamed = tamed[:, np.ptp(tamed, axis=0) > 0]
    if tamed.shape[1] < 2:
        return False
    variances = np.linalg.eigvalsh(np.corrcoef(tamed.T))
    return bool(variances[-1] > _COLLINEAR * variances[0])


def _patches(X: Floats) -> list[Ints]:
    """The nearest neighbours of the first few rows, which are in random order."""
    if len(X) <= WHOLE_BELOW:
        return [np.arange(len(X))]
    standard = X / robust_spread(X)
    centres = standard[: min(_N_PATCHES, -(-len(X) // _PATCH_ROWS))]
    distances = (dense.squared_norms(standard - centre, 1) for centre in centres)
    return [np.sort(np.argpartition(d, _PATCH_ROWS)[:_PATCH_ROWS]) for d in distances]


def _patch_model(
    kernel: Kernel, X: Floats, y: Floats, noise: Floats | None, patches: list[Ints]
) -> Model:
    """Independent patches as one sparse model: each is moved out of the others' range."""
    rows = np.concatenate(patches)
    moved = X[rows]
    moved[:, 0] += np.repeat(np.arange(len(patches)), len(patches[0])) * 2 * LONGEST_RANGE
    constant, known = np.ones((len(rows), 1)), None if noise is None else noise[rows]
    return Model(make_solver("builtin", kernel, moved), y[rows], constant, np.array([FLAT]), known)
