"""Fit a field, which is a table of very many outputs, by learning from samples of them.

Output j is m_j + s_j (f(x)' b_j + z_j(x)), where the z_j are independent given the parameters, and
share a correlation function. A sample of an output group gives the posterior of that function, the
basis f, and the parts of the variance model that the group shares. Given those, each output's own
runs give its group, mean m_j, scale s_j, coefficients b_j, process variance and local factors.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._data.fields import blocks_of, is_field, sample_of
from .._data.observations import Observations
from .._data.sites import Sites
from .._emulator.bounds import PredictionBounds, reached
from .._emulator.correlations import left_out_errors
from .._emulator.frozen import Process
from .._emulator.krigings import Krigings
from .._emulator.predictor import Predictor
from .._emulator.variance_surface import LocalSmoother
from .._model.blockwise import condition
from .._model.validation import Validator
from .._numerics.statistics import TINY
from .._runtime.remarks import held_back
from .._typing import Floats, Ints
from .process import fit_process
from .recipes import Recipe
from .runs import with_other_outputs
from .trend import compact_trend
from .updating import conditioned
from .variances.smoother import fit_smoother
from .variances.table import FEW_NEIGHBOURS

# The outputs of a field are far from independent, so a larger sample would hardly narrow the
# posterior. The time of each likelihood grows with it.
_SAMPLE = 250
# The outputs at which every draw predicts, so that the draws to keep can be chosen. With 256, a
# chain would hold more memory than 30,000 outputs do.
_MONITORED = 32
# Each kept draw costs a product with y in every prediction. So many give the intervals of forty
# draws, whereas a single draw makes them too narrow.
_MOST_DRAWS = 6
# What an output may lose by sharing a kernel, in log density at each site: about a tenth of its
# error. A table allows far more, but a further group costs one fit however many outputs it serves.
_LARGEST_LOSS = 0.1
# The largest typical std, in sds of an output. One sd already says that the inputs explain nothing.
_WIDEST = 2.0


@dataclass(frozen=True)
class Outputs:
    """Some `columns` of a table, at the `rows` of a mask. Nothing is copied until it is `read`."""

    table: Observations
    rows: np.ndarray
    columns: Ints

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, places: Ints | slice) -> Self:
        return replace(self, columns=self.columns[places])

    def read(self) -> Observations:
        return self.table.of_outputs(self.columns)[self.rows]


@dataclass(frozen=True)
class OutputGroup:
    """The process of the outputs at these `places`, and the warnings that its fit held back."""

    places: Ints
    process: Process
    remarks: list[Warning]


def for_a_field(recipe: Recipe) -> Recipe:
    effort = replace(
        recipe.settings.effort,
        most_monitored=_MONITORED,
        most_kept=_MOST_DRAWS,
        largest_loss=_LARGEST_LOSS,
    )
    return replace(recipe, settings=replace(recipe.settings, effort=effort))


def fit_parts(
    outputs: Outputs, parts: list[Ints], recipe: Recipe, rng: np.random.Generator
) -> list[OutputGroup]:
    """Fit an output group to each of the `parts`, which hold places among the `outputs`.

    In a field the parts may be samples, and every other output joins the group that predicts it
    best. `rng` is not advanced.
    """
    if not is_field(len(outputs)):
        return [_learned(outputs, part, recipe, rng) for part in parts]
    samples = (
        part[sample_of(len(part), _SAMPLE)] if len(part) > _SAMPLE else part for part in parts
    )
    groups, out = [_learned(outputs, sample, recipe, rng) for sample in samples], []
    labels = _best_groups(outputs, groups)
    for label, group in enumerate(groups):
        places = np.flatnonzero(labels == label)
        process = _extended(group.process, outputs[places], np.searchsorted(places, group.places))
        out.append(OutputGroup(places, process, group.remarks))
    return out


def _extended(learned: Process, outputs: Outputs, sample: Ints) -> Process:
    """Extend a process to all the `outputs`. It was `learned` from those at the places `sample`."""
    t = len(outputs)
    y, scatter = np.empty((len(learned.runs), t)), np.zeros((len(learned.runs), t))
    deviations = None if learned.rows.deviations is None else np.empty((len(learned.rows.runs), t))
    y_mean, y_scale = np.empty(t), np.empty(t)
    for block in blocks_of(t):
        own = with_other_outputs(learned, outputs[block].read())
        y[:, block], y_mean[block], y_scale[block] = own.observations.y, own.y_mean, own.y_scale
        if deviations is not None:
            scatter[:, block], deviations[:, block] = own.observations.scatter, own.rows.deviations
    runs = replace(learned.runs, y=y, scatter=scatter)

    # Between an input's grid values, each output gets the sample's sd, in its own scale.
    sds = np.sqrt(np.mean(learned.gaps.sds**2, axis=1, keepdims=True))
    stale = replace(
        learned,
        outputs=np.arange(t),
        y_mean=y_mean,
        y_scale=y_scale,
        runs=runs,
        rows=replace(learned.rows, deviations=deviations),
        bounds=_bounds(learned, runs),
        gaps=replace(learned.gaps, sds=sds.repeat(t, axis=1)),
        report=_in_other_units(learned.report, y_scale[0] / learned.y_scale[0]),
    )
    predictor, values, _ = conditioned(stale)
    process, surface = predictor.process, learned.surface
    if surface is not None and surface.smoother is not None:
        surface = replace(surface, smoother=_smoother(process, sample))
    of_fit = None if learned.draws.log_likelihoods is None else values
    return replace(process, draws=replace(process.draws, log_likelihoods=of_fit), surface=surface)


def _learned(
    outputs: Outputs, places: Ints, recipe: Recipe, rng: np.random.Generator
) -> OutputGroup:
    with held_back() as remarks:
        process = fit_process(outputs[places].read(), recipe, deepcopy(rng))
    in_a_field = is_field(outputs.table.y.shape[1])
    return OutputGroup(places, _within_the_spread(process) if in_a_field else process, remarks)


def _best_groups(outputs: Outputs, groups: list[OutputGroup]) -> Ints:
    """For each output, the group whose main draw has the least mean absolute leave-one-out error.

    Likelihoods would not compare across different bases and noises. A sample stays in its group.
    """
    labels = np.zeros(len(outputs), int)
    each = [Krigings(group.process) for group in groups]
    for block in blocks_of(len(outputs)) if len(groups) > 1 else []:
        table = outputs[block].read()
        labels[block] = np.argmin([_left_out_error(one, table) for one in each], axis=0)
    for label, group in enumerate(groups):
        labels[group.places] = label
    return labels


def _left_out_error(learned: Krigings, table: Observations) -> Floats:
    """The mean absolute leave-one-out error of each of the table's outputs, in its own units."""
    process, runs = learned.process, with_other_outputs(learned.process, table)
    model = replace(learned.model(), runs=runs.observations)
    parameters, sites = learned.parameters[process.main_draw], np.arange(len(model.runs.values))
    count = None if process.neighbourhood is None else FEW_NEIGHBOURS
    fit = condition(model, parameters)
    validator = Validator(model, parameters, np.ones(len(runs.y_scale)), sites, fit, count)
    return np.abs(validator.residuals(sites).errors).mean(axis=0) * runs.y_scale


