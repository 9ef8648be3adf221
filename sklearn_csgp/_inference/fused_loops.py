"""The likelihood of a small exact model, from the maps to the prior, in one compiled call.

Its formulas are those of `_model.likelihood` and `_model.score`, against which it is tested. On a
few dozen runs those spend nearly all their time in Python.

Vectors are rows here, and a matrix is its lower triangle, with zeros above. Fortran sees vectors as
columns, and upper triangles. The caller allocates every array, and the loops are plain ones, since
a newcomer's first fit waits for them to compile.
"""

from math import exp, log, log1p, sqrt, tanh
from typing import NamedTuple

from .._numerics.matern import PLAIN, SQUARED, sum_series
from .._runtime.compilation import compiled_in_place, compiled_part
from .._runtime.fortran import fortran
from .._runtime.lanes import LANES
from .._typing import Floats, Ints

VALUE, GRADIENT, CURVATURE = range(3)  # how much is wanted; each includes those before it
_UPPER, _LEFT, _RIGHT, _PLAIN, _TRANSPOSED = map(ord, "ULRNT")
_BLOCK = 48  # rows of a triangle that LAPACK inverts; products of matrices do the rest faster
_TINY = 1e-300


class Routines(NamedTuple):
    """Their addresses."""

    dgemm: int
    dsyrk: int
    dtrmm: int
    dtrsm: int
    dlacpy: int
    dlauum: int
    dpotrf: int
    dtrtri: int


class Geometry(NamedTuple):
    """The parameters that move the points come first in `Work.theta`: the log ranges, then the
    warp's, then the metric's. The logits of `Anova` follow.

    Each of those moves every point along one direction, at a speed of the point's own. The first
    directions are the axes. Under a metric, each warped input has a further one.
    """

    points: Floats  # (input, point): the runs, and then any monitored points
    series: Floats  # the kernel's, for `sum_series`
    is_anova: bool
    warped: Ints
    shapes: Floats  # (shape, knot): the terms of a warp's log slope
    widths: Floats  # (warped input, knot): the weights of the trapezoidal rule
    integrals: Floats  # (warped input, point, knot): from a spline's slopes to its values
    steepest: float
    pairs: Ints  # (parameter, 2): the input that a metric's parameter adds, and to which axis
    ratios: Floats  # what each of those parameters is multiplied by
    spans: Floats
    movers: Ints  # the free parameters that move points, in the order of their directions
    starts: Ints  # where each direction begins among those, and where the last one ends


class Data(NamedTuple):
    """The log of the nugget above `floor`, and the log scales, come last in `Work.theta`."""

    columns: Floats  # (term and then output, run)
    scale_index: Ints
    noise: Floats  # each run's, for a nugget of 1
    scatter: Floats  # of each output's replicates, for a nugget of 1
    n_repeats: float
    constant: float  # what the replicates add to the log determinant, for a nugget of 1
    dof: float
    power: float
    floor: float
    least_pivot: float
    least_squares: float
    least_precision: float  # as a share of what the runs give a term
    at_nugget: int
    sources: Ints  # the entry of x that sets each of theta, or -1
    shown: Ints  # the outputs that give the curvature


class Work(NamedTuple):
    """What a call leaves behind. With G = L L' and A = R R', it is in the names of `Fit`."""

    theta: Floats
    knots: Floats  # (shape and one more, knot)
    lines: Floats  # (3, padded row)
    mapped: Floats  # (input, point): after the warp
    scales: Floats  # (input,): what turns those into coordinates
    along: Floats  # (direction, point): the coordinates' products with each direction
    speeds: Floats  # (parameter, point)
    pulls: Floats  # (direction, run): the likelihood's slope as each run moves along it
    root: Floats  # (point, run): L, and below it L^-1 r; with a gradient, L^-1 in place of L
    kept: Floats  # (run, run): `Anova`'s values, or a radial kernel's slopes over the distances
    outer: Floats  # (run, run): the sum over the outputs of w w' / scale - P
    white: Floats  # (term and then output, run): L^-1 F R^-T, and L^-1 (y - F b) / sd
    weights: Floats  # the same times L^-T
    coef_root: Floats  # R^-1
    precision: Floats
    coef: Floats  # (output, term)
    sd: Floats  # of each output's process
    images: Floats  # (shown output, entry of x, run): D w / sd, but for the scales
    gradient: Floats
    failure: Ints


