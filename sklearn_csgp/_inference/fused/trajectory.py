"""The compiled call: leapfrog steps, each with a likelihood, a prior and their gradients."""

from typing import Any

from ..._runtime.compilation import compiled_in_place
from ..._runtime.tracing import Sum, choose, elementary, leave, span, traced, when, wide
from .algebra import condition, project
from .kernel import correlate, place, sweep
from .records import CURVATURE, GRADIENT, Data, Flight, Geometry, Routines, Work

exp, log1p = map(elementary, ("exp", "log1p"))


@compiled_in_place
def fly(
    lapack: Routines,
    geometry: Geometry,
    data: Data,
    work: Work,
    flight: Flight,
    step: float,
    n_leaps: int,
    lowest: float,
    wanted: int,
    n_points: int,
) -> int:
    """Take leapfrog steps, and return how many, or minus that if one fails.

    It fails outside the limits, or if the log density of position and momentum falls to `lowest`.
    The last step finds what is `wanted`, at the first `n_points`. A single evaluation is one step
    with no axes.
    """
    return _fly((lapack, geometry, data, work, flight, step, n_leaps, lowest, wanted, n_points))


@traced
def _fly(lapack: Any, geometry: Any, data: Any, work: Any, flight: Any, *numbers: Any) -> Any:
    step, n_leaps, lowest, wanted, n_points = numbers
    for leap in span(1, n_leaps + 1):
        _kick(flight, step)
        with when(~_drift(flight, step)):
            leave(-leap)
        for j in span(work.theta.length):
            with when(data.sources[j] >= 0):
                work.theta[j] = flight.x[data.sources[j]]

        goal = choose(leap < n_leaps, GRADIENT, wanted)
        count = choose(leap < n_leaps, work.kept.length, n_points)
        place(lapack, geometry, work, count)
        correlate(geometry, work, count)
        flight.found[0] = value = condition(lapack, data, work, count, failed=-leap)
        with when(goal >= GRADIENT):
            project(lapack, data, work)
            sweep(geometry, data, work, choose(goal >= CURVATURE, data.shown.length, 0))

        flight.found[1] = height = value + _add_prior(flight, work.gradient)
        with when(~(height - _kick(flight, step) > lowest)):
            leave(-leap)
    return n_leaps


def _kick(flight: Any, step: Any) -> Any:
    """Half a step of the momentum. Return the kinetic energy."""
    energy = Sum()
    for a in span(flight.axes.length):
        flight.momentum[a] = momentum = flight.momentum[a] + step / 2 * flight.force[a]
        energy += momentum * momentum / 2
    return energy


def _drift(flight: Any, step: Any) -> Any:
    """A step of the position. Return whether it is still within the limits."""
    x, limits, usage = flight.x, flight.limits, Sum()
    for a in span(flight.axes.length):
        length = step * flight.momentum[a]
        for j in wide(x.length):
            x[j] += length * flight.axes[a, j]
    for j in span(flight.axes.length):
        is_inside = (limits[0, j] <= x[j]) & (x[j] <= limits[1, j])
        usage += choose(is_inside, limits[2, j] * exp(x[j]), float("inf"))
    return usage <= 1


def _add_prior(flight: Any, gradient: Any) -> Any:
    """Find the force, and return the log prior density: see `ScalarPrior`."""
    density, slopes = Sum(), flight.slopes
    for j in span(flight.axes.length):
        x, (slope, tail, knee, precision, wall) = (
            flight.x[j],
            (flight.prior[k, j] for k in range(5)),
        )
        odds, wall = exp(x - knee), wall * exp(-x)
        density += (slope - precision / 2 * x) * x - tail * log1p(odds) - wall
        slopes[j] = gradient[j] + slope - precision * x - tail * odds / (1 + odds) + wall
    for a in span(flight.axes.length):
        force = Sum()
        for j in wide(slopes.length):
            force += slopes[j] * flight.axes[a, j]
        flight.force[a] = force
    return density
