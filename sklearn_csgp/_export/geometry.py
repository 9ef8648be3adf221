"""The tables of kernels, maps of the inputs, Legendre polynomials and k-d trees."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from .. import kernels
from .._covariance import Covariance
from .._covariance.maps import FARTHEST, InputMap, Mixing, Scaling, Subset
from .._linalg.vecchia.nearest import NearestTree
from .._numerics.legendre import Legendre
from .._numerics.matern import matern_series
from .._typing import Floats
from .tables import Tables, struct


def refusal(what: str, thing: Any) -> TypeError:
    """The error for a kernel or a basis that has no counterpart in C."""
    return TypeError(
        f"to_c cannot export the {what} {type(thing).__name__}, since it holds Python code. Refit "
        "with those of sklearn-csgp alone, or use pickle."
    )


def kernel_of(tables: Tables, kernel: Any, dimension: int) -> str:
    if type(kernel) is kernels.Anova:
        weights, inner, is_radial = kernel._weights(dimension), kernel._inner, False
    else:
        weights, inner, is_radial = None, kernel, kernel._is_radial
    terms = _terms(tables, inner)
    return struct(
        is_radial=is_radial,
        n_terms=len(terms),
        terms=tables.structs("Term", terms),
        anova_weights=tables.doubles(weights),
    )


def _terms(tables: Tables, kernel: Any) -> list[str]:
    kind, plain = type(kernel), {"share": 1.0, "rate": 1.0}
    if kind is kernels.Matern:
        return [_matern(tables, kernel.nu)]
    if kind is kernels.TwoScaleMatern:
        long = _matern(tables, 0.5, kernel.share, kernel.stretch)
        return [_matern(tables, kernel.nu, 1 - kernel.share), long]
    if kind is kernels.Bohman:
        return [struct(kind="BOHMAN", **plain)]
    if kind is kernels.TruncatedPower:
        return [struct(kind="TRUNCATED_POWER", power=kernel.power, order=kernel._nu(), **plain)]
    if kind is kernels.PowerExponential:
        return [struct(kind="POWER_EXPONENTIAL", power=kernel.power, **plain)]
    if kind is kernels.Wendland:
        order, *cubic = kernel._own_cubic()[1:6]
        return [struct(kind="WENDLAND", order=order, polynomial=tables.doubles(cubic), **plain)]
    raise refusal("kernel", kernel)


def _matern(tables: Tables, nu: float, share: float = 1.0, length: float = 1.0) -> str:
    if (series := matern_series(nu, share, length)) is None:
        return struct(kind="BESSEL", share=share, rate=np.sqrt(2 * nu) / length, order=nu)
    is_matern, rate, *polynomial = series[0, :7]
    kind = "MATERN" if is_matern else "GAUSSIAN"
    return struct(kind=kind, share=share, rate=rate, polynomial=tables.doubles(polynomial))


def maps_of(tables: Tables, maps: Iterable[InputMap]) -> str:
    each = [_map(tables, one) for one in maps]
    return struct(n_maps=len(each), maps=tables.structs("Map", each))


def to_coordinates(tables: Tables, covariance: Covariance) -> str:
    """The maps of `Covariance.coordinates`."""
    each = [_map(tables, one) for one in covariance.fixed_maps]
    each.append(_linear(tables, diags_array(1 / covariance.ranges)))
    return struct(n_maps=len(each), maps=tables.structs("Map", each))


def _map(tables: Tables, one: InputMap) -> str:
    if isinstance(one, Scaling):
        origin, logs = tables.wide_doubles(one.origin), tables.wide_doubles(one.log_scales)
        return _linear(
            tables, one.matrix, one.offset, farthest=FARTHEST, origin=origin, log_scales=logs
        )
    if isinstance(one, Subset):
        return _linear(tables, eye_array(len(one.is_kept), format="csc")[:, one.is_kept])
    if isinstance(one, Mixing):
        return _linear(tables, one.matrix, one.offset)
    (d, n_knots), pieces = one.knots.shape, np.moveaxis(one._splines._pieces[..., 0], 0, -1)
    tables.need(MAX_DIMENSION=d)
    return struct(
        n_out=d, n_knots=n_knots, knots=tables.doubles(one.knots), pieces=tables.doubles(pieces)
    )


def _linear(tables: Tables, matrix: Any, offset: Floats | float = 0.0, **more: Any) -> str:
    rows = csr_array(matrix.T)
    tables.need(MAX_DIMENSION=max(rows.shape))
    return struct(
        n_out=rows.shape[0],
        entries=tables.wide_doubles(rows.data),
        starts=tables.ints(rows.indptr),
        columns=tables.ints(rows.indices),
        offset=tables.doubles(np.full(rows.shape[0], offset)) if np.any(offset) else None,
        **more,
    )


def legendre_of(tables: Tables, legendre: Legendre) -> str:
    n_terms, d = legendre.powers.shape
    if n_terms <= 1:
        return struct(n_terms=n_terms, n_inputs=d)
    factors, degree, limit = legendre._plan
    tables.need(MAX_TABLE=d * (degree + 1))
    return struct(
        n_terms=n_terms,
        n_inputs=d,
        degree=degree,
        n_factors=len(factors),
        factors=tables.ints(factors.T),
        limit=limit,
    )


def tree_of(tables: Tables, tree: NearestTree, metric: Covariance, count: int) -> str:
    leaves, low, high, order = tree._boxes
    points = leaves.swapaxes(1, 2).reshape(-1, leaves.shape[1])[: len(order)]
    tables.need(MAX_NEAREST=count)
    return struct(
        maps=to_coordinates(tables, metric),
        count=len(order),
        dimension=points.shape[1],
        width=len(low) // 2,
        leaf_size=leaves.shape[2],
        effort=tree.effort(count),
        n_wanted=count,
        order=tables.ints(order),
        points=tables.doubles(points),
        low=tables.doubles(low),
        high=tables.doubles(high),
    )
