"""The gradient and curvature of the log likelihood, in the logarithms of the parameters.

With P the inverse covariance after projecting out the mean, w = P y, and D the derivative
of the covariance in one parameter, the slope is (w' D w / variance - trace(P D)) / 2. The
curvature is the average information matrix of REML, (D w)' P (D w) / (2 variance).
"""

from functools import cache

import numpy as np

from .._linalg import dense
from .._numerics.statistics import TINY
from .._typing import Floats, Ints
from .likelihood import Fit, Sums, prior_precision

_OUTPUTS_FOR_CURVATURE = 3  # the information is estimated from at most so many outputs


def score(fit: Fit, names: tuple[str, ...], curvature: bool = True) -> tuple[Floats, Floats]:
    """The gradient and the information in the named parameters, ordered as in `Target.free`.

    Without `curvature`, the information is left at zero.
    """
    t = fit.model.y.shape[1]
    shown = shown_outputs(t) if curvature else np.empty(0, int)
    found, members = fit.sums(names, shown), _members(fit, names)
    traces, forms = found.traces.copy(), found.forms.copy()
    rates = _replicate_rates(fit, names, len(traces))
    if len(rates):
        traces += (fit.replicates.counts - 1) @ rates
        forms += (fit.white_scatter**2 @ (1 / fit.scale)) @ rates
    if "variance" in names:  # it scales the whole covariance except the known noise
        traces[-1] += fit.model.dof
        forms[-1] += np.sum(fit.squares / fit.scale)
    if members.size:
        traces = np.append(traces, found.determined @ members)
        squares = fit.coef**2 @ (1 / fit.scale)
        forms = np.append(forms, fit.regression.precision * squares @ members)

    information = np.zeros((len(traces), len(traces)))
    for column, output in enumerate(shown):
        products, with_y = _products(fit, found, column, output, rates, members)
        of_y = fit.squares[output] / fit.scale[output]
        if "variance" in names:  # its image is that of the known noise, plus y
            is_variance = np.arange(len(traces)) == len(found.traces) - 1
            cross = np.outer(is_variance, with_y + of_y / 2 * is_variance)
            products += cross + cross.T
        elif fit.model.runs.known_noise is None:  # the variance is estimated too
            products -= np.outer(with_y, with_y) / of_y
        information += products
    return (forms - t * traces) / 2, information * t / (2 * max(1, len(shown)))


@cache
def shown_outputs(n_outputs: int) -> Ints:
    """The few evenly spaced outputs from which the information is estimated."""
    return np.linspace(0, n_outputs - 1, min(n_outputs, _OUTPUTS_FOR_CURVATURE)).astype(int)


def _replicate_rates(fit: Fit, names: tuple[str, ...], size: int) -> Floats:
    """The derivatives (replicated run, parameter) of the log noise, whose parameters come last."""
    rates = np.zeros((len(fit.replicate_noise), size))
    slopes = fit.parameters.noise_slopes(fit.replicates, names) if len(rates) else []
    for k, own in enumerate(slopes, start=size - len(slopes)):
        rates[:, k] = own / fit.replicate_noise
    return rates


def _members(fit: Fit, names: tuple[str, ...]) -> Floats:
    """The share (term, coefficient group) of each term's precision that is due to each group."""
    scale_index, scales = fit.model.scale_index, fit.parameters.scales
    if "scales" not in names:
        return np.empty((len(scale_index), 0))
    shares = prior_precision(scale_index, scales) / np.maximum(fit.regression.precision, TINY)
    return (scale_index[:, None] == np.arange(len(scales))) * shares[:, None]


def _products(
    fit: Fit, found: Sums, column: int, output: int, rates: Floats, members: Floats
) -> tuple[Floats, Floats]:
    """One output's v' P v and v' P y, with the replicates' scatter and the prior variances.

    The image of a prior variance is F c, for its part c of the coefficients, and F' P is the
    prior precision times A^-1 F' G^-1.
    """
    scatter = fit.white_scatter[:, output] ** 2 / fit.scale[output]
    own = found.products[column] + rates.T * scatter @ rates
    with_y = found.with_y[column] + scatter @ rates
    if not members.size:
        return own, with_y
    coef = fit.coef[:, output] / np.sqrt(fit.scale[output])
    parts = members * coef[:, None]
    pulls = fit.regression.precision[:, None] * parts
    among_scales = pulls.T @ (parts - dense.cho_solve(fit.regression.root, pulls))
    across = pulls.T @ found.fitted[column]
    products = np.block([[own, across.T], [across, (among_scales + among_scales.T) / 2]])
    return products, np.append(with_y, coef @ pulls)
