"""Convert estimators that were pickled in formats 1 to 5, when such a file is opened.

Each of those formats is brought to the next, and format 5 to an `Emulator`. An estimator of format
5 holds further estimators, for its output groups and its lower fidelities. Those are unpickled, and
so converted, before it is.
"""

from collections import defaultdict
from dataclasses import fields, replace
from typing import Any

import numpy as np
from sklearn.pipeline import FeatureUnion
from sklearn.utils import Bunch

from .._covariance import Covariance, Part
from .._covariance.maps import Scaling, Subset
from .._data.observations import Observations
from .._data.schema import Schema, named_columns
from .._data.sites import Sites
from .._linalg.interface import Neighbourhood
from .._model.terms import Basis
from .._typing import Floats
from .bounds import PredictionBounds
from .discrepancy import LevelGaps
from .evaluator import Evaluator
from .frozen import Draws, Emulator, Process, RowIndex
from .link import Logarithm, exponential
from .variance_surface import AdditivePart, LocalSmoother, VarianceSurface

# From this format on, an estimator holds one emulator. Later ones only add to what that may hold.
FIRST_WITH_AN_EMULATOR = 6
_REPORTED = (
    *("C_", "range_weights_", "density_", "ranges_", "nugget_", "n_draws_", "n_warmup_"),
    *("posterior_", "selection_", "diagnostics_"),
)
_PRIVATE = ("_state", "_ledger", "_encoding", "_parts", "_cheaper", "_columns", "_is_vector")
_LATER_ARGUMENTS = dict.fromkeys(
    ("n_neighbors", "warp", "heteroscedastic", "categorical_features", "robust"), "auto"
) | {"target_transform": None, "likelihood": "gaussian"}
_RENAMED_IN_FORMAT_5 = {
    "groups": "scale_index",
    "weights": "residual_weights",
    "gaps": "level_gaps",
    "gap_sizes": "level_gap_sds",
    "variances": "variance_surface",
    **{f"{kind}_shares": f"{kind}_weights" for kind in ("mean", "variance", "latent", "updated")},
}


def converted(saved: dict[str, Any], version: int) -> tuple[dict[str, Any], Emulator | None]:
    """What the estimator holds beside its emulator, and that emulator if it was fitted."""
    old = _LATER_ARGUMENTS | saved
    if "_state" not in old:
        return old, None
    for step in (_from_format_1, _from_format_2, _from_format_3, _from_format_4)[version - 1 :]:
        old = step(old)
    fitted = [name for name in old if name.endswith("_") and not name.endswith("_in_")]
    return {k: v for k, v in old.items() if k not in (*fitted, *_PRIVATE)}, _emulator(old)


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 holds scikit-learn's containers themselves, and only exact models without warps."""
    *maps, (_, features) = old["pipeline_"].steps
    legendre, extra = features, None
    if isinstance(features, FeatureUnion):
        legendre, extra = (step for _, step in features.transformer_list)
    added = {
        "maps": {},
        "contest": {},
        "held_out": {},
        "solver": "saved when every solver was exact",
    }
    return old | {
        "pipeline_": {"maps": dict(maps), "legendre": legendre, "extra": extra},
        "output_groups_": np.zeros(len(old["_state"]["y_mean"]), int),
        "_parts": [],
        "diagnostics_": {**old["diagnostics_"], "n_sites": len(Sites.of(old["_state"]["X"]))},
        "selection_": {**old["selection_"], **added},
    }


def _from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """Format 2 has constant variances, untransformed outputs, and an exact neighbour search."""
    selection = {**old["selection_"], "heteroscedastic": None}
    return old | {"_state": old["_state"] | {"is_exhaustive": True}, "selection_": selection}


def _from_format_3(old: dict[str, Any]) -> dict[str, Any]:
    """Format 3 samples the outputs independently, and the same seed must give the same samples."""
    return old | {"_state": old["_state"] | {"draws_apart": True}}