def _in_other_units(report: dict[str, Any], ratio: float) -> dict[str, Any]:
    """Rescale a report's draws of the process variance, which are in the first output's units."""
    if "variance" not in (posterior := report["posterior_"]):
        return report
    return report | {"posterior_": posterior | {"variance": posterior["variance"] * ratio**2}}


def _within_the_spread(process: Process) -> Process:
    """Cap the factor c, so that the typical std stays within a few sds of the outputs themselves.

    At the rim of a constant region, an output moves in only a run or two. A fold without those runs
    has no variance, so that its errors could ask for an unlimited c.
    """
    if process.std_factor <= _WIDEST:
        return process
    stds = left_out_errors(Predictor(process))[1][process.runs.values]
    sds = process.runs.without_slopes.y.std(axis=0) + TINY
    excess = np.median(np.sqrt(np.mean(stds**2, axis=0)) / sds) / _WIDEST
    return replace(process, std_factor=max(1.0, float(process.std_factor / max(excess, 1))))


def _bounds(learned: Process, runs: Observations) -> PredictionBounds:
    """Bounds that lie as many spans beyond each output's values as the sample's bounds do."""
    spans = learned.bounds.margin.sum() / (np.ptp(reached(learned.runs), axis=0).sum() + TINY)
    values = runs.without_slopes
    return PredictionBounds.around(reached(runs), spans, compact_trend(values.X, values.y))


def _smoother(process: Process, sample: Ints) -> LocalSmoother:
    """Find each output's local factors of the std, from its own leave-one-out errors.

    The process has the sample's factors, which came from the mode, whereas these come from the main
    draw. So at each site they are scaled to agree on the sample, for which the width of the
    intervals was set.
    """
    assert process.surface is not None
    additive, learned = process.surface.additive, process.surface.smoother
    assert learned is not None
    krigings, sites, t = Krigings(process), Sites.of(process.runs.X), len(process.outputs)
    whole, parameters = krigings.model(), krigings.parameters[process.main_draw]
    count = None if process.neighbourhood is None else FEW_NEIGHBOURS
    every = np.arange(learned.weights.shape[1])

    def sizes_of(places: Ints | slice) -> Floats:
        runs = replace(process.runs.of_outputs(places), noise_shape=None)
        model = replace(whole, runs=runs)
        fit = condition(model, parameters)
        if len(sites.replicated):
            model = replace(model, runs=runs.by_site(sites), terms=model.terms[sites.first])
        given = None if len(sites.replicated) and count is None else fit
        residuals = Validator(model, parameters, fit.scale, every, given, count).residuals(every)
        return fit_smoother(residuals, additive(model.runs.without_slopes.X), len(every)).sizes

    kinds = 1 if np.array_equal(*learned.sizes) and np.array_equal(*learned.weights) else 2
    ratios = (learned.sizes.sum(axis=2) + TINY) / (sizes_of(sample).sum(axis=2) + TINY)
    sizes = np.empty((kinds, len(every), t))
    for block in blocks_of(t):
        sizes[..., block] = (sizes_of(block) * ratios[..., None])[:kinds]
    overall = (learned.weights[:, None] @ sizes)[:, 0] / learned.weights.sum(axis=1)[:, None]
    return replace(learned, sizes=sizes, overall=np.maximum(overall, learned.overall.min()))
