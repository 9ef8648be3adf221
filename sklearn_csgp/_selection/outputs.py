"""Which outputs can share one factorisation, and lose little by it.

A few outputs get quick fits of their own, on a sample of Vecchia's likelihood. Each such
kernel then scores all outputs at once, and the fewest kernels that serve them all define
the groups. In the paper's model the outputs share their ranges, so only noise parts them.
"""

from dataclasses import replace

import numpy as np

from .._model.noise import Noise
from .._utils.typing import Floats, Ints
from ..kernels import Matern
from .geometry import Geometry, Sample, Survey
from .pilot import evenly, fit_ranges
from .request import Request

_MOST_ROWS, _TERMS = 5000, 400
_KERNEL = Matern(2.5)
# The log density that an output may lose at each site: 0.1 is about a tenth of its error.
# Few outputs are cheap to fit apart, so they tolerate less.
_LOSS_PER_OUTPUT, _LARGEST_LOSS = 0.04, 0.4
_PATIENCE = 3  # fits in a row that find nothing new, after which no more are made
_NUDGE = 3.0
_NOISE_RATIOS = np.geomspace(1e-10, 100, 25)


def group_outputs(X: Floats, y: Floats, noise: Noise, request: Request) -> list[Ints]:
    """The columns of y in each group, for scaled inputs in random order."""
    survey = Survey(X[:_MOST_ROWS], y[:_MOST_ROWS], noise[:_MOST_ROWS], request.nugget)
    sites, t = evenly(survey, _TERMS), y.shape[1]
    shared = fit_ranges(survey, _KERNEL, _TERMS)[0]
    shares_ranges = request.spells_out_released_model
    loss = _LARGEST_LOSS if shares_ranges else min(_LOSS_PER_OUTPUT * t, _LARGEST_LOSS)
    # A fit of its own also gains an output about half a unit for each parameter, by chance.
    tolerance = loss * len(sites) + X.shape[1] + 2
    sample = Sample(survey, sites, shared)
    if shares_ranges:
        scores = [sample.output_scores(one) for one in _noise_levels(shared, survey)]
    else:
        scores = _explore(survey, sites, sample, shared, tolerance)
    return _cover(np.max(scores, axis=0) - scores, tolerance)


def _explore(
    survey: Survey, sites: Ints, sample: Sample, shared: Geometry, tolerance: float
) -> list[Floats]:
    """All outputs' scores under kernels near the shared one, and under the least typical's own."""
    scores = [sample.output_scores(geometry) for geometry in (shared, *_nudged(shared, survey))]
    best, idle, probed = scores[0], 0, list[int]()
    distances = np.linalg.norm(_tastes(scores) - _tastes(scores).mean(axis=0), axis=1)
    while len(probed) < len(best) and idle < _PATIENCE:
        probed.append(output := int(np.argmax(distances)))
        own = fit_ranges(survey.of(output), _KERNEL, _TERMS)[0]
        scores.append(Sample(survey, sites, own).output_scores(own))
        idle = 0 if scores[-1][output] > best[output] + tolerance else idle + 1
        best, tastes = np.maximum(best, scores[-1]), _tastes(scores)
        distances = np.linalg.norm(tastes[:, None] - tastes[probed], axis=2).min(axis=1)
        distances[probed] = -1
    return scores


def _noise_levels(geometry: Geometry, survey: Survey) -> list[Geometry]:
    """With the noise at each of many multiples of the process variance."""
    if survey.known is None:
        return [geometry, *(replace(geometry, nugget=ratio) for ratio in _NOISE_RATIOS)]
    known = float(survey.known.mean()) or 1.0
    return [geometry, *(replace(geometry, variance=known / ratio) for ratio in _NOISE_RATIOS)]


def _nudged(geometry: Geometry, survey: Survey) -> list[Geometry]:
    """With each range, all ranges, and the nugget, a step up and a step down."""
    d, out = len(geometry.ranges), []
    for step in (_NUDGE, 1 / _NUDGE):
        stretches = [*np.where(np.eye(d), step, 1), step]
        out += [replace(geometry, ranges=geometry.ranges * stretch) for stretch in stretches]
        if survey.given_nugget is None:
            out.append(replace(geometry, nugget=geometry.nugget * step**4))
    return out


def _tastes(scores: list[Floats]) -> Floats:
    """A row for each output: how it likes each kernel, with large differences compressed."""
    return np.arcsinh(np.transpose(scores) - scores[0][:, None])


def _cover(losses: Floats, tolerance: float) -> list[Ints]:
    """Greedily pick kernels (rows) until each output has one within the tolerance."""
    serves, picks = losses <= tolerance, list[int]()
    while (waiting := ~serves[picks].any(axis=0)).any():
        picks.append(int(np.argmax(serves[:, waiting].sum(axis=1))))
    labels = np.argmin(losses[picks], axis=0)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
