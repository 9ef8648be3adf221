"""The saved form of an estimator: plain containers, arrays and our own public classes.

scikit-learn's containers are taken apart on saving and rebuilt on loading, so that a file
depends on no version of their internals.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import Bunch

from .._linalg.sites import Sites
from .._model.terms import build_pipeline
from .._utils.encoding import Encoding
from .ledger import Ledger
from .state import State

# Raise this when `State` or the estimator's attributes change meaning, and convert the
# older formats in `unpack`.
FORMAT = 5
_RENAMED_IN_FORMAT_5 = {
    "groups": "scale_index",
    "weights": "residual_weights",
    "gaps": "level_gaps",
    "gap_sizes": "level_gap_sds",
    "variances": "variance_surface",
    **{f"{kind}_shares": f"{kind}_weights" for kind in ("mean", "variance", "latent", "updated")},
}


def pack(attributes: dict[str, Any], state: State | None) -> dict[str, Any]:
    """What to save of an estimator with these attributes and, if it is fitted, this state."""
    saved = {**attributes, "_format": FORMAT}
    if state is not None:
        saved["_state"] = _fields(state)
        saved["_ledger"], saved["_encoding"] = (
            _fields(saved["_ledger"]),
            _fields(saved["_encoding"]),
        )
        saved["pipeline_"] = _steps(saved["pipeline_"])
        saved["diagnostics_"] = dict(saved["diagnostics_"])
        evidence = saved["selection_"].items()
        saved["selection_"] = {k: dict(v) if isinstance(v, Bunch) else v for k, v in evidence}
    return saved


def unpack(saved: dict[str, Any]) -> tuple[dict[str, Any], State | None]:
    """The inverse of `pack`, for a file of any format so far."""
    attributes = dict(saved)
    if (version := attributes.pop("_format")) > FORMAT:
        raise ValueError(
            f"This emulator was saved in format {version}, which is newer than format "
            f"{FORMAT} that this sklearn-csgp reads. Upgrade sklearn-csgp to open it."
        )
    if version == 1:
        attributes = _from_format_1(attributes)
    if version <= 2:
        attributes = _from_format_2(attributes)
    if version <= 3 and "_state" in attributes:  # the same seed must give the same draws
        attributes["_state"] = attributes["_state"] | {"draws_apart": True}
    if version <= 4:
        attributes = _from_format_4(attributes)
    if "_state" not in attributes:
        return attributes, None
    attributes["_ledger"] = Ledger(**attributes["_ledger"])
    attributes["_encoding"] = Encoding(**attributes["_encoding"])
    attributes["pipeline_"] = build_pipeline(**attributes["pipeline_"])
    attributes["diagnostics_"] = Bunch(**attributes["diagnostics_"])
    attributes["selection_"] = selection = Bunch(**attributes["selection_"])
    if selection.degree_study is not None:
        selection.degree_study = Bunch(**selection.degree_study)
    return attributes, State(**attributes.pop("_state"))


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """It held scikit-learn's containers themselves, and only exact models without warps."""
    new = {"n_neighbors": "auto", "warp": "auto"} | old
    if "_state" in old:
        new |= {"pipeline_": _steps(old["pipeline_"]), "n_neighbors_": None, "warp_": False}
        new |= {"output_groups_": np.zeros(len(old["_state"]["y_mean"]), int), "_parts": []}
        new["diagnostics_"] = {
            **old["diagnostics_"],
            "std_factor": 1.0,
            "n_sites": len(Sites(old["_state"]["X"])),
            "n_prediction_neighbors": None,
        }
        reason = "saved when every solver was exact"
        new["selection_"] = {
            **old["selection_"],
            "maps": {},
            "contest": {},
            "held_out": {},
            "solver": reason,
        }
    return new


def _from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """It had constant variances, untransformed outputs, and exactly the nearest neighbours."""
    new = {"heteroscedastic": "auto", "target_transform": None} | old
    if "_state" in old:
        new |= {"heteroscedastic_": False, "_state": old["_state"] | {"is_exhaustive": True}}
        new["diagnostics_"] = {**old["diagnostics_"], "noise_weighted": False}
        new["selection_"] = {**old["selection_"], "heteroscedastic": None}
    return new


def _from_format_4(old: dict[str, Any]) -> dict[str, Any]:
    """It had complete tables of numbers, at one level of fidelity."""
    new = {"categorical_features": "auto", "robust": "auto"} | old
    if "_state" not in old:
        return new
    state, d = _state_from_format_4(old["_state"]), old["n_features_in_"]
    t = len(old["output_groups_"])
    ledger = Ledger.empty(d, None, np.empty((0, t)), np.zeros(t), is_robust=False)
    return new | {
        "_state": state,
        "diagnostics_": {**old["diagnostics_"], "drift": np.nan},
        "_ledger": _fields(replace(ledger, n_rows=len(state["rows"]))),
        "_encoding": _fields(Encoding.of_numbers(d)),
        "_cheaper": [],
        "n_warmup_": None,
        "_columns": None,
        "target_transform_": "log" if state.get("is_log") else None,
        "is_categorical_": np.zeros(d, bool),
        "outliers_": np.empty(0, int),
    }


def _state_from_format_4(old: dict[str, Any]) -> dict[str, Any]:
    """Each of its corrections of the variance is a term of the variance model, by another name."""
    state = {_RENAMED_IN_FORMAT_5.get(name, name): value for name, value in old.items()}
    if (surface := state.get("variance_surface")) is not None:
        names = {"trend": "additive", "patches": "smoother"}
        state["variance_surface"] = {names.get(k, k): value for k, value in surface.items()}
    return state


def _fields(value: Any) -> dict[str, Any]:
    """Those of a dataclass, without the copies that `asdict` makes."""
    return {field.name: getattr(value, field.name) for field in fields(value)}


def _steps(pipeline: Pipeline) -> dict[str, Any]:
    """The arguments of `build_pipeline`."""
    *maps, (_, features) = pipeline.steps
    legendre, extra = features, None
    if isinstance(features, FeatureUnion):
        legendre, extra = (step for _, step in features.transformer_list)
    return {"maps": dict(maps), "legendre": legendre, "extra": extra}
