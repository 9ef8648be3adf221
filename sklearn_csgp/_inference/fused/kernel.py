"""The fused likelihood's maps and kernel, and the gradient in their parameters.

These functions are traced: see `_runtime.tracing`.
"""

from typing import Any

from ..._numerics.matern import sum_series
from ..._runtime.lanes import LANES
from ..._runtime.tracing import Sum, call, choose, elementary, fortran, span, when, wide

exp, tanh, fabs = map(elementary, ("exp", "tanh", "llvm.fabs.f64"))
_TINY = 1e-300


def place(lapack: Any, geometry: Any, work: Any, count: Any) -> None:
    """Compute the first `count` points' coordinates, and their derivatives `Work.speeds`."""
    theta, mapped, inverse_ranges, along = work.theta, work.mapped, work.inverse_ranges, work.along
    d, speeds, pairs = mapped.length, work.speeds, geometry.pairs
    for k in span(d):
        inverse_ranges[k] = exp(-theta[k]) / geometry.spans[k]
    for w in span(geometry.warped.length):
        _warp(lapack, geometry, work, w, count)

    first = speeds.length - pairs.length
    for k in span(d):
        _combine(along[k], 0.0, inverse_ranges[k], mapped[k], count)
    for p in span(pairs.length):
        given, k = pairs[p, 0], pairs[p, 1]
        rate = geometry.ratios[p] * inverse_ranges[k]
        _combine(speeds[first + p], 0.0, rate, mapped[given], count)
        _combine(along[k], 1.0, theta[first + p], speeds[first + p], count)
    for k in span(d):
        _combine(speeds[k], 0.0, -1.0, along[k], count)
    for k in span(along.length - d):
        _combine(along[d + k], 0.0, 1.0, along[k], count)
    for p in span(choose(along.length > d, pairs.length, 0)):
        given, k = pairs[p, 0], pairs[p, 1]
        rate = theta[first + p] * geometry.ratios[p] * inverse_ranges[k] / inverse_ranges[given]
        _combine(along[d + given], 1.0, rate, along[k], count)


def _combine(out: Any, keep: float, factor: Any, given: Any, count: Any) -> None:
    """out = keep out + factor given, where `keep` is 0 or 1."""
    for i in span(count):
        out[i] = out[i] + factor * given[i] if keep else factor * given[i]


def _warp(lapack: Any, geometry: Any, work: Any, w: Any, count: Any) -> None:
    """Compute the w-th warped input and its derivatives, by the formulas of `Warp`."""
    shapes, steepest = geometry.shapes, geometry.steepest
    knots, widths = work.knots, geometry.widths[w]
    (d, width), (c, size), k = work.mapped.shape, shapes.shape, geometry.warped[w]
    first, slopes, rates, total = d + w * c, knots[c], work.lines[0], Sum()
    for j in span(size):
        log_slope = Sum()
        for f in span(c):
            log_slope += work.theta[first + f] * shapes[f, j]
        steepness = tanh(log_slope / steepest)
        slopes[j], rates[j] = exp(steepest * steepness), 1 - steepness * steepness
        total += widths[j] * slopes[j]
    for f in span(c):
        mean = Sum()
        for j in span(size):
            mean += widths[j] * slopes[j] * rates[j] * shapes[f, j]
        for j in span(size):
            knots[f, j] = slopes[j] * (rates[j] * shapes[f, j] - mean / total)
    of_input = knots[c:], 1.0, work.mapped[k]
    of_speeds = knots[:c], work.inverse_ranges[k], work.speeds[first]
    for rows, factor, out in (of_input, of_speeds):
        product = factor / total, geometry.integrals[w], size, rows, size
        fortran(lapack.dgemm, "TN", count, rows.length, size, *product, 0.0, out, width)


