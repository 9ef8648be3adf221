"""The derivatives D of G in a covariance's parameters, from its correlations on a list of pairs."""

from collections.abc import Iterator

import numpy as np

from .._covariance import Covariance, Tangents
from .._typing import Floats, Ints
from .assembly import Correlations

Found = tuple[Floats, Floats, Floats]  # traces, forms, and images (parameter, run, shown column)


def covariance_derivatives(
    covariance: Covariance,
    X: Floats,
    correlations: Correlations,
    names: tuple[str, ...],
    probes: Floats,
    weights: Floats,
    shown: Ints,
) -> Iterator[Found]:
    """Yield traces, forms and images for the named parameters in order, a few at a time.

    They are trace(probes' D probes), trace(weights' D weights), and D times the `shown` weights.
    The `correlations` are those of the pairs i < j among the rows of X.
    """
    if not covariance.values(names):
        return
    of_probes = correlations.row_products(probes)
    if "ranges" in names:
        traces, images = correlations.range_derivatives(of_probes, weights)
        yield traces, np.einsum("kit,it->k", images, weights), images[:, :, shown]
    if not covariance.named(names):
        return
    products, vectors = np.array([of_probes, correlations.row_products(weights)]), weights[:, shown]
    if (tangents := covariance.tangents(X, names)) is not None:
        yield _of_maps(correlations, tangents, products, vectors)
    if (of_shape := covariance.shape_slopes(names)) is None or covariance.shape is None:
        return
    for slopes in correlations.on_pairs(of_shape, len(covariance.shape.values)):
        upper, (trace, form) = correlations.matrix(slopes), 2 * products @ slopes[:, None]
        yield trace, form, (upper @ vectors + upper.T @ vectors)[None]


def _of_maps(
    correlations: Correlations, tangents: Tangents, products: Floats, vectors: Floats
) -> Found:
    """The derivatives in the parameters of the maps, which move the points.

    Let A be the antisymmetric matrix of the correlations' slopes along one input, and let the
    diagonal matrix f hold the points' velocities along it. D is the sum over the inputs of f A - A
    f.
    """
    (n, p), ones = tangents.speeds.shape, np.ones(len(vectors))
    sums, images = np.zeros((2, p)), np.zeros((n, p, vectors.shape[1]))
    for slopes, shares in zip(correlations.left_slopes(), tangents.directions.T, strict=True):
        if not len(moved := np.flatnonzero(shares[tangents.axes])):
            continue
        velocities = tangents.speeds[:, moved] * shares[tangents.axes[moved]]
        for total, on_pairs in zip(sums, products, strict=True):
            upper = correlations.matrix(slopes * on_pairs)
            total[moved] += 2 * (upper @ ones - ones @ upper) @ velocities
        upper = correlations.matrix(slopes)
        upper = upper.toarray() if upper.nnz > n * n / 4 else upper
        matrix, scaled = upper - upper.T, velocities[:, :, None] * vectors[:, None]
        images[:, moved] += velocities[:, :, None] * (matrix @ vectors)[:, None]
        images[:, moved] -= (matrix @ scaled.reshape(n, scaled[0].size)).reshape(scaled.shape)
    return sums[0], sums[1], images.swapaxes(0, 1)
