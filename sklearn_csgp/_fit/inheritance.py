"""Fit and update processes whose rows inherit the errors of a lower fidelity or of a donor.

That "parent" is known only through its emulator. A process is given its rows less the parent's
plug-in mean, and less `offsets`, the estimated errors of that mean. Otherwise it would take those
errors for roughness of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._covariance.maps import Scaling, through
from .._data.frames import evenly_thinned
from .._data.observations import Observations
from .._emulator.bounds import PredictionBounds, reached
from .._emulator.cells import may_share_a_cell, runs_at_inputs
from .._emulator.evaluator import Evaluator
from .._emulator.frozen import Emulator, Process
from .._emulator.inherited_variance import process_variances
from .._emulator.predictor import Predictor
from .._numerics.statistics import TINY
from .._typing import Floats, Ints
from .autoregression import Autoregression, Relation
from .groups import update_groups
from .missing import patterns
from .updating import UpdateOptions, conditioned

# An output is related to its parent on at most so many runs, or fewer if their cube times the
# outputs would pass this work. If those are only a sample, the offsets are 0 until `reestimated`.
_MOST_RUNS, _MOST_WORK, _FEWEST_RUNS = 120, 1e7, 30
_POINTS_OF_DESIGN = 300  # so many sites give the design's radius, and a function's sd over it


@dataclass(frozen=True)
class Parents:
    """The emulator fitted so far, a sample of all the sites, and each output's sd over those."""

    evaluator: Evaluator
    design: Floats
    spreads: Floats

    @classmethod
    def of(cls, evaluator: Evaluator) -> Self:
        emulator = evaluator.emulator
        X = np.unique(emulator.schema.embedding(emulator.table.without_slopes.X), axis=0)
        design = evenly_thinned(X, _POINTS_OF_DESIGN)
        return cls(evaluator, design, evaluator.linked_mean(design, emulator.top).std(axis=0))

    def relate(
        self, table: Observations, parents: Ints, usual: Floats | None = None
    ) -> Iterator[tuple[int, Relation]]:
        """Yield each column k of the table, with its `Relation` to the output `parents[k]`.

        `usual` is as in `Autoregression.relate`, for each column. The relation's `inherited` has an
        entry for every row of the table, and is measured from the parent's plug-in mean.
        """
        most = int(np.clip((_MOST_WORK / len(parents)) ** (1 / 3), _FEWEST_RUNS, _MOST_RUNS))
        evaluator, top = self.evaluator, self.evaluator.emulator.top
        for columns in patterns(is_there := ~np.isnan(table.y)):
            every = np.flatnonzero(is_there[:, columns[0]])
            rows = every[table.is_value[every]]
            rows = rows[np.lexsort([*table.y[np.ix_(rows, columns)].T, *table.X[rows].T])]
            X = table.X[rows := evenly_thinned(rows, most)]
            mean, covariance = evaluator.linked_covariance(X, top, noisy=False)
            shift = mean - evaluator.plug_in_mean(X, evaluator.terms[top])
            grid = Autoregression(self._views(X))
            for k, j in zip(columns, parents[columns], strict=True):
                moments = mean[:, j], covariance[..., j], self.spreads[j]
                found = grid.relate(table.y[rows, k], *moments, None if usual is None else usual[k])
                inherited = np.zeros(len(table))
                if len(rows) == len(every) and not evaluator.is_in_cells:
                    inherited[rows] = found.inherited + found.coefficient * shift[:, j]
                yield k, replace(found, inherited=inherited)

    def _views(self, X: Floats) -> list[Floats]:
        """The inputs once merely scaled, and once as the cheapest fidelity's kernel sees them."""
        first, both = self.evaluator.at_level(0)[0], np.vstack([self.design, X])
        covariance = first.krigings.parameters[first.process.main_draw].covariance
        views = (
            Scaling.of(self.design)(both),
            covariance.coordinates(through(first.process.maps, both)),
        )
        n = len(self.design)
        return [view[n:] / (np.sqrt(view[:n].var(axis=0).sum()) + TINY) for view in views]


