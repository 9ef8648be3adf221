"""The compiled call: leapfrog steps, each with a likelihood, a prior and their gradients."""

from typing import Any

from ..._runtime.compilation import compiled_in_place
from ..._runtime.tracing import Sum, choose, elementary, leave, span, traced, when, wide
from .algebra import condition, project
from .kernel import correlate, place, sweep
from .records import CURVATURE, GRADIENT, Data, Geometry, Routines, Trajectory, Work

exp, log1p = map(elementary, ("exp", "log1p"))


@compiled_in_place
def integrate(
    lapack: Routines,
    geometry: Geometry,
    data: Data,
    work: Work,
    state: Trajectory,
    step: float,
    n_leaps: int,
    lowest: float,
    wanted: int,
    n_points: int,
) -> int:
    """Take leapfrog steps and return their number. If the k-th step fails, return -k.

    A step fails outside the limits, if a matrix cannot be factorised, or if the joint log density
    of position and momentum falls to `lowest`. The last step computes what is `wanted`, and
    includes the first `n_points` points. A single evaluation is one step with no axes.
    """
    return _fly((lapack, geometry, data, work, state, step, n_leaps, lowest, wanted, n_points))


@traced
def _fly(lapack: Any, geometry: Any, data: Any, work: Any, state: Any, *numbers: Any) -> Any:
    step, n_leaps, lowest, wanted, n_points = numbers
    for leap in span(1, n_leaps + 1):
        _kick(state, step)
        with when(~_drift(state, step)):
            leave(-leap)
        for j in span(work.theta.length):
            with when(data.sources[j] >= 0):
                work.theta[j] = state.x[data.sources[j]]

        goal = choose(leap < n_leaps, GRADIENT, wanted)
        count = choose(leap < n_leaps, work.kept.length, n_points)
        place(lapack, geometry, work, count)
        correlate(geometry, work, count)
        state.found[0] = value = condition(lapack, data, work, count, failed=-leap)
        with when(goal >= GRADIENT):
            project(lapack, data, work)
            sweep(geometry, data, work, choose(goal >= CURVATURE, data.shown.length, 0))

        state.found[1] = height = value + _add_prior(state, work.gradient)
        with when(~(height - _kick(state, step) > lowest)):
            leave(-leap)
    return n_leaps


def _kick(state: Any, step: Any) -> Any:
    """Half a step of the momentum. Return the kinetic energy."""
    energy = Sum()
    for a in span(state.axes.length):
        state.momentum[a] = momentum = state.momentum[a] + step / 2 * state.force[a]
        energy += momentum * momentum / 2
    return energy


def _drift(state: Any, step: Any) -> Any:
    """A step of the position. Return whether it is still within the limits."""
    x, limits, usage = state.x, state.limits, Sum()
    for a in span(state.axes.length):
        length = step * state.momentum[a]
        for j in wide(x.length):
            x[j] += length * state.axes[a, j]
    for j in span(state.axes.length):
        is_inside = (limits[0, j] <= x[j]) & (x[j] <= limits[1, j])
        usage += choose(is_inside, limits[2, j] * exp(x[j]), float("inf"))
    return usage <= 1


def _add_prior(state: Any, gradient: Any) -> Any:
    """Set the force from the likelihood's gradient and the prior's. Return the log prior density.

    The formula is that of `ScalarPrior`.
    """
    density, slopes = Sum(), state.slopes
    for j in span(state.axes.length):
        x = state.x[j]
        slope, tail, knee, precision, wall = (state.prior[k, j] for k in range(5))
        odds, wall = exp(x - knee), wall * exp(-x)
        density += (slope - precision / 2 * x) * x - tail * log1p(odds) - wall
        slopes[j] = gradient[j] + slope - precision * x - tail * odds / (1 + odds) + wall
    for a in span(state.axes.length):
        force = Sum()
        for j in wide(slopes.length):
            force += slopes[j] * state.axes[a, j]
        state.force[a] = force
    return density