class Flight(NamedTuple):
    """A trajectory from x, along `axes` (axis, entry of x) that whiten the mass."""

    x: Floats
    momentum: Floats
    force: Floats  # the log posterior's slope along the axes
    axes: Floats
    prior: Floats  # `JointPrior.coefficients`
    limits: Floats  # (2, entry of x)
    found: Floats  # the log likelihood, and that plus the log prior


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
    x, momentum, force, axes, prior, limits, found = flight
    theta, gradient, n = work.theta, work.gradient, len(work.kept)
    for leap in range(1, n_leaps + 1):
        for a in range(len(axes)):
            momentum[a] += step / 2 * force[a]
            for j in range(len(x)):
                x[j] += step * momentum[a] * axes[a, j]
            force[a] = 0.0
        for j in range(len(axes)):
            if not limits[0, j] <= x[j] <= limits[1, j]:
                return -leap
        for j in range(len(theta)):
            if data.sources[j] >= 0:
                theta[j] = x[data.sources[j]]
        goal, count = (wanted, n_points) if leap == n_leaps else (GRADIENT, n)
        _place(lapack, geometry, work, count)
        _correlate(geometry, work, count)
        found[0] = found[1] = _condition(lapack, data, work, count)
        if work.failure[0]:
            return -leap
        if goal != VALUE:
            _project(lapack, data, work)
            _sweep(geometry, data, work, len(data.shown) if goal == CURVATURE else 0)

        for j in range(len(axes)):
            odds, wall = exp(x[j] - prior[2, j]), prior[4, j] * exp(-x[j])
            slope = prior[0, j] - prior[3, j] * x[j]
            found[1] += (prior[0, j] + slope) / 2 * x[j] - prior[1, j] * log1p(odds) - wall
            slope += gradient[j] - prior[1, j] * odds / (1 + odds) + wall
            for a in range(len(axes)):
                force[a] += slope * axes[a, j]
        height = found[1]
        for a in range(len(axes)):
            momentum[a] += step / 2 * force[a]
            height -= momentum[a] * momentum[a] / 2
        if not height > lowest:
            return -leap
    return n_leaps


@compiled_part
def _place(lapack: Routines, geometry: Geometry, work: Work, count: int) -> None:
    """The points' coordinates, and their speeds in each parameter."""
    theta, knots, mapped, scales = work.theta, work.knots, work.mapped, work.scales
    along, speeds, shapes, steepest = work.along, work.speeds, geometry.shapes, geometry.steepest
    (d, width), (c, size) = mapped.shape, shapes.shape
    for k in range(d):
        scales[k] = exp(-theta[k]) / geometry.spans[k]

    first, slopes, rates = d, knots[c], work.lines[0]
    for w in range(len(geometry.warped)):
        k, widths, total = geometry.warped[w], geometry.widths[w], 0.0
        for j in range(size):
            level = 0.0
            for f in range(c):
                level += theta[first + f] * shapes[f, j]
            level = tanh(level / steepest)
            slopes[j], rates[j] = exp(steepest * level), 1 - level * level
            total += widths[j] * slopes[j]
        for f in range(c):
            mean = 0.0
            for j in range(size):
                mean += widths[j] * slopes[j] * rates[j] * shapes[f, j]
            for j in range(size):
                knots[f, j] = slopes[j] * (rates[j] * shapes[f, j] - mean / total)
        for rows, factor, out in (
            (knots[c:], 1.0, mapped[k]),
            (knots[:c], scales[k], speeds[first]),
        ):
            sizes = (_TRANSPOSED, _PLAIN, count, len(rows), size, factor / total)
            fortran(
                lapack.dgemm, sizes + (geometry.integrals[w], size, rows, size, 0.0, out, width)
            )
        first += c

    for k in range(d):
        for i in range(count):
            along[k, i] = scales[k] * mapped[k, i]
    for p in range(len(geometry.pairs)):
        given, k = geometry.pairs[p, 0], geometry.pairs[p, 1]
        rate, value = geometry.ratios[p] * scales[k], theta[first + p]
        for i in range(count):
            speeds[first + p, i] = rate * mapped[given, i]
            along[k, i] += value * rate * mapped[given, i]
    for k in range(d):
        for i in range(count):
            speeds[k, i] = -along[k, i]
    for k in range(len(along) - d):
        for i in range(count):
            along[d + k, i] = along[k, i]
    for p in range(len(geometry.pairs) if len(along) > d else 0):
        given, k = geometry.pairs[p, 0], geometry.pairs[p, 1]
        rate = theta[first + p] * geometry.ratios[p] * scales[k] / scales[given]
        for i in range(count):
            along[d + given, i] += rate * along[k, i]


