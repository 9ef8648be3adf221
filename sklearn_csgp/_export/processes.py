"""The tables of one process, with its bounds, its variance model and its discrepancy."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._emulator.predictor import Predictor
from .._emulator.variance_surface import N_NEAREST, additive_basis
from .._linalg.vecchia.weights import VecchiaIndex
from .._typing import Floats
from .draws import DrawTables, upper_rows
from .geometry import legendre_of, maps_of, tree_of
from .tables import LANES, Tables, struct


def process_of(
    tables: Tables,
    predictor: Predictor,
    draws: DrawTables,
    weights: Floats,
    noisy: bool,
    adds_variance: bool,
) -> str:
    """The initialiser of a `Process`. `weights` multiply its outputs in the highest fidelity.

    `adds_variance` is False if co-kriging accounts for its variance instead.
    """
    process, bounds = predictor.process, predictor.process.bounds
    n_columns, eigenvectors = process.draws.coef.shape[2], process.draws.eigenvectors
    to_outputs = None if eigenvectors is None else process.runs.y.T @ eigenvectors
    tables.need(MAX_DRAWS=len(draws.numbers), MAX_COLUMNS=n_columns)
    return struct(
        n_outputs=len(process.outputs),
        n_columns=n_columns,
        n_runs=len(process.runs),
        n_draws=len(draws.numbers),
        dimension=process.runs.X.shape[1],
        outputs=tables.ints(process.outputs),
        level_weights=tables.wide_doubles(weights),
        y_mean=tables.wide_doubles(process.y_mean),
        y_scale=tables.wide_doubles(process.y_scale),
        adds_variance=adds_variance,
        maps=maps_of(tables, process.maps),
        basis=draws.basis(),
        draws=draws.draws(),
        to_outputs=tables.doubles(to_outputs),
        limits=tables.doubles(bounds.limits),
        margin=tables.doubles(bounds.margin),
        trend=tables.doubles(bounds.trend),
        n_trend_rows=None if bounds.trend is None else bounds.trend.shape[1],
        **(_neighbours(tables, predictor) if draws.is_local else {}),
        **_variance_model(tables, predictor, noisy),
        **_discrepancy(tables, predictor),
    )


def _neighbours(tables: Tables, predictor: Predictor) -> dict[str, Any]:
    index = predictor.factorised.krigings.index
    assert isinstance(index, VecchiaIndex)
    tables.need(MAX_NEIGHBOURS=(size := index.count + -index.count % LANES), MAX_POINTS=size)
    tree = tree_of(tables, index.tree, index.metric, index.count)
    return {"neighbours": tables.structs("Tree", [tree]), "sites": tables.doubles(index.centres)}


def _variance_model(tables: Tables, predictor: Predictor, noisy: bool) -> dict[str, Any]:
    process, missing = predictor.process, predictor.process.covariance.missing
    return {
        "std_factor": float(process.std_factor),
        "noise_share": 1.0 if noisy else float(process.omitted_share),
        "noise": tables.doubles(predictor.conditionals(noisy).noise),
        "rise": tables.doubles(process.rise),
        "n_rises": None if process.rise is None else process.rise.shape[1],
        "n_missing": missing and len(missing.indicators),
        "indicators": missing and tables.ints(missing.indicators),
        "surface": process.surface and tables.structs("Surface", [_surface(tables, predictor)]),
    }


def _surface(tables: Tables, predictor: Predictor) -> str:
    anchored: Any = predictor.variance_model.surface
    learned, n = anchored._surface, len(anchored._points)
    additive, smoother = learned.additive, learned.smoother
    metric = replace(predictor.process.covariance, ranges=learned.metric)
    legendre, scales = additive_basis(len(additive.centre))
    tables.need(MAX_ADDITIVE=len(scales))
    local: dict[str, Any] = {}
    if smoother is not None:
        arrays = ("sizes", "weights", "overall")
        local = {name: tables.doubles(getattr(smoother, name)) for name in arrays}
        local |= {"n_kinds": len(smoother.sizes), "reach": smoother.reach, "prior": smoother.prior}
    return struct(
        tree=tree_of(tables, anchored._tree, metric, min(N_NEAREST, n) if local else 1),
        legendre=legendre_of(tables, legendre),
        centre=tables.doubles(additive.centre),
        width=tables.doubles(additive.width),
        coef=tables.doubles(additive.coef * scales),
        limits=tables.doubles(additive.limits),
        offsets=tables.doubles(learned.offsets),
        spacings=tables.doubles(anchored._spacing(np.arange(n))),
        noise_only=learned.noise_only,
        radius=anchored._radius,
        **local,
    )


def _discrepancy(tables: Tables, predictor: Predictor) -> dict[str, Any]:
    process, edges = predictor.process, predictor._edges
    gap_ends = np.nan_to_num(process.gaps.ends, posinf=1e300, neginf=-1e300)
    out: dict[str, Any] = {
        "n_refits": process.draws.n_refits,
        "n_gaps": len(process.gaps.ends),
        "gap_ends": tables.wide_doubles(gap_ends),
        "gap_sds": tables.doubles(process.gaps.sds),
    }
    if edges is not None:
        ends, bends = tables.doubles(edges.ends), tables.doubles(edges.bends)
        own = struct(place=len(edges.before), ends=ends, bends=bends)
        out["edges"] = tables.structs("Edges", [own])
    if (doubts := process.doubts) is not None:
        out["n_doubts"] = len(doubts.radii)
        for name in ("centres", "radii", "sds"):
            out[f"doubt_{name}"] = tables.doubles(getattr(doubts, name))
    if process.has_inducing_points:
        out["inducing_root"] = tables.doubles(upper_rows(process.basis.extra._mixing))
        out["inducing_variance"] = tables.doubles(process.draws.variance[process.main_draw])
        out["inducing_scale"] = process.coef_variances[-1]
    return out
