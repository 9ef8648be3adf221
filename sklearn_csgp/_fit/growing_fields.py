"""Let an update of a field take outputs that were constant, but move in the new runs.

New runs often reach a little way into a constant region. An output there is like those at the
region's edge, so it takes the parameters of the output group that moved in the fewest runs. An
update of an ordinary table refuses such rows instead.
"""

from dataclasses import replace

import numpy as np

from .._data.observations import Observations
from .._data.replicates import SAME_OUTPUT
from .._emulator.frozen import Process
from .._typing import Floats
from .updating import conditioned


def part_moving_outputs(
    processes: list[Process], table: Observations
) -> tuple[list[Process], list[Process]]:
    """Return the processes less any constant outputs that move, and new processes for those.

    Under known noise an output group shares one process variance, so it can take no such outputs.
    """
    if table.noise_variance is not None:
        return processes, []
    lenders, others, moving = [one for one in processes if one.varies], [], []
    for old in processes:
        alike = [one for one in lenders if np.array_equal(one.rows.numbers, old.rows.numbers)]
        if old.varies or not alike:
            others.append(old)
            continue
        changes = table.y[:, old.outputs] - old.y_mean * table.is_value[:, None]
        sizes = np.fmax.reduce(np.abs(changes), initial=0)
        if (moves := sizes > SAME_OUTPUT * old.y_scale).any():
            lender = min(alike, key=lambda one: np.median(np.abs(one.runs.y)))
            moving.append(_lent(lender, old.of_outputs(np.flatnonzero(moves)), sizes[moves]))
        if not moves.all():
            others.append(old.of_outputs(np.flatnonzero(~moves)))
    return others, moving


def _lent(lender: Process, constant: Process, scales: Floats) -> Process:
    """A process for the constant outputs, with the lender's parameters and these scales."""
    t = len(scales)
    like, zeros = lender.of_outputs(np.zeros(t, int)), np.zeros((len(lender.runs), t))
    deviations = None if like.rows.deviations is None else 0 * like.rows.deviations
    stale = replace(
        like,
        outputs=constant.outputs,
        y_mean=constant.y_mean,
        y_scale=scales,
        runs=replace(like.runs, y=zeros, scatter=zeros),
        rows=replace(like.rows, deviations=deviations),
        bounds=replace(
            constant.bounds, margin=np.ones(t), trend=np.zeros((t, 1, like.runs.X.shape[1] + 1))
        ),
        surface=None,
        offsets=None,
        doubts=None,
    )
    return conditioned(stale)[0].process