@compiled_part
def _correlate(geometry: Geometry, work: Work, count: int) -> None:
    """The correlations of each point with the runs before it, into `root`."""
    n, d, values, rates = len(work.kept), len(work.mapped), work.lines[0], work.lines[1]
    logits = work.theta[len(work.speeds) :]
    for i in range(count):
        size, row = i if i < n else n, work.root[i]
        padded = values[: (size + LANES - 1) // LANES * LANES]
        for j in range(len(padded)):
            values[j] = 0.0
        if geometry.is_anova:
            for j in range(size):
                row[j] = 1.0
        for k in range(d):
            others, x = work.along[k], work.along[k, i]
            if geometry.is_anova:
                for j in range(size):
                    values[j] = abs(x - others[j])
                sum_series(geometry.series, padded, rates[:0], PLAIN)
                weight, rest = 1 / (1 + exp(-logits[k])), 1 / (1 + exp(logits[k]))
                for j in range(size):
                    row[j] *= rest + weight * values[j]
            else:
                for j in range(size):
                    values[j] += (x - others[j]) * (x - others[j])
        if not geometry.is_anova:
            sum_series(geometry.series, padded, rates, SQUARED)
            for j in range(size):
                row[j] = values[j]
        source = row if geometry.is_anova else rates
        for j in range(i if i < n else 0):
            work.kept[i, j] = source[j]


@compiled_part
def _condition(lapack: Routines, data: Data, work: Work, count: int) -> float:
    """Factorise G and A, and return the log likelihood."""
    root, white, of_terms, coef, failure = (
        work.root,
        work.white,
        work.coef_root,
        work.coef,
        work.failure,
    )
    (t, q), n, precision = coef.shape, len(work.kept), work.precision
    nugget, residuals = data.floor + exp(work.theta[data.at_nugget]), white[q:]
    log_determinant = data.constant + data.n_repeats * log(nugget)
    for i in range(n):
        root[i, i] = 1 + nugget * data.noise[i]
    fortran(lapack.dpotrf, (_UPPER, n, root, n, failure))
    for i in range(n):
        log_determinant += 2 * log(root[i, i])
        if not root[i, i] * root[i, i] > data.least_pivot:
            failure[0] = 1
    if failure[0]:
        return 0.0
    fortran(lapack.dlacpy, (_PLAIN, n, q + t, data.columns, n, white, n))
    for rows in (white, root[n:count]):
        fortran(
            lapack.dtrsm, (_LEFT, _UPPER, _TRANSPOSED, _PLAIN, n, len(rows), 1.0, root, n, rows, n)
        )

    fortran(lapack.dsyrk, (_UPPER, _TRANSPOSED, q, n, 1.0, white, n, 0.0, of_terms, q))
    for j in range(q):
        if data.scale_index[j] >= 0:
            precision[j] = exp(-work.theta[data.at_nugget + 1 + data.scale_index[j]])
            precision[j] += data.least_precision * of_terms[j, j]
            of_terms[j, j] += precision[j]
            log_determinant -= log(precision[j])
    fortran(lapack.dpotrf, (_UPPER, q, of_terms, q, failure))
    if failure[0]:
        return 0.0
    for j in range(q):
        log_determinant += 2 * log(of_terms[j, j])
    fortran(lapack.dtrsm, (_RIGHT, _UPPER, _PLAIN, _PLAIN, n, q, 1.0, of_terms, q, white, n))
    fortran(lapack.dgemm, (_TRANSPOSED, _PLAIN, q, t, n, 1.0, white, n, residuals, n, 0.0, coef, q))
    fortran(lapack.dgemm, (_PLAIN, _PLAIN, n, t, q, -1.0, white, n, coef, q, 1.0, residuals, n))
    fortran(lapack.dtrsm, (_LEFT, _UPPER, _PLAIN, _PLAIN, q, t, 1.0, of_terms, q, coef, q))
    fortran(lapack.dtrtri, (_UPPER, _PLAIN, q, of_terms, q, failure))

    total = t * log_determinant
    for s in range(t):
        squares = data.scatter[s] / nugget
        for i in range(n):
            squares += residuals[s, i] * residuals[s, i]
        for j in range(q):
            squares += precision[j] * coef[s, j] * coef[s, j]
        squares = squares if squares > data.least_squares else data.least_squares
        total += data.dof * log(squares)
        work.sd[s] = sd = sqrt(squares / data.dof)
        for i in range(n):
            residuals[s, i] /= sd
    fortran(lapack.dlacpy, (_PLAIN, n, q + t, white, n, work.weights, n))
    fortran(lapack.dtrsm, (_LEFT, _UPPER, _PLAIN, _PLAIN, n, q + t, 1.0, root, n, work.weights, n))
    return -data.power * total / 2


@compiled_part
def _project(lapack: Routines, data: Data, work: Work) -> None:
    """Find `outer`, and begin the gradient with the slopes in the nugget and the scales."""
    root, outer, coef, sd, gradient = work.root, work.outer, work.coef, work.sd, work.gradient
    (t, q), n, flat = coef.shape, len(outer), (_UPPER, _PLAIN, _PLAIN)
    for first in range(0, n, _BLOCK):
        size = n - first if n - first < _BLOCK else _BLOCK
        band, corner = root[first], root[first][first:]
        fortran(lapack.dtrtri, (_UPPER, _PLAIN, size, corner, n, work.failure))
        fortran(lapack.dtrmm, (_LEFT,) + flat + (first, size, -1.0, root, n, band, n))
        fortran(lapack.dtrmm, (_RIGHT,) + flat + (first, size, 1.0, corner, n, band, n))
    fortran(lapack.dlacpy, (_UPPER, n, n, root, n, outer, n))
    fortran(lapack.dlauum, (_UPPER, n, outer, n, work.failure))
    fortran(lapack.dsyrk, (_UPPER, _PLAIN, n, q, 1.0 * t, work.weights, n, -1.0 * t, outer, n))
    fortran(lapack.dsyrk, (_UPPER, _PLAIN, n, t, 1.0, work.weights[q], n, 1.0, outer, n))

    for j in range(len(gradient)):
        gradient[j] = 0.0
    if data.sources[data.at_nugget] >= 0:
        excess = exp(work.theta[data.at_nugget])
        nugget = data.floor + excess
        slope = -t * data.n_repeats / nugget
        for i in range(n):
            slope += outer[i, i] * data.noise[i]
        for s in range(t):
            slope += data.scatter[s] / (nugget * sd[s] * nugget * sd[s])
        gradient[data.sources[data.at_nugget]] = data.power * excess * slope / 2
    for j in range(q):
        own = data.at_nugget + 1 + data.scale_index[j]
        if data.scale_index[j] >= 0 and data.sources[own] >= 0:
            slope = -t / work.precision[j]
            for i in range(j, q):
                slope += t * work.coef_root[i, j] * work.coef_root[i, j]
            for s in range(t):
                slope += coef[s, j] * coef[s, j] / (sd[s] * sd[s])
            gradient[data.sources[own]] += data.power * exp(-work.theta[own]) * slope / 2


@compiled_part
def _sweep(geometry: Geometry, data: Data, work: Work, n_shown: int) -> None:
    """Add the slopes in the covariance's parameters to the gradient, and find their `images`.

    If a is the slope of a correlation as its first point moves along a parameter's direction, then
    its slope in that parameter is a times the difference of the two points' speeds.
    """
    values, rates, slopes = work.lines[0], work.lines[1], work.lines[2]
    n, q, first_logit = len(work.kept), len(work.precision), len(work.speeds)
    for u in range(len(geometry.starts) - 1):
        movers = geometry.movers[geometry.starts[u] : geometry.starts[u + 1]]
        others, pulls = work.along[u], work.pulls[u]
        of_logit = data.sources[first_logit + u] if geometry.is_anova else -1
        logit = work.theta[first_logit + u] if geometry.is_anova else 0.0
        weight, rest, in_logit = 1 / (1 + exp(-logit)), 1 / (1 + exp(logit)), 0.0
        for i in range(n):
            x, kept, outer = others[i], work.kept[i], work.outer[i]
            if geometry.is_anova:
                padded = values[: (i + LANES - 1) // LANES * LANES]
                for j in range(len(padded)):
                    values[j] = abs(x - others[j])
                sum_series(geometry.series, padded, rates, PLAIN)
                for j in range(i):
                    share = weight * kept[j] / (rest + weight * values[j] + _TINY)
                    rates[j] *= share
                    values[j] = share * rest * (values[j] - 1)
                    in_logit += values[j] * outer[j]
                kept = rates
            total = 0.0
            for j in range(i):
                slopes[j] = slope = kept[j] * (x - others[j])
                total += slope * outer[j]
                pulls[j] -= slope * outer[j]
            pulls[i] = total

            for s in range(n_shown):
                w = work.weights[q + data.shown[s]]
                for m in range(len(movers)):
                    speeds, image = work.speeds[movers[m]], work.images[s, data.sources[movers[m]]]
                    total, speed, own = 0.0, speeds[i], w[i]
                    for j in range(i):
                        slope = slopes[j] * (speed - speeds[j])
                        total += slope * w[j]
                        image[j] += slope * own
                    image[i] += total
                if of_logit >= 0:
                    total, image, own = 0.0, work.images[s, of_logit], w[i]
                    for j in range(i):
                        total += values[j] * w[j]
                        image[j] += values[j] * own
                    image[i] += total

        if of_logit >= 0:
            work.gradient[of_logit] += data.power * in_logit
        for m in range(len(movers)):
            total, speeds = 0.0, work.speeds[movers[m]]
            for i in range(n):
                total += speeds[i] * pulls[i]
            work.gradient[data.sources[movers[m]]] += data.power * total
