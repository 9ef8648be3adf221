"""Which outputs can share one factorisation, and lose little by it.

A few outputs get quick fits of their own. Each such kernel then scores all outputs at once, and the
fewest kernels that serve them all define the output groups.
"""

from dataclasses import replace

import numpy as np

from ..._data.observations import Observations
from ..._data.sites import Sites
from ..._inference.quick import QuickFit
from ..._model.likelihood import Conditional, Model, Parameters
from ..._numerics.statistics import TINY
from ..._typing import Floats, Ints
from ...kernels import Matern
from ..settings import Settings

_MOST_ROWS = 5000
# The log density that an output may lose at each site: 0.1 is about a tenth of its error.
# Few outputs are cheap to fit apart, so they tolerate less.
_LOSS_PER_OUTPUT, _LARGEST_LOSS = 0.04, 0.4
_PATIENCE = 3  # fits in a row that find nothing new, after which no more are made
_NUDGE = 3.0  # the factor by which `_nudged` moves a range
_NOISE_RATIOS = np.geomspace(1e-10, 100, 25)


def group_by_kernel(runs: Observations, settings: Settings) -> list[Ints]:
    """The columns of y in each output group, for runs at scaled inputs in random order."""
    shared = _quick_fit(runs, settings)
    model = shared.model(shared.parameters)
    largest = settings.effort.largest_loss or _LARGEST_LOSS
    tolerance = _tolerance(model, min(_LOSS_PER_OUTPUT * runs.y.shape[1], largest))
    scores = [_output_scores(model, one) for one in _nudged(shared.parameters, settings)]
    _explore(shared, scores, settings, tolerance)
    return _cover(scores, tolerance)


def group_by_noise(runs: Observations, settings: Settings) -> list[Ints]:
    """The columns of y in each output group, if outputs may differ only in their noise."""
    if settings.nugget is not None and runs.known_noise is None:
        return [np.arange(runs.y.shape[1])]
    shared = _quick_fit(runs, settings)
    model, variants = shared.model(shared.parameters), _noise_ratios(shared.parameters, runs)
    scores = [_output_scores(model, one) for one in (shared.parameters, *variants)]
    return _cover(scores, _tolerance(model, _LARGEST_LOSS))


def _quick_fit(runs: Observations, settings: Settings) -> QuickFit:
    runs = runs[:_MOST_ROWS].by_site(Sites.of(runs.X[:_MOST_ROWS]))
    start = QuickFit.start(runs, Matern(), settings.embedding, settings.nugget)
    return start.optimised(restarts=True)


def _tolerance(model: Model, loss: float) -> float:
    """The log likelihood that an output may lose by sharing a kernel, given the `loss` per site.

    The rest allows for chance, by which a fit of its own gains about a half for each parameter.
    """
    return loss * len(model.y[model.solver.counted]) + model.runs.X.shape[1] + 2


def _output_scores(model: Model, parameters: Parameters) -> Floats:
    try:
        return Conditional(model, parameters).log_likelihoods
    except np.linalg.LinAlgError:
        return np.full(model.y.shape[1], -1 / TINY)


def _explore(shared: QuickFit, scores: list[Floats], settings: Settings, tolerance: float) -> None:
    """Fit the least typical outputs alone, and append all outputs' scores under each such fit."""
    best, idle, probed = scores[0], 0, list[int]()
    distances = np.linalg.norm(_profiles(scores) - _profiles(scores).mean(axis=0), axis=1)
    while len(probed) < len(best) and idle < _PATIENCE:
        probed.append(output := int(np.argmax(distances)))
        own = _quick_fit(shared.runs.of_outputs(np.array([output])), settings)
        scores.append(_output_scores(shared.model(own.parameters), own.parameters))
        idle = 0 if scores[-1][output] > best[output] + tolerance else idle + 1
        best, profiles = np.maximum(best, scores[-1]), _profiles(scores)
        distances = np.linalg.norm(profiles[:, None] - profiles[probed], axis=2).min(axis=1)
        distances[probed] = -1


def _noise_ratios(shared: Parameters, runs: Observations) -> list[Parameters]:
    """Copies of the parameters, with the noise at many multiples of the process variance."""
    if runs.known_noise is None:
        return [replace(shared, nugget=ratio) for ratio in _NOISE_RATIOS]
    known = float(runs.known_noise.mean()) or 1.0
    return [replace(shared, variance=known / ratio) for ratio in _NOISE_RATIOS]


def _nudged(shared: Parameters, settings: Settings) -> list[Parameters]:
    """The parameters, and copies with one range, all ranges, or the nugget, moved up or down."""
    d, out = len(shared.ranges), [shared]
    for step in (_NUDGE, 1 / _NUDGE):
        stretches = [*np.where(np.eye(d), step, 1), step]
        out += [shared.with_covariance(ranges=shared.ranges * stretch) for stretch in stretches]
        if settings.nugget is None:
            out.append(replace(shared, nugget=shared.nugget * step**4))
    return out


def _profiles(scores: list[Floats]) -> Floats:
    """A row for each output: its gain under each kernel, with large differences compressed."""
    return np.arcsinh(np.transpose(scores) - scores[0][:, None])


def _cover(scores: list[Floats], tolerance: float) -> list[Ints]:
    """Return the output groups of a greedy set cover by the kernels, which are the rows.

    A kernel covers the outputs whose score under it is within the tolerance of their best.
    """
    losses = np.max(scores, axis=0) - scores
    serves, picks = losses <= tolerance, list[int]()
    while (waiting := ~serves[picks].any(axis=0)).any():
        picks.append(int(np.argmax(serves[:, waiting].sum(axis=1))))
    labels = np.argmin(losses[picks], axis=0)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
