"""Use a fitted emulator from C, C++ or Fortran."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from ._data.validation import input_names
from ._estimator import EmulatorEstimator
from ._export.header import SIGNATURE, header_text
from ._export.source import write_source
from ._runtime.files import replacing
from ._runtime.threads import own_threads
from ._typing import Floats

__all__ = ["to_c"]

_SCALERS = (StandardScaler, RobustScaler, MaxAbsScaler, MinMaxScaler)


def to_c(
    model: Any, path: str | os.PathLike[str], *, name: str | None = None, include_noise: bool = True
) -> None:
    """Write the emulator as one C99 file, and its header beside it.

    For ``well.c``, the header ``well.h`` declares
    ``int well_predict(const double *x, double *mean, double *std)``, and lists the inputs, the
    outputs and the codes of any categories. The function gives what ``predict`` does, or a
    classifier's ``predict_proba``, at the highest fidelity. It needs only libm, and is re-entrant.
    If the export fails, any old files are left whole.

    Parameters
    ----------
    model : CompactGPRegressor or CompactGPClassifier
        Fitted. It may be within a search, or follow scikit-learn's scalers in a pipeline.
    path : str or path-like
        Ends in ".c".
    name : str, optional
        What precedes ``_predict``. By default it is the file's name, made into an identifier.
    include_noise : bool, default=True
        As in :meth:`~sklearn_csgp.CompactGPRegressor.predict`.

    Raises
    ------
    TypeError
        If it has a kernel, a basis or a step of your own.
    ValueError
        If it has slopes or co-kriging on more runs than the exact solver takes.
    FileExistsError
        If the header would replace one that was not exported.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from sklearn_csgp import CompactGPRegressor
    >>> from sklearn_csgp.export import to_c
    >>> X = np.linspace(0, 1, 10)[:, None]
    >>> model = CompactGPRegressor(inference="map").fit(X, np.sin(5 * X[:, 0]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     to_c(model, f"{folder}/well.c")
    ...     sorted(file.name for file in pathlib.Path(folder).iterdir())
    ['well.c', 'well.h']
    """
    source = Path(os.fsdecode(path))
    if source.suffix != ".c" or re.search(r"""["'\\\n]|\?\?""", source.name):
        raise ValueError(
            f'path must end in ".c", and have no quotes in its name; got {str(source)!r}.'
        )
    if name is None:
        name = re.sub(r"\W", "_", source.stem, flags=re.ASCII)
        name = name if name[:1].isalpha() else f"emulator_{name}"
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)):
        raise ValueError(f"name must be a letter, and then letters, digits or _; got {name!r}.")
    *steps, last = _steps(model)
    if not isinstance(last, EmulatorEstimator):
        raise TypeError(f"to_c needs an estimator of sklearn-csgp; got {type(last).__name__}.")
    evaluator, header = last._with_groups(), source.with_suffix(".h")
    if header.exists() and SIGNATURE.encode() not in header.read_bytes():
        raise FileExistsError(
            f"{header} exists, and is not the header of an emulator. Choose another name."
        )
    scaling = _scaling(steps, last.n_features_in_)
    names = input_names([*steps, last][0])
    with own_threads(), replacing(header) as declarations, replacing(source) as code:
        text = header_text(evaluator.emulator, name, names, scaling, include_noise)
        declarations.write(text.encode())
        write_source(code, evaluator, name, header.name, scaling, include_noise)


def _steps(model: Any) -> list[Any]:
    """The estimators within any search and pipelines, as a flat list."""
    model = getattr(model, "best_estimator_", model)
    if not isinstance(model, Pipeline):
        return [model]
    return [
        one for _, step in model.steps if step not in (None, "passthrough") for one in _steps(step)
    ]


def _scaling(steps: list[Any], n_inputs: int) -> Floats:
    """Compose the scalers as (x - origin) / scale + shift. Each input has a row of those three."""
    origin, scale, shift = np.zeros(n_inputs), np.ones(n_inputs), np.zeros(n_inputs)
    for step in steps:
        kind = type(step)
        if kind not in _SCALERS or getattr(step, "clip", False):
            raise TypeError(
                f"to_c cannot export the step {kind.__name__}: only scalers that do not clip. "
                "Export the last step alone, and transform the inputs before you call it."
            )
        unit = 1.0 if step.scale_ is None else step.scale_
        if kind is MinMaxScaler:
            centre, unit = step.data_min_, 1 / unit
        elif getattr(step, "with_mean", getattr(step, "with_centering", False)):
            centre = step.mean_ if kind is StandardScaler else step.center_
        else:
            centre = 0.0
        origin, scale = origin + (centre - shift) * scale, scale * unit
        shift = np.full(n_inputs, float(getattr(step, "feature_range", [0])[0]))
    return np.column_stack([origin, scale, shift])
