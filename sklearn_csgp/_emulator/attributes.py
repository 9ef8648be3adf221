"""The estimator's fitted attributes, which are views of its emulator."""

from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import Bunch

from .._covariance.maps import InputMap, Mixing, Scaling, Subset, Warping
from ..features import InputScaler, InputWarp, LegendreFeatures, ObliqueMetric
from .frozen import Emulator, Process
from .link import LevelScales


def fitted_attributes(emulator: Emulator) -> dict[str, Any]:
    """The attributes by name. Most describe the first process of the highest fidelity."""
    schema, processes = emulator.schema, emulator.at_level(emulator.top)
    groups = np.zeros(len(schema.outputs), int)
    for label, process in enumerate(processes):
        groups[process.outputs] = label
    labels = {"boolean": [False, True], "number": None}
    return _of_process(processes[0]) | {
        "target_transform_": emulator.link and emulator.link.name,
        "active_inputs_": active_inputs(emulator),
        "is_categorical_": schema.is_categorical,
        "categories_": [labels.get(one.kind, list(one.levels)) for one in schema.inputs],
        "outliers_": np.flatnonzero(np.isin(np.flatnonzero(emulator.own_rows), emulator.outliers)),
        "output_groups_": groups,
        "output_names_": schema.output_names,
    }


def active_inputs(emulator: Emulator) -> np.ndarray:
    """A mask of the inputs that any process uses."""
    is_kept = np.any([process.subset.is_kept for process in emulator.processes], axis=0)
    return is_kept[emulator.schema.embedding.first]


def training_rows(emulator: Emulator) -> Bunch:
    """The user's rows and how they were read, as copies that cannot change the emulator."""
    table, like_y = emulator.table, 0 if emulator.schema.is_vector else slice(None)
    rows, n_slopes = table[np.flatnonzero(emulator.own_rows)], len(table) - len(table.values)
    noise = None if rows.noise_variance is None else rows.noise_variance[:, like_y]
    scales = emulator.link if isinstance(emulator.link, LevelScales) else None
    names = emulator.schema.output_names
    donors = emulator.donors.outputs.tolist() if emulator.donors else []
    blocks = emulator.schema.one_hot * emulator.schema.joins_one_hot
    return Bunch(
        X=rows.X,
        y=rows.y[:, like_y],
        noise_variance=noise,
        fidelity=rows.fidelity,
        n_slopes=n_slopes,
        failed=np.isin(np.flatnonzero(emulator.own_rows), emulator.failed),
        one_hot=[block[0].astype(int) for block in blocks],
        is_ordered=np.array([column.is_ordered for column in emulator.schema.inputs]),
        fills=emulator.schema.embedding.fills.copy(),
        scaled_by=scales and emulator.schema.coordinate_names[scales.coordinates[0]],
        donors={names[j]: names[k] for j, k in enumerate(donors) if k >= 0},
    )


def _of_process(process: Process) -> dict[str, Any]:
    basis, near, mixture = process.basis, process.neighbourhood, process.draws.mixture(noisy=True)
    pipeline = _pipeline(process)
    diagnostics = {"part_ess": {}, "part_r_hat": {}} | process.report["diagnostics_"]
    diagnostics |= {
        "std_factor": process.std_factor,
        "noise_weighted": process.runs.noise_shape is not None,
        "n_prediction_neighbors": near and near.in_prediction,
        "n_mean_draws": len(mixture.of_means),
        "n_variance_draws": len(mixture.of_variances),
    }
    return process.report | {
        "pipeline_": pipeline,
        "kernel_": process.covariance.base_kernel,
        "degree_": basis.legendre.degree,
        "max_interaction_": basis.legendre.max_interaction,
        "basis_": "legendre" if basis.extra is None else basis.extra,
        "coef_prior_": "shrinkage" if basis.projection is None else "flat",
        "coef_variances_": process.coef_variances,
        "whiten_": process.scaling.whiten,
        "solver_": process.solver,
        "n_neighbors_": near and near.in_fit,
        "warp_": "warp" in pipeline.named_steps,
        "heteroscedastic_": process.surface is not None,
        "diagnostics_": Bunch(**diagnostics),
    }


def _pipeline(process: Process) -> Pipeline:
    """The process's maps and basis as `pipeline_`. Inputs that were screened out pass through."""
    subset, own, extra = process.subset, process.basis.legendre, process.basis.extra
    first, *rest = (one for one in process.maps if not isinstance(one, Subset))
    maps = [first, *(_padded(one, subset) for one in (*rest, *process.modal_maps))]
    steps = [(one.name, _transformer(one)) for one in maps]
    features: Any = LegendreFeatures(own.degree, own.max_interaction)
    features.powers_, features.n_features_in_ = subset.padded(own.powers, 0), len(subset.is_kept)
    if not process.basis.maps:
        features._undone = tuple(step for _, step in steps[1 + len(rest) :])
    if extra is not None:
        if not subset.is_kept.all():
            active = ColumnTransformer([("active", "passthrough", np.flatnonzero(subset.is_kept))])
            active.set_params(verbose_feature_names_out=False).fit(subset.is_kept[None] * 1.0)
            extra = Pipeline([("active", active), ("terms", extra)])
        features = FeatureUnion([("legendre", features), ("basis", extra)], n_jobs=1)
    return Pipeline([*steps, ("features", features)])


def _padded(fixed: InputMap, subset: Subset) -> InputMap:
    """Extend a map of the kept inputs to all the inputs, as the identity in the others."""
    if subset.is_kept.all():
        return fixed
    if isinstance(fixed, Warping):
        knots = subset.padded(fixed.knots, np.linspace(0, 1, fixed.knots.shape[1]), axis=0)
        return Warping(knots, subset.padded(fixed.slopes, 1.0, axis=0))
    assert isinstance(fixed, Mixing)
    offset, spans = (np.full(len(fixed.matrix), one) for one in (fixed.offset, fixed.spans))
    matrix = subset.embedded(fixed.matrix)
    return Mixing(matrix, subset.padded(offset, 0.0), subset.padded(spans, 1.0))


def _transformer(fixed: InputMap) -> Any:
    step: Any
    if isinstance(fixed, Warping):
        return InputWarp(fixed.knots, fixed.slopes).fit(fixed.knots.T)
    if isinstance(fixed, Scaling):
        step = InputScaler(fixed.whiten, fixed.log_scales)._adopt(fixed)
    else:
        assert isinstance(fixed, Mixing)
        step = ObliqueMetric(fixed.matrix * fixed.spans)._adopt(fixed)
    step.n_features_in_ = len(fixed.matrix)
    return step
