"""Open a file that the `save` of an estimator or a study wrote."""

import os
from typing import Any

from ._design.study import resumed
from ._emulator import archive
from ._emulator.discrete import Classes
from ._emulator.evaluator import Evaluator
from ._emulator.saving import from_plain
from .classifier import CompactGPClassifier
from .regressor import CompactGPRegressor


def load(path: str | os.PathLike[str]) -> Any:
    """Open an emulator or a study that ``save`` wrote. No code in the file can run.

    A study goes on saving each change to that file.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    CompactGPRegressor, CompactGPClassifier or Study

    Raises
    ------
    ValueError
        If the file is truncated, damaged, of another kind, or from a newer release.
    """
    return archive.read(path, lambda own: resumed(own, path) if "study" in own else _estimator(own))


def _estimator(content: dict[str, Any]) -> CompactGPRegressor | CompactGPClassifier:
    emulator = from_plain(content["emulator"])
    kind = CompactGPClassifier if isinstance(emulator.link, Classes) else CompactGPRegressor
    model = kind(**content["arguments"])
    model.n_features_in_ = len(emulator.schema.inputs)
    if isinstance(emulator.schema.inputs[0].label, str):
        model.feature_names_in_ = emulator.schema.input_names.copy()
    return model._adopt(Evaluator(emulator))
