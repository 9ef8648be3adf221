"""One step of the search for the mode: the best point of a local model, within a box."""

import numpy as np
from scipy.linalg.lapack import dposv

from .._numerics.statistics import TINY
from .._typing import Floats
from .interface import DIFFERENCE, Evaluation, Prior, prior_derivatives

_MOST_FOR_NEWTON = 24  # parameters beside the bounded ones; more of them need a damped step
_MOST_ITERATIONS, _RETURNS = 40, 2  # of Newton's method: for the step, and in `_within_bound`
_SETTLED = 1e-3  # an iteration that adds less than this share to the gain is the last
_LENGTHS = np.array([2, 1, 0.5, 0.25, 0.1, 0.02])  # multiples of Newton's step, all tried at once
_TOUCHING = 1e-6  # a point this near a wall of the box, or the bound, counts as on it
_DAMPINGS = np.append(0, 4.0 ** np.arange(20))  # tried in turn, until the step is within the radius


def local_step(
    at: Evaluation, prior: Prior, origin: Floats, radius: Floats, penalties_only: bool
) -> Floats:
    """Maximise `at.extrapolate`, plus the prior, within `radius` of `origin` and the bound."""
    is_few = len(origin) - prior.n_bounded <= _MOST_FOR_NEWTON
    return (_by_newton if is_few else _damped)(at, prior, origin, radius, penalties_only)


def _by_newton(
    at: Evaluation, prior: Prior, origin: Floats, radius: Floats, penalties_only: bool
) -> Floats:
    """Newton's method, with the parameters that press against the box held there."""
    lower, upper = prior.limits()
    lower, upper = np.maximum(lower, origin - radius), np.minimum(upper, origin + radius)
    weights = prior.sum_weights
    if weights is not None and weights @ np.exp(upper) <= 1:
        weights = None  # the whole box is within the bound

    def heights(points: Floats) -> tuple[Floats, Floats]:
        values, gradients = at.extrapolate(points)
        return values + prior.log_densities(points, penalties_only).sum(axis=-1), gradients

    def walls(x: Floats) -> tuple[np.ndarray, np.ndarray]:
        return x <= lower + _TOUCHING, x >= upper - _TOUCHING

    x = origin
    first, gradient = heights(x)
    height = first
    for _ in range(_MOST_ITERATIONS):
        slope, bend = prior_derivatives(prior, x, penalties_only)
        slope += gradient
        # The last term keeps a parameter without curvature from dwarfing the others' steps.
        bend += at.fading_curvature(x) + DIFFERENCE * (np.abs(slope) + DIFFERENCE)
        shares = None if weights is None else weights * np.exp(x)
        step = _direction(at.information + np.diag(bend), slope, *walls(x), shares)
        if not step.any():
            break
        # One length just reaches the first wall, so that it is sure to be uphill.
        to_wall = np.where(step > 0, upper - x, x - lower)[step != 0] / np.abs(step[step != 0])
        lengths = np.append(_LENGTHS, min(1, to_wall.min() * (1 + DIFFERENCE)) * _LENGTHS[1:])
        points = (x + lengths[:, None] * step).clip(lower, upper)
        if weights is not None:
            points = _within_bound(points, weights, lower)
        values, gradients = heights(points)
        best = values.argmax()
        if not (gain := values[best] - height) > 0:
            break
        n_held = np.count_nonzero(walls(x))
        x, height, gradient = points[best], values[best], gradients[best]
        if gain < _SETTLED * (height - first) and np.count_nonzero(walls(x)) <= n_held:
            break
    return prior.pull_inside(x)


def _direction(
    curvature: Floats, slope: Floats, is_low: np.ndarray, is_high: np.ndarray, shares: Floats | None
) -> Floats:
    """Newton's step, holding any parameter that it would take through a wall of the box.

    `shares` are the terms of the bound's sum, which may not exceed 1. The step does not pass the
    tangent plane of that bound.
    """
    room = np.inf if shares is None else 1 - shares.sum()
    is_free = (room < _TOUCHING) | ~np.where(slope > 0, is_high, is_low)
    step = np.zeros(len(slope))
    while len(free := np.flatnonzero(is_free)):
        matrix = curvature[free[:, None], free]
        step[free] = _solve(matrix, slope[free])
        if shares is not None and shares[free].any() and (excess := shares @ step - room) > 0:
            # Lagrange's multiplier also says how much the bound's own curvature counts.
            normal = shares[free]
            multiplier = excess / (normal @ _solve(matrix, normal))
            plain, across = _solve(
                matrix + multiplier * np.diag(normal), np.array([slope[free], normal]).T
            ).T
            step[free] = plain - (normal @ plain - room) / (normal @ across) * across
        if not (is_blocked := (is_low & (step < 0)) | (is_high & (step > 0))).any():
            break
        is_free &= ~is_blocked
        step[:] = 0
    return step


def _solve(matrix: Floats, right: Floats) -> Floats:
    """Solve a positive definite system. If rounding has left it indefinite, use its diagonal."""
    _, solution, failure = dposv(matrix, right)
    return (right.T / np.abs(matrix.diagonal())).T if failure else solution


def _within_bound(points: Floats, weights: Floats, lower: Floats) -> Floats:
    """Move each point that is beyond the bound back along its normal, by Newton's method."""
    for _ in range(_RETURNS):
        shares = weights * np.exp(points)
        totals, pulls = shares.sum(axis=1), shares * (points > lower)
        if totals.max() <= 1:
            break
        lengths = np.log(np.maximum(totals, 1)) * totals / ((pulls**2).sum(axis=1) + TINY)
        points = np.maximum(points - lengths[:, None] * pulls, lower)
    totals = np.maximum(np.exp(points) @ weights, 1)
    return points - np.log(totals)[:, None] * (weights > 0)


def _damped(
    at: Evaluation, prior: Prior, origin: Floats, radius: Floats, penalties_only: bool
) -> Floats:
    """Levenberg and Marquardt's step, pulled inside the bound."""
    slope, bend = prior_derivatives(prior, origin, penalties_only)
    slope += at.gradient
    lower, upper = prior.limits()
    moves = ~np.where(slope > 0, origin >= upper - DIFFERENCE, origin <= lower + DIFFERENCE)
    matrix, step = at.information[np.ix_(moves, moves)], np.zeros(len(origin))
    # This term keeps a parameter with a gentle slope and no curvature just within the radius.
    bend += np.minimum(np.abs(slope), 1) / radius + DIFFERENCE
    for damping in _DAMPINGS:
        _, solution, failure = dposv(
            matrix + np.diag((bend + damping / radius**2)[moves]), slope[moves]
        )
        if not failure:
            step[moves] = solution
            if np.all(np.abs(step) <= radius):
                break
    return prior.pull_inside(origin + step)