def correlate(geometry: Any, work: Any, count: Any) -> None:
    """Write each point's correlations with the runs before it into `Work.root`."""
    n, values, rates, along = work.kept.length, work.lines[0], work.lines[1], work.along
    for k in span(choose(geometry.is_anova, work.mapped.length, 0)):
        logit = work.theta[work.speeds.length + k]
        work.shares[k, 0], work.shares[k, 1] = 1 / (1 + exp(-logit)), 1 / (1 + exp(logit))
    for i in span(count):
        size, row = choose(i < n, i, n), work.root[i]
        kept = work.kept[choose(i < n, i, 0)]  # monitor points write to row 0, which is unused
        with when(geometry.is_anova):
            for j in span(size):
                row[j] = 1.0
            for k in span(work.mapped.length):
                weight, rest = work.shares[k, 0], work.shares[k, 1]
                _along_input(geometry, along[k, i], along[k], values, rates[:0], size)
                for j in wide(size):
                    row[j] *= rest + weight * values[j]
            for j in wide(size):
                kept[j] = row[j]
        with when(~geometry.is_anova):
            padded = _padded(values, size)
            for j in span(padded.length):
                values[j] = 0.0
            for k in span(work.mapped.length):
                x, others = along[k, i], along[k]
                for j in wide(padded.length):
                    values[j] += (x - others[j]) * (x - others[j])
            call(sum_series, geometry.series, padded, rates, True)
            for j in wide(size):
                row[j], kept[j] = values[j], rates[j]


def _padded(line: Any, size: Any) -> Any:
    return line[: (size + LANES - 1) // LANES * LANES]


def _along_input(geometry: Any, x: Any, others: Any, values: Any, rates: Any, size: Any) -> None:
    """Write the inner kernel of `Anova`, between x and the `others` in one input, into `values`.

    Unless `rates` is empty, it gets the kernel's slopes divided by the distances.
    """
    padded = _padded(values, size)
    for j in wide(padded.length):
        values[j] = fabs(x - others[j])
    call(sum_series, geometry.series, padded, rates, False)


def sweep(geometry: Any, data: Any, work: Any, n_shown: Any) -> None:
    """Add the slopes in the covariance's parameters to the gradient, and find their `images`.

    If a is the slope of a correlation as its first point moves along a parameter's direction, then
    its slope in that parameter is a times the difference of the two points' speeds.
    """
    values, rates, slopes = (work.lines[k] for k in range(3))
    n, sources, starts = work.kept.length, data.sources, geometry.starts
    for u in span(starts.length - 1):
        movers = geometry.movers[starts[u] : starts[u + 1]]
        others, pulls = work.along[u], work.pulls[u]
        logit = choose(geometry.is_anova, work.speeds.length + u, 0)
        has_logit, in_logit = geometry.is_anova & (sources[logit] >= 0), Sum()
        for i in span(n):
            x, kept, outer = others[i], work.kept[i], work.outer[i]
            with when(geometry.is_anova):
                weight, rest = work.shares[u, 0], work.shares[u, 1]
                _along_input(geometry, x, others, values, rates, i)
                for j in wide(i):
                    share = weight * kept[j] / (rest + weight * values[j] + _TINY)
                    rates[j] *= share
                    values[j] = share * rest * (values[j] - 1)
                    in_logit += values[j] * outer[j]
            total, factors = Sum(), choose(geometry.is_anova, rates, kept)
            for j in wide(i):
                slopes[j] = slope = factors[j] * (x - others[j])
                total += (pull := slope * outer[j])
                pulls[j] -= pull
            pulls[i] = total

            for s in span(n_shown):
                w, images = work.weights[work.precision.length + data.shown[s]], work.images[s]
                for m in span(movers.length):
                    _add_image(images[sources[movers[m]]], slopes, w, i, work.speeds[movers[m]])
                with when(has_logit):
                    _add_image(images[sources[logit]], values, w, i)

        with when(has_logit):
            work.gradient[sources[logit]] += data.power * in_logit
        for m in span(movers.length):
            total, speeds = Sum(), work.speeds[movers[m]]
            for i in wide(n):
                total += speeds[i] * pulls[i]
            work.gradient[sources[movers[m]]] += data.power * total


def _add_image(image: Any, slopes: Any, w: Any, i: Any, speeds: Any = None) -> None:
    """Add to `image`, which is D w, the terms from row i and column i of the symmetric D."""
    total, own, speed = Sum(), w[i], None if speeds is None else speeds[i]
    for j in wide(i):
        slope = slopes[j] if speeds is None else slopes[j] * (speed - speeds[j])
        total += slope * w[j]
        image[j] += slope * own
    image[i] += total
