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
    n, t = model.y.shape
    shown = np.linspace(0, t - 1, min(t, _OUTPUTS_FOR_CURVATURE)).astype(int)

    diagonals = [np.full(n, fit.parameters.nugget)] if "nugget" in names else []
    if model.noise is not None and "variance" in names:
        diagonals.append(-model.noise / fit.parameters.variance)
    wanted = Slopes("ranges" in names, diagonals, fit.weights / sd, fit.residuals.white / sd, shown)
    found = fit.factor.derivatives(fit.regression, wanted)
    if "variance" in names:
        # The process variance scales the whole covariance except the known noise.
        found.traces[-1] += model.dof
        found.forms[-1] += np.sum(fit.squares / fit.scale)
        found.images[-1] += (fit.white_y / sd)[:, shown]
    if "scales" in names:
        _add_scales(fit, found, shown)
    gradient = (np.array(found.forms) - t * np.array(found.traces)) / 2
    return gradient, _information(fit, found.images, shown) * t / (2 * len(shown))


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


def _information(fit: Conditional, images: list[Floats], shown: Ints) -> Floats:
    """The sum of (D w)' P (D w) over the outputs shown."""
    root_precision = np.sqrt(fit.regression.precision)[:, None]
    fitted, residuals = fit.regression.fit(np.hstack(images))
    projected = np.vstack([residuals, root_precision * fitted]).reshape(-1, len(images), len(shown))
    information = np.zeros((len(images), len(images)))
    for column, output in enumerate(shown):
        block = np.ascontiguousarray(projected[:, :, column])
        information += block.T @ block
        if fit.model.noise is None:  # the variance is estimated too
            own = np.append(
                fit.residuals.white[:, output], root_precision[:, 0] * fit.coef[:, output]
            )
            overlap = own @ block
            information -= np.outer(overlap, overlap) / fit.squares[output]
    return information
