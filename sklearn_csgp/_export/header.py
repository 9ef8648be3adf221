"""The header of an exported emulator, which is also its manual."""

import re
from typing import Any

import numpy as np

from .._emulator.discrete import Classes
from .._emulator.frozen import Emulator
from .._typing import Floats

SIGNATURE = "written by sklearn-csgp"  # a header that lacks these words is never overwritten
_MOST_LISTED = 1000  # outputs that the header names

_TEXT = """\
/* A Gaussian-process emulator of {n_runs:,} runs, {signature}.
 * It is C99: link with -lm.
 *
 * All numbers are in the units of the table that it was fitted to. Beyond the ranges below it
 * extrapolates, and gives no warning. NaN marks an input that is not known.
 *
{inputs}
 *
{outputs}
 *
 * {meaning}
 * If std is null, it is not given, which is often far quicker.{failures}
 *
 * The result is 0 on success. Otherwise the outputs are NaN, and it is 1 for an infinite input or
 * a wrong code, 2 if memory ran out, or 3 if the prediction is not finite.
 * Any number of threads may call it at once.
 *
 * From Fortran, where x(1) is x[0]:
 *
 *   interface
 *     integer(c_int) function {name}_predict(x, mean, std) bind(c, name="{name}_predict")
 *       use iso_c_binding
 *       real(c_double), intent(in) :: x(*)
 *       real(c_double), intent(out) :: mean(*)
 *       real(c_double), intent(out), optional :: std(*)
 *     end function
 *   end interface
 */

#ifndef {macro}_EMULATOR_H
#define {macro}_EMULATOR_H

#define {macro}_N_INPUTS {n_inputs}
#define {macro}_N_OUTPUTS {n_outputs}

#ifdef __cplusplus
extern "C" {{
#endif

int {name}_predict(const double *x, double *mean, double *std);

#ifdef __cplusplus
}}
#endif

#endif
"""


def header_text(
    emulator: Emulator, name: str, input_names: Any, scaling: Floats, noisy: bool
) -> str:
    link, schema = emulator.link, emulator.schema
    outputs = link.labels if isinstance(link, Classes) else schema.output_names.tolist()
    if isinstance(link, Classes):
        meaning = "mean is each class's probability p, and std is sqrt(p (1 - p))."
    elif noisy:
        meaning = "std is the standard deviation of a new run, with its noise."
    else:
        meaning = "std is the standard deviation of the function, without noise."
    origin, scale, shift = scaling.T
    X = (emulator.table.without_slopes.X - shift) * scale + origin
    inputs = [
        line for k, one in enumerate(input_names) for line in _input(emulator, k, one, X[:, k])
    ]
    listed = [f"mean[{k}]  {_quoted(one)}" for k, one in enumerate(outputs[:_MOST_LISTED])]
    listed += ["and so on, in the order of the table"] * (len(outputs) > _MOST_LISTED)
    failures = "\n * Some runs failed, and it does not say where others would."
    return _TEXT.format(
        signature=SIGNATURE,
        name=name,
        macro=name.upper(),
        n_runs=len(X),
        n_inputs=len(schema.inputs),
        n_outputs=len(outputs),
        inputs="\n".join(f" *   {line}" for line in inputs),
        outputs="\n".join(f" *   {line}" for line in listed),
        meaning=meaning,
        failures=failures if len(emulator.failed) else "",
    )


def _input(emulator: Emulator, k: int, name: str, values: Floats) -> list[str]:
    column, start = emulator.schema.inputs[k], f"x[{k}]  {_quoted(name)}"
    if column.kind == "boolean":
        return [f"{start}: 0 for false, and 1 for true"]
    if column.kind == "number":
        return [f"{start}: from {np.fmin.reduce(values):.6g} to {np.fmax.reduce(values):.6g}"]
    labels = ["missing" if one is None else _quoted(one) for one in column.levels]
    codes = [f"      {code} = {one}" for code, one in enumerate([*labels, "any other"])]
    return [f"{start}: a code", *codes]


def _quoted(label: Any) -> str:
    """The label's repr, escaped so that it cannot end or begin a C comment, or form a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", r"\\", repr(label))
