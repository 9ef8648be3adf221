"""Fit the fidelities of a simulator in turn, from the cheapest (Kennedy and O'Hagan 2000).

Each is a multiple of the one before, plus processes that have their own kernel, mean and noise.
Co-kriging then conditions all the fidelities on all the runs.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.frames import evenly_thinned
from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS
from .._emulator.evaluator import Evaluator
from .._emulator.frozen import DONOR, Emulator, Process
from .._emulator.predictor import Predictor
from .._model.priors import NUGGET_FLOOR
from .._numerics.statistics import LEAST
from .._runtime.remarks import remark
from .._typing import Floats, Ints
from ..kernels import Matern
from .autoregression import USUAL_SIZE, usual_sizes
from .donors import copies_of_donors, fit_lowest
from .groups import fit_columns, update_groups
from .inheritance import Parents, reestimated, update_inheriting, with_offsets
from .missing import patterns
from .process import fit_process
from .recipes import Recipe, recipe_for
from .updating import UpdateOptions, conditioned, warn_of_far_rows

FEWEST_AT_A_HIGHER_FIDELITY = 2
# Two or three runs cannot choose a model. Their process has this kernel, and this range in radii of
# the design. The posterior of its sd has a long tail, so its mean is raised by this share / dof.
_PRIOR_KERNEL, _PRIOR_RANGE, _PRIOR_MARGIN = Matern(2.5), 1.5, 0.5
_ROUNDING = 1e-14  # a squared error this small, relative to the squared prediction, is no misfit
# Cells are checked at so many runs, of which a sound fit misses at most some 5% by two stds.
_MOST_CHECKED, _MOST_MISSED = 200, 0.15


def fit_fidelities(
    emulator: Emulator, table: Observations, recipe: Recipe, rng: np.random.Generator
) -> Evaluator:
    """Fit the processes and the autoregressive coefficients of an emulator that has none yet."""
    (lowest, *others), t = table.by_fidelity(), table.y.shape[1]
    found = fit_lowest(emulator.up_to(0), lowest, recipe, rng)
    for fidelity, own in enumerate(others, start=1):
        parents = Parents.of(found)
        relations = dict(parents.relate(own, np.arange(t), np.full(t, USUAL_SIZE)))
        if t > 1:
            usual = usual_sizes([relations[j] for j in range(t)])
            relations = dict(parents.relate(own, np.arange(t), usual))
        rho, sds, offsets, sizes = (
            np.transpose([getattr(relations[j], name) for j in range(t)])
            for name in ("coefficient", "sd", "inherited", "size")
        )
        below = own.observed(partial(found.plug_in_mean, terms=found.terms[fidelity - 1]))
        rest = replace(own, y=own.y - rho * below - offsets)
        noise = rho**2 * found.noise(parents.design, fidelity - 1).mean(axis=0)
        processes = _fit_difference(rest, parents.design, sizes, noise, recipe, rng)
        more = [
            Predictor(replace(with_offsets(one, own, offsets, found), level=fidelity))
            for one in processes
        ]
        assert found.emulator.coefficient_sds is not None
        grown = replace(
            found.emulator,
            levels=emulator.levels[: fidelity + 1],
            coefficients=np.vstack([found.emulator.coefficients, rho]),
            coefficient_sds=np.vstack([found.emulator.coefficient_sds, sds]),
        )
        found = Evaluator(grown, reestimated(grown, found.predictors + more))
    if others and found.is_in_cells:
        _check_cells(found, others[-1].without_slopes)
    return found


def _check_cells(fitted: Evaluator, top: Observations) -> None:
    """Warn if co-kriging in cells misses the highest fidelity's own runs, which it has seen.

    A cell cannot correct what a process took from the errors that other cells' runs inherit.
    """
    rows = top[evenly_thinned(np.lexsort(top.X.T), _MOST_CHECKED)]
    moments = fitted.linked_moments(rows.X, fitted.emulator.top, noisy=True)
    is_missed = np.sqrt(_squared_errors(rows, moments)) > 2
    if (share := is_missed.sum() / np.sum(~np.isnan(rows.y))) > _MOST_MISSED:
        remark(
            f"The predictions miss {share:.0%} of the highest fidelity's own runs by over two "
            "stds, so the intervals are too narrow. With so many runs above the lowest fidelity, "
            "co-kriging is approximate. Fit fewer of those runs or fewer outputs at a time, or fit "
            "the highest fidelity alone."
        )


def _squared_errors(table: Observations, moments: Floats) -> Floats:
    """The squares of the rows' standardised errors, given their means and stds."""
    variances = moments[:, 1] ** 2 + (0 if table.noise_variance is None else table.noise_variance)
    return (table.y - moments[:, 0]) ** 2 / (variances + _ROUNDING * moments[:, 0] ** 2 + LEAST)


