"""The gradient and curvature of the log likelihood, in the logarithms of the parameters.

With P the inverse covariance after projecting out the mean, w = P y, and D the derivative
of the covariance in one parameter, the slope is (w' D w / variance - trace(P D)) / 2.
The trace is averaged over random vectors whose covariance is P. That needs only solves,
and m vectors misplace the mode by 1 / sqrt(m) posterior standard deviations. Small
problems use a complete set of vectors, which is exact. The curvature is the average
information matrix of REML, (D w)' P (D w) / (2 variance).
"""

import numpy as np

from .._linalg import dense
from .._utils.typing import Floats
from .likelihood import Conditional, prior_precision

_EXACT_BELOW = 520
_OUTPUTS_FOR_CURVATURE = 3


def gradient_noise(n_rows: int) -> float:
    """The gradient's covariance as a multiple of the information: 1 / vectors, or 0."""
    return 0.0 if n_rows <= _EXACT_BELOW else 1 / int(np.clip(1_000_000 // n_rows, 32, 96))


def score(fit: Conditional, names: tuple[str, ...]) -> tuple[Floats, Floats]:
    """The gradient and information matrix for the named fields of `Parameters`."""
    model, order = fit.model, fit.structure.order
    probes, coef_probes = _probes(fit)
    t = model.y.shape[1]
    sd = np.sqrt(fit.scale)
    weights, coef = fit.weights / sd, fit.coef / sd
    root_precision = np.sqrt(fit.precision)[:, None]

    # For each parameter: trace(P D), the sum over outputs of w' D w, and U^-T D w.
    shown = np.linspace(0, t - 1, min(t, _OUTPUTS_FOR_CURVATURE)).astype(int)
    traces: list[float] = []
    forms: list[float] = []
    images: list[Floats] = []

    def add_diagonal(diagonal: Floats) -> None:
        traces.append(float(diagonal @ dense.squared_norms(probes, 1)))
        forms.append(float(diagonal @ dense.squared_norms(weights, 1)))
        images.append(fit.factor.whiten(diagonal[:, None] * weights[:, shown]))

    if "ranges" in names:
        range_traces, sorted_images = fit.correlations.range_derivatives(
            probes[order], weights[order]
        )
        traces += list(range_traces)
        forms += list(np.einsum("kit,it->k", sorted_images, weights[order]))
        stacked = np.empty((len(order), len(range_traces) * len(shown)))
        stacked[order] = np.hstack(list(sorted_images[:, :, shown]))
        images += np.hsplit(fit.factor.whiten(stacked), len(range_traces))
    if "nugget" in names:
        add_diagonal(np.full(len(order), fit.parameters.nugget))
    if "variance" in names and model.noise is not None:
        # The process variance scales the whole covariance except the known noise.
        add_diagonal(-model.noise / fit.parameters.variance)
        traces[-1] += model.dof
        forms[-1] += np.sum(fit.squares / fit.scale)
        images[-1] += (fit.white_y / sd)[:, shown]
    if "scales" in names:
        scales = fit.parameters.scales
        # Each term counts by the share of its precision that is its group's, not the floor's.
        shares = prior_precision(model.groups, scales) / np.maximum(fit.precision, 1e-300)
        members = (model.groups[:, None] == np.arange(len(scales))) * shares[:, None]
        traces += list(dense.squared_norms(coef_probes, 1) @ members)
        forms += list(dense.squared_norms(root_precision * coef, 1) @ members)
        parts = (members[:, :, None] * coef[:, None, shown]).reshape(len(coef), -1)
        images += np.hsplit(dense.matmul(fit.white_terms, parts), members.shape[1])

    fitted, residuals = fit.regress(np.hstack(images))
    projected = np.vstack([residuals, root_precision * fitted]).reshape(-1, len(images), len(shown))
    information = np.zeros((len(images), len(images)))
    for column, output in enumerate(shown):
        block = np.ascontiguousarray(projected[:, :, column])
        information += block.T @ block
        if model.noise is None:  # the variance is estimated too
            own = np.append(
                fit.white_residuals[:, output], root_precision[:, 0] * fit.coef[:, output]
            )
            overlap = own @ block
            information -= np.outer(overlap, overlap) / fit.squares[output]
    return (np.array(forms) - t * np.array(traces)) / 2, information * t / (2 * len(shown))


def _probes(fit: Conditional) -> tuple[Floats, Floats]:
    """Columns whose outer products sum to P, and their counterparts for the coefficients."""
    n, q = fit.white_terms.shape
    if not (noise := gradient_noise(n)):
        signs = np.eye(n + q)
    else:
        # A fixed seed keeps the estimate a function of the parameters alone.
        m = round(1 / noise)
        signs = (np.random.default_rng(0).integers(0, 2, (n + q, m), np.int8) - 0.5) * (2 / m**0.5)
    root_precision = np.sqrt(fit.precision)[:, None]
    coef, residuals = fit.regress(signs[:n], root_precision * signs[n:])
    return fit.factor.unwhiten(residuals), signs[n:] - root_precision * coef