def with_offsets(
    process: Process, table: Observations, offsets: Floats, parents: Evaluator
) -> Process:
    """Record in the process the offsets (row, output) that were taken from the table's y.

    Offsets of 0 are kept too if that gives the runs a single cell, where co-kriging is exact. It
    cannot if their `parents` need several already.
    """
    own = np.zeros(process.runs.y.shape)
    rows = np.searchsorted(table.numbers, process.rows.numbers)
    own[process.rows.runs] = offsets[np.ix_(rows, process.outputs)]
    joins_cells = not parents.is_in_cells and may_share_a_cell(len(own), table.y.shape[1])
    return replace(process, offsets=own if own.any() or joins_cells else None)


def reestimated(emulator: Emulator, predictors: list[Predictor]) -> list[Predictor]:
    """Estimate the highest fidelity's process variances and offsets from the joint likelihood."""
    if (cokriging := Evaluator(emulator, predictors).cokriging) is None:
        return predictors
    out, last = list(predictors), {steps[-1].process for steps in cokriging.steps.values()}
    for number in last:
        process = (predictor := out[number]).process
        parameters = predictor.krigings.parameters[process.main_draw]
        ratios = process_variances(cokriging, number, process, parameters)
        ratios /= process.draws.variance[process.main_draw]
        out[number] = _with_variances(predictor, process.draws.variance * ratios)

    cokriging = Evaluator(emulator, out).cokriging
    assert cokriging is not None
    if len(cokriging.cells) > 1:  # the offsets of different cells would not join up
        return out
    moves = {number: np.zeros(out[number].process.runs.y.shape) for number in last}
    for number in last:
        for cell, chain in cokriging.ending_in(number):
            moves[number][cell.runs[number].numbers, chain.steps[-1].column] = (
                chain.unexplained_offsets
            )
    for number, move in moves.items():
        process = out[number].process
        offsets = move + (0 if process.offsets is None else process.offsets)
        moved = replace(_shifted(process, -move), offsets=offsets)
        predictor = conditioned(replace(moved, bounds=_wider_bounds(moved)))[0]
        out[number] = _with_variances(predictor, process.draws.variance)
    return out


def update_inheriting(
    old: Evaluator,
    new: Evaluator,
    processes: list[Process],
    table: Observations,
    options: UpdateOptions,
) -> list[Predictor]:
    """Add the table's rows to some processes of one fidelity.

    `new` has their parents, already updated. The old runs are shifted by the change in the parents'
    mean.
    """
    fidelity, is_joint, stale = processes[0].level, old.cokriging is not None, []
    for process in processes:
        runs = runs_at_inputs(old.emulator, process)
        shifts = runs.observed(
            lambda X: old.carried_mean(X, fidelity) - new.carried_mean(X, fidelity)
        )[:, process.outputs]
        shifts += 0 if process.offsets is None else process.offsets
        offsets = None if process.offsets is None else 0 * process.offsets
        stale.append(replace(_shifted(process, shifts), offsets=offsets))
    if len(table):
        table = replace(table, y=table.y - table.observed(lambda X: new.carried_mean(X, fidelity)))
    out = update_groups(stale, table, replace(options, judges_rows=not is_joint))
    if not is_joint:
        return out
    # Without their offsets, the rows say nothing of the process variance by themselves.
    variances = {
        j: v for p in processes for j, v in zip(p.outputs, p.draws.variance.T, strict=True)
    }
    return [
        _with_variances(one, np.transpose([variances[j] for j in one.process.outputs]))
        for one in out
    ]


def _with_variances(predictor: Predictor, variances: Floats) -> Predictor:
    process = predictor.process
    draws = replace(process.draws, variance=variances)
    return Predictor(replace(process, draws=draws), predictor.krigings.kept)


def _shifted(process: Process, shifts: Floats) -> Process:
    """Add `shifts` to the runs' outputs. The caller must condition the draws on them again."""
    runs = replace(process.runs, y=process.runs.y + shifts / process.y_scale)
    return replace(process, runs=runs, draws=replace(process.draws, log_likelihoods=None))


def _wider_bounds(process: Process) -> PredictionBounds:
    """The process's bounds, widened to hold its shifted runs."""
    (low, high), margin, y = process.bounds.limits, process.bounds.margin, reached(process.runs)
    margin = np.maximum(margin, np.ptp(y, axis=0))
    ends = np.minimum(low, y.min(axis=0) - margin), np.maximum(high, y.max(axis=0) + margin)
    return PredictionBounds(np.array(ends), margin, process.bounds.trend)
