"""The gradient and curvature of the log likelihood, in the logarithms of the parameters.

With P the inverse covariance after projecting out the mean, w = P y, and D the derivative
of the covariance in one parameter, the slope is (w' D w / variance - trace(P D)) / 2. The
curvature is the average information matrix of REML, (D w)' P (D w) / (2 variance).
"""

import numpy as np

from .._linalg import dense
from .._linalg.interface import Derivatives, Slopes
from .._utils.typing import Floats, Ints
from .likelihood import Conditional, prior_precision

_OUTPUTS_FOR_CURVATURE = 3


def score(fit: Conditional, names: tuple[str, ...]) -> tuple[Floats, Floats]:
    """The gradient and information matrix for the named fields of `Parameters`."""
    model, sd = fit.model, np.sqrt(fit.scale)
    t, noise = model.y.shape[1], model.noise
    shown = np.linspace(0, t - 1, min(t, _OUTPUTS_FOR_CURVATURE)).astype(int)

    in_rows = [noise.learned(fit.parameters.nugget)] if "nugget" in names else []
    if noise.known is not None and "variance" in names:
        in_rows.append(-noise.known / fit.parameters.variance)
    diagonals = [slopes / noise.counts for slopes in in_rows]
    wanted = Slopes("ranges" in names, diagonals, fit.weights / sd, fit.residuals.white / sd, shown)
    found = fit.factor.derivatives(fit.regression, wanted)
    rates = _add_replicates(fit, found, in_rows)
    if "variance" in names:
        # The process variance scales the whole covariance except the known noise.
        found.traces[-1] += model.dof
        found.forms[-1] += np.sum(fit.squares / fit.scale)
        found.images[-1] += (fit.white_y / sd)[:, shown]
        rates[:, -1] += 1
    if "scales" in names:
        _add_scales(fit, found, shown)
    gradient = (np.array(found.forms) - t * np.array(found.traces)) / 2
    return gradient, _information(fit, found.images, rates, shown) * t / (2 * len(shown))


def _add_replicates(fit: Conditional, found: Derivatives, in_rows: list[Floats]) -> Floats:
    """Add their scatter's part to the last derivatives, which change the noise by `in_rows`.

    Return the slope of the log noise (replicated run, parameter).
    """
    noise, n_found = fit.model.noise, len(found.traces)
    rates = np.zeros((len(noise.replicated), n_found))
    for k, slopes in enumerate(in_rows, start=n_found - len(in_rows)):
        rates[:, k] = slopes[noise.replicated] / fit.replicate_noise
        found.traces[k] += float(rates[:, k] @ (noise.counts[noise.replicated] - 1))
        found.forms[k] += float(rates[:, k] @ fit.white_scatter**2 @ (1 / fit.scale))
    return rates


def _add_scales(fit: Conditional, found: Derivatives, shown: Ints) -> None:
    """Append the derivatives in the prior variance of each group of terms."""
    groups, scales, precision = fit.model.groups, fit.parameters.scales, fit.regression.precision
    coef = fit.coef / np.sqrt(fit.scale)
    # Each term counts by the share of its precision that is its group's, not the floor's.
    shares = prior_precision(groups, scales) / np.maximum(precision, 1e-300)
    members = (groups[:, None] == np.arange(len(scales))) * shares[:, None]
    found.traces.extend(found.determined @ members)
    found.forms.extend(dense.squared_norms(np.sqrt(precision)[:, None] * coef, 1) @ members)
    parts = (members[:, :, None] * coef[:, None, shown]).reshape(len(coef), -1)
    found.images.extend(np.hsplit(dense.matmul(fit.regression.terms.white, parts), len(scales)))


def _information(fit: Conditional, images: list[Floats], rates: Floats, shown: Ints) -> Floats:
    """The sum of (D w)' P (D w) over the outputs shown."""
    root_precision = np.sqrt(fit.regression.precision)[:, None]
    fitted, residuals = fit.regression.fit(np.hstack(images))
    projected = np.vstack([residuals, root_precision * fitted]).reshape(-1, len(images), len(shown))
    information = np.zeros((len(images), len(images)))
    rates = np.hstack([rates, np.zeros((len(rates), len(images) - rates.shape[1]))])
    for column, output in enumerate(shown):
        scatter = fit.white_scatter[:, output]
        of_replicates = rates * scatter[:, None] / np.sqrt(fit.scale[output])
        block = np.vstack([projected[:, :, column], of_replicates])
        information += block.T @ block
        if fit.model.noise.known is None:  # the variance is estimated too
            of_prior = root_precision[:, 0] * fit.coef[:, output]
            overlap = np.concatenate([fit.residuals.white[:, output], of_prior, scatter]) @ block
            information -= np.outer(overlap, overlap) / fit.squares[output]
    return information