def _from_format_4(old: dict[str, Any]) -> dict[str, Any]:
    """Format 4 has complete tables of numbers, at one fidelity."""
    state = {_RENAMED_IN_FORMAT_5.get(name, name): value for name, value in old["_state"].items()}
    if (surface := state.get("variance_surface")) is not None:
        names = {"trend": "additive", "patches": "smoother"}
        state["variance_surface"] = {names.get(k, k): value for k, value in surface.items()}
    d, t, none = old["n_features_in_"], len(old["output_groups_"]), np.empty(0, int)
    ledger = dict.fromkeys(("slopes", "kept", "outliers"), none) | {
        **{"n_rows": len(state["rows"]), "inputs": np.empty((0, d)), "is_robust": False},
        **{"fidelity": None, "levels": np.zeros(1), "gains": np.empty((0, t))},
        "noise_powers": np.zeros(t),
    }
    encoding = {
        "is_categorical": np.zeros(d, bool),
        "levels": {},
        "one_hot": [],
        "ties_one_hot": False,
    }
    return old | {
        **{"_state": state, "_ledger": ledger, "_encoding": encoding, "_cheaper": []},
        **{"_columns": None, "diagnostics_": {**old["diagnostics_"], "drift": np.nan}},
    }


def _emulator(old: dict[str, Any]) -> Emulator:
    ledger, state, top = old["_ledger"], old["_state"], len(old["_cheaper"])
    columns = np.arange(len(old["output_groups_"])) if old["_columns"] is None else old["_columns"]
    processes = [
        replace(process, level=level)
        for level, cheaper in enumerate(old["_cheaper"])
        for process in cheaper._evaluator.emulator.of_outputs(columns).processes
    ]
    own = [part._evaluator.emulator.processes[-1] for part in old["_parts"]] or [_process(old)]
    for label, process in enumerate(own):
        outputs = np.flatnonzero(old["output_groups_"] == label)
        processes.append(replace(process, level=top, outputs=outputs))
    emulator = Emulator(
        schema=_schema(old),
        table=Observations.of_single_rows(np.empty((0, 0)), np.empty((0, 0))),
        processes=tuple(processes),
        levels=ledger["levels"][: top + 1],
        coefficients=ledger["gains"][:top, columns],
        link=Logarithm(ledger["noise_powers"][columns]) if state.get("is_log") else None,
        is_robust=ledger["is_robust"],
        outliers=np.delete(np.arange(ledger["n_rows"]), ledger["slopes"])[ledger["outliers"]],
        draws_apart=state.get("draws_apart", False),
    )
    # An output group that was updated by itself has rows beyond the whole estimator's.
    groups = [part._evaluator.emulator for part in old["_parts"]]
    most = max([ledger["n_rows"], *(len(group.table) for group in groups)])
    table = _table(emulator, ledger | {"n_rows": most})[: ledger["n_rows"]]
    return replace(emulator, table=table).with_groups(groups)


def _schema(old: dict[str, Any]) -> Schema:
    encoding = old["_encoding"]
    inputs = named_columns(old.get("feature_names_in_"), old["n_features_in_"])
    for k in np.flatnonzero(encoding["is_categorical"]).tolist():
        levels = tuple(encoding["levels"].get(k, ()))
        inputs[k] = replace(inputs[k], kind="category" if levels else "boolean", levels=levels)
    outputs = named_columns(None, len(old["output_groups_"]))
    return Schema(inputs, outputs, old["_is_vector"], encoding["one_hot"], encoding["ties_one_hot"])


