"""Which outputs can share one factorisation, and lose little by it.

A few outputs get quick fits of their own, on a sample of Vecchia's likelihood. Each such
kernel then scores all outputs at once, and the fewest kernels that serve them all define
the groups. In the paper's model the outputs share their ranges, so only noise parts them.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._covariance import Covariance
from .._linalg.interface import Neighbourhood
from .._linalg.sites import Sites
from .._linalg.vecchia.sample import SampledSolver, evenly_spaced
from .._model.likelihood import FLAT, Conditional, Model, Parameters
from .._model.observations import Observations
from .._utils.statistics import TINY
from .._utils.typing import Floats, Ints
from ..kernels import Matern
from .climbing import Climber
from .guesses import FIRST_NUGGET, ladders
from .neighbours import usual_counts
from .range_bound import RangeBound
from .request import Request

_MOST_ROWS, _TERMS = 5000, 400
_KERNEL = Matern(2.5)
# The log density that an output may lose at each site: 0.1 is about a tenth of its error.
# Few outputs are cheap to fit apart, so they tolerate less.
_LOSS_PER_OUTPUT, _LARGEST_LOSS = 0.04, 0.4
_PATIENCE = 3  # fits in a row that find nothing new, after which no more are made
_NUDGE = 3.0
_NOISE_RATIOS = np.geomspace(1e-10, 100, 25)


def group_outputs(runs: Observations, request: Request) -> list[Ints]:
    """The columns of y in each group, for runs at scaled inputs in random order."""
    runs = runs[:_MOST_ROWS].by_site(Sites(runs.X[:_MOST_ROWS]))
    free = replace(
        request, kernel=_KERNEL, C=None, density=None, ranges=None, solver=None, inference="map"
    )
    shared, t = _quick_fit(runs, free), runs.y.shape[1]
    shares_ranges = request.preset.is_literal
    loss = _LARGEST_LOSS if shares_ranges else min(_LOSS_PER_OUTPUT * t, _LARGEST_LOSS)
    # A fit of its own also gains an output about half a unit for each parameter, by chance.
    tolerance = loss * min(len(runs), _TERMS) + runs.X.shape[1] + 2
    variants = _noise_ratios(shared, runs) if shares_ranges else _nudged(shared, request)
    model = _sample(runs, shared)
    scores = [_output_scores(model, one) for one in (shared, *variants)]
    if not shares_ranges:
        _explore(runs, scores, free, tolerance)
    return _cover(np.max(scores, axis=0) - scores, tolerance)


def _sample(runs: Observations, parameters: Parameters) -> Model:
    near = Neighbourhood(parameters.covariance, *usual_counts(len(runs), None))
    solver = SampledSolver(runs.X, near, evenly_spaced(len(runs), _TERMS))
    return Model(solver, runs[solver.rows], np.ones((len(solver.rows), 1)), np.array([FLAT]))


def _quick_fit(runs: Observations, request: Request) -> Parameters:
    nugget = FIRST_NUGGET if request.nugget is None else request.nugget
    ranges = ladders(runs.X, compact=False)[0][0]
    start = Parameters(Covariance(_KERNEL, ranges, ties=request.ties), nugget)
    climber = Climber(
        RangeBound(runs.X, request, n_terms=0), request, tolerance=float(runs.y.shape[1])
    )
    peak = climber.climb(_sample(runs, start), start)
    fit = peak.fit
    assert isinstance(fit, Conditional)
    residuals = fit.model.runs.X[fit.model.solver.counted], fit.residuals.white
    found = climber.restart(partial(_sample, runs), peak, runs.X, residuals).parameters
    return climber.climb(_sample(runs, found), found).parameters


def _output_scores(model: Model, parameters: Parameters) -> Floats:
    try:
        return Conditional(model, parameters).log_likelihoods
    except np.linalg.LinAlgError:
        return np.full(model.y.shape[1], -1 / TINY)


def _explore(runs: Observations, scores: list[Floats], request: Request, tolerance: float) -> None:
    """Add all outputs' scores under the own kernels of the least typical ones."""
    best, idle, probed = scores[0], 0, list[int]()
    distances = np.linalg.norm(_profiles(scores) - _profiles(scores).mean(axis=0), axis=1)
    while len(probed) < len(best) and idle < _PATIENCE:
        probed.append(output := int(np.argmax(distances)))
        own = _quick_fit(runs.of_output(output), request)
        scores.append(_output_scores(_sample(runs, own), own))
        idle = 0 if scores[-1][output] > best[output] + tolerance else idle + 1
        best, profiles = np.maximum(best, scores[-1]), _profiles(scores)
        distances = np.linalg.norm(profiles[:, None] - profiles[probed], axis=2).min(axis=1)
        distances[probed] = -1


def _noise_ratios(shared: Parameters, runs: Observations) -> list[Parameters]:
    """With the noise at each of many multiples of the process variance."""
    if runs.known_noise is None:
        return [replace(shared, nugget=ratio) for ratio in _NOISE_RATIOS]
    known = float(runs.known_noise.mean()) or 1.0
    return [replace(shared, variance=known / ratio) for ratio in _NOISE_RATIOS]


def _nudged(shared: Parameters, request: Request) -> list[Parameters]:
    """With each range, all ranges, and the nugget, a step up and a step down."""
    d, out = len(shared.ranges), []
    for step in (_NUDGE, 1 / _NUDGE):
        stretches = [*np.where(np.eye(d), step, 1), step]
        out += [shared.with_covariance(ranges=shared.ranges * stretch) for stretch in stretches]
        if request.nugget is None:
            out.append(replace(shared, nugget=shared.nugget * step**4))
    return out


def _profiles(scores: list[Floats]) -> Floats:
    """A row for each output: its gain under each kernel, with large differences compressed."""
    return np.arcsinh(np.transpose(scores) - scores[0][:, None])


def _cover(losses: Floats, tolerance: float) -> list[Ints]:
    """Greedily pick kernels (rows) until each output has one within the tolerance."""
    serves, picks = losses <= tolerance, list[int]()
    while (waiting := ~serves[picks].any(axis=0)).any():
        picks.append(int(np.argmax(serves[:, waiting].sum(axis=1))))
    labels = np.argmin(losses[picks], axis=0)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