def update_fidelities(
    old: Evaluator, emulator: Emulator, table: Observations, options: UpdateOptions
) -> list[Predictor]:
    """Add the rows of `table` to the processes. The `emulator`'s own table already has them."""
    places, donors = emulator.places_of(table.fidelity, len(table)), emulator.donors
    borrowers = np.flatnonzero(donors.coefficients if donors else [])
    if old.cokriging:
        _warn_of_misfit(old, table.without_slopes, borrowers)
    plain = [one for one in emulator.at_level(0) if not np.isin(one.outputs, borrowers).any()]
    out = update_groups(plain, table[places == 0], options)
    out += copies_of_donors(emulator.donors, out, emulator.at_level(DONOR))
    for fidelity in range(len(emulator.levels)):
        inheriting = [
            one for one in emulator.at_level(fidelity) if all(one is not p for p in plain)
        ]
        if inheriting:
            upto = emulator.up_to(fidelity)
            rows = table[places == fidelity]
            more = update_inheriting(old, Evaluator(upto, out), inheriting, rows, options)
            out = reestimated(upto, out + more)
    return sorted(out, key=lambda one: one.process.level)


def _warn_of_misfit(old: Evaluator, table: Observations, borrowers: Ints) -> None:
    """Check the new values that inherit errors. `update_process` checks all the others."""
    found = old.row_by_row(lambda X, k: old.linked_moments(X, k, True), table.X, table.fidelity)
    squares = _squared_errors(table, found)
    inherits = (old.emulator.places_of(table.fidelity, len(table)) > 0)[:, None]
    inherits = (inherits | np.isin(range(table.y.shape[1]), borrowers)) & ~np.isnan(squares)
    typical = np.sum(squares, axis=0, where=inherits) / np.maximum(inherits.sum(axis=0), 1)
    warn_of_far_rows(float(np.sqrt(typical.max())))


def _fit_difference(
    table: Observations,
    design: Floats,
    sizes: Floats,
    noise: Floats,
    recipe: Recipe,
    rng: np.random.Generator,
) -> list[Process]:
    """Fit the processes of one higher fidelity to what the fidelity below leaves unexplained.

    For each output, `sizes` has the sd that `Autoregression` found, and `noise` the inherited noise
    variance.
    """
    has_enough = np.sum(~np.isnan(table.without_slopes.y), axis=0) >= FEWEST_ROWS
    ample, few = np.flatnonzero(has_enough), np.flatnonzero(~has_enough)
    out = fit_columns(table, ample, recipe, rng) if len(ample) else []
    for columns in (few[own] for own in patterns(~np.isnan(table.y[:, few])) if len(own)):
        own = table.of_outputs(columns)[~np.isnan(table.y[:, columns[0]])]
        is_known = table.noise_variance is not None  # the outputs then share no factorisation
        for part in np.arange(len(columns)).reshape((-1, 1) if is_known else (1, -1)):
            found = _from_the_prior(
                own.of_outputs(part), design, sizes[columns[part]], noise[columns[part]], recipe
            )
            out.append(replace(found, outputs=columns[part]))
    return out


def _from_the_prior(
    table: Observations, design: Floats, sizes: Floats, noise: Floats, recipe: Recipe
) -> Process:
    """A process for two or three runs. Unless a nugget is given, it has the inherited noise."""
    settings, spans = recipe.settings, np.ptp(design, axis=0)
    radius = np.linalg.norm(design.std(axis=0)[spans > 0] / spans[spans > 0])
    kernel, ranges = _PRIOR_KERNEL, np.full(len(spans), _PRIOR_RANGE * (radius or 1))
    sds = (1 + _PRIOR_MARGIN / (len(table.values) - 1)) * sizes
    variances = sds**2 / (1 - kernel(np.sqrt(2) / _PRIOR_RANGE)) + LEAST
    nugget = max(float(np.median(noise / variances)), NUGGET_FLOOR)
    given = replace(
        settings.for_a_trial(),
        whiten=False,
        warp=False,
        heteroscedastic=False,
        basis=None,
        coef_prior=None,
        n_neighbors=None,
        kernel=kernel,
        ranges=ranges,
        nugget=nugget if settings.nugget is None else settings.nugget,
        degree=0,
        inference="fixed",
        solver="dense",
        design=design,
    )
    process = fit_process(table, recipe_for(given), np.random.default_rng(0))
    draws = replace(process.draws, variance=(variances / process.y_scale**2)[None])
    process = conditioned(replace(process, draws=draws))[0].process
    return replace(process, draws=replace(process.draws, variance=draws.variance))