def _process(old: dict[str, Any]) -> Process:
    """Fields that a format lacked are None, or have their defaults."""
    state, steps = defaultdict(lambda: None, old["_state"]), old["pipeline_"]
    (n, d), y, sampled = state["X"].shape, state["y"], state["part_values"] or {}
    runs = Observations.of_single_rows(
        state["X"], y, state["noise"], noise_shape=state["noise_shape"]
    )
    if state["counts"] is not None:
        runs = replace(runs, counts=state["counts"], scatter=state["scatter"])
    if (owners := state["owners"]) is not None:
        runs = replace(runs, owners=owners, is_slope=owners != np.arange(n))
    parts = tuple(
        Part.from_dict(
            part | {"moved": np.arange(d)}
            if part["name"] in ("warp", "metric") and part.get("moved") is None
            else part
        )
        for part in state["parts"] or []
    )
    covariance, near = Covariance(old["kernel_"], state["ranges"][0], parts), None
    if state["neighbour_counts"] is not None:
        covariance = replace(covariance, ranges=state["neighbour_metric"])
        in_fit, in_prediction = state["neighbour_counts"].tolist()
        near = Neighbourhood(covariance, in_fit, in_prediction, bool(state["is_exhaustive"]))
    if (surface := state["variance_surface"]) is not None:
        smoother = surface["smoother"] and LocalSmoother(**surface["smoother"])
        surface = VarianceSurface(
            **surface | {"additive": AdditivePart(**surface["additive"]), "smoother": smoother}
        )
    gaps = LevelGaps.none(y.shape[1])
    if state["level_gaps"] is not None:
        gaps = LevelGaps(state["level_gaps"], state["level_gap_sds"].reshape(-1, y.shape[1]))
    modal = tuple(step._fixed for name, step in steps["maps"].items() if name in sampled)
    legendre, of_mean = steps["legendre"]._fixed, () if steps["legendre"]._undone else modal
    report: dict[str, Any] = {name: old.get(name) for name in _REPORTED} | {
        "selection_": Bunch(**old["selection_"])
    }
    if (study := report["selection_"].degree_study) is not None:
        report["selection_"].degree_study = Bunch(**study)
    rows, limits = state["rows"], state["limits"]
    others = ("parts", "variance", "n_refits")
    same = (field.name for field in fields(Draws) if field.name not in others)
    return Process(
        outputs=np.arange(y.shape[1]),
        level=0,
        maps=tuple(step._fixed for name, step in steps["maps"].items() if name not in sampled),
        runs=runs,
        rows=RowIndex(
            np.arange(len(rows)) if state["sources"] is None else state["sources"],
            rows,
            state["deviations"],
        ),
        covariance=covariance,
        basis=Basis(legendre, steps["extra"], of_mean, state["projection"], state["log_volume"]),
        coef_variances=state["scales"],
        draws=Draws(
            parts=sampled, variance=state["process_variance"], **{k: state[k] for k in same}
        ),
        solver=old["solver_"],
        neighbourhood=near,
        bounds=PredictionBounds(limits, limits[1] - y.max(axis=0), state["trend"]),
        gaps=gaps,
        std_factor=state["std_factor"] or 1.0,
        surface=surface,
        n_fitted=state["n_fitted"] or n,
        modal_maps=modal,
        report=report,
        **{name: state[name] for name in ("y_mean", "y_scale", "scale_index", "anchor")},
        rise=state["new_groups"],
    )


def _table(emulator: Emulator, ledger: dict[str, Any]) -> Observations:
    """Rebuild the user's rows from the runs, which are all that these formats keep of most rows.

    Wild values are in no run, and so are lost.
    """
    n, embedding = ledger["n_rows"], emulator.schema.embedding
    X, y = np.zeros((n, len(embedding.inputs))), np.full((n, len(emulator.schema.outputs)), np.nan)
    # Whitening may have dropped a direction, so processes without it come last, and overwrite.
    for process in sorted(emulator.processes, key=lambda one: not one.scaling.whiten):
        X[process.rows.numbers] = _inputs_of_runs(process)[process.rows.runs]
    X[ledger["kept"]], noise, evaluator = ledger["inputs"], np.zeros(y.shape), Evaluator(emulator)
    for process in emulator.processes:
        cells = np.ix_(process.rows.numbers, process.outputs)
        y[cells] = process.unstandardised(process.rows.values(process.runs))
        if (below := process.level - 1) >= 0:
            cheaper = evaluator.linked_mean(X[process.rows.numbers], below)
            y[cells] += (emulator.coefficients[below] * cheaper)[:, process.outputs]
        if process.runs.noise_variance is not None:
            noise[cells] = process.runs.noise_variance[process.rows.runs] * process.y_scale**2
    if emulator.link:
        y, noise = exponential(y), np.expm1(noise) * exponential(y) ** 2
    return Observations.of_single_rows(
        embedding.inverse(X),
        y,
        None if emulator.processes[0].runs.noise_variance is None else noise,
        fidelity=ledger["fidelity"],
        is_slope=np.isin(np.arange(n), ledger["slopes"]),
    )


def _inputs_of_runs(process: Process) -> Floats:
    X, scaling = process.runs.X, process.scaling
    for fixed in reversed(process.maps[1:]):
        assert not isinstance(fixed, Scaling | Subset)
        X = fixed.inverse(X)
    # Measured from a run, so that a constant input and any tie between the others are kept.
    start = scaling.origin if process.anchor is None else scaling.logged(process.anchor[None])[0]
    units = np.linalg.norm(scaling.matrix, axis=1)
    units[units == 0] = 1
    steps = X - scaling.offset - (start - scaling.origin) @ scaling.matrix
    out = start + steps @ np.linalg.pinv(scaling.matrix / units[:, None]) / units
    if (scales := scaling.log_scales) is not None:
        out[:, scales > 0] = scales[scales > 0] * np.sinh(out[:, scales > 0])
    return out
