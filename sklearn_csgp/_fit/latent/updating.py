"""Add rows to latent processes. Their draws stay, and their pseudo-observations are renewed."""

from dataclasses import replace

import numpy as np

from ..._covariance.maps import through
from ..._data.observations import Observations
from ..._data.sites import SAME_SITE, Sites, first_alike
from ..._emulator.discrete import Discrete
from ..._emulator.evaluator import Evaluator
from ..._emulator.frozen import Emulator, Process, RowIndex
from ..._emulator.krigings import Krigings
from ..._emulator.latent import SiteSums, latent_model
from ..._emulator.predictor import Predictor
from ..._inference.propagation import LatentModel, posterior, with_pseudo
from ..._linalg.vecchia.counts import usual_counts
from ..._model.tallies import Tallies
from ..._model.tilted import Tilted
from ..._runtime.remarks import remark
from ..._typing import Floats
from ..updating import UpdateOptions, conditioned, require_nothing_unseen, reweighted
from ..variances.grid_gaps import split_gaps
from .process import latent_bounds
from .settling import FINE, ROUGH

# The fit is compared with a more flexible process, which has this much more variance, perhaps no
# range above this, and pseudo-observations from so many sweeps.
_ADDED_VARIANCE, _SHORT_RANGE, _SWEEPS = 4.0, 0.5, 4
# For a warning, that process must gain so much log evidence in all, and so much by the new rows.
_BETTER, _BY_NEW_ROWS = 1.0, 3.0


def update_latent(
    old: Evaluator, emulator: Emulator, table: Observations, options: UpdateOptions
) -> list[Predictor]:
    """A predictor for each output, given the new rows in `table`. The `emulator` has them too."""
    out = []
    for predictor in old.predictors:
        rows = table[~np.isnan(table.y[:, predictor.process.outputs[0]])]
        out.append(_update_output(emulator, predictor, rows, options) if len(rows) else predictor)
    return out


def _update_output(
    emulator: Emulator, old: Predictor, table: Observations, options: UpdateOptions
) -> Predictor:
    require_nothing_unseen(old.process, table.X, options.names)
    new, tallies = _appended(emulator, old, table)
    if (near := new.neighbourhood) is not None:
        in_fit, in_prediction = usual_counts(len(new.runs), options.n_neighbors)
        near = replace(near, in_fit=in_fit, in_prediction=max(near.in_prediction, in_prediction))
    krigings = Krigings(new := replace(new, neighbourhood=near))
    draws, main, tolerance = new.draws, krigings.parameters[new.main_draw], ROUGH if near else FINE
    after, cavities = LatentModel(krigings.model(), main, tallies).propagated(tolerance)
    before = latent_model(emulator, old, main)
    if len(draws) > 1 and near is None:  # on more sites, the draws hardly differ
        if (of_fit := draws.log_likelihoods) is None:
            of_fit = _evidences(before, krigings)
        weights = reweighted(draws, _evidences(after, krigings) - of_fit)
        draws = replace(draws, log_likelihoods=of_fit, updated_weights=weights)
    _warn_if_too_flat(before, after)
    diagnostics = new.report["diagnostics_"] | {"n_sites": len(new.runs)}
    new = replace(
        new,
        runs=after.model.runs,
        draws=draws,
        bounds=latent_bounds(posterior(after.pseudo, cavities)[0], new.bounds.trend),
        gaps=split_gaps(new.gaps, table.X),
        report=new.report | {"diagnostics_": diagnostics},
    )
    return conditioned(new)[0]


def _appended(emulator: Emulator, old: Predictor, table: Observations) -> tuple[Process, Tallies]:
    """The process with the new rows and sites, and the tallies of all its sites.

    A new site's first cavity is the old prediction there.
    """
    process, n = old.process, len(old.process.runs)
    X = through(process.maps, table.X)
    order = np.lexsort(X.T)[np.random.default_rng(0).permutation(len(X))]
    leaders = first_alike(np.round((X := np.vstack([process.runs.X, X[order]])) / SAME_SITE))
    leaders[:n] = np.arange(n)
    sites = Sites(*np.unique(leaders, return_inverse=True))
    numbers, of_new = table.numbers, sites.of_rows[n:][np.argsort(order)]
    rows = RowIndex(np.append(process.rows.numbers, numbers), np.append(process.rows.runs, of_new))
    link, sums = emulator.link, SiteSums.of(emulator, new := replace(process, rows=rows))
    assert isinstance(link, Discrete)
    mean, std = old.moments(sums.inputs, noisy=False)[..., 0].T
    tallies = sums.tallies(link, int(process.outputs[0]), mean)
    runs = Observations.of_single_rows(X[sites.first], np.zeros((len(sites), 1)))
    runs = with_pseudo(runs, Tilted(tallies, mean, std**2).pseudo_observations(False))
    return replace(new, runs=process.runs.followed_by(runs[n:])), tallies


def _evidences(state: LatentModel, krigings: Krigings) -> Floats:
    return np.array([replace(state, parameters=one).log_evidence() for one in krigings.parameters])


def _warn_if_too_flat(before: LatentModel, after: LatentModel) -> None:
    """A process that was fitted to nearly flat rows cannot follow new ones that are not."""
    gain = _gain_by_flexibility(after)
    if gain > _BETTER and gain - _gain_by_flexibility(before) > _BY_NEW_ROWS:
        remark(
            "The new rows lie far from what any draw expected. They were added, but the emulator "
            "is too flat to follow them, and may be wrong near them. Check the rows, and call fit "
            "with all of them."
        )


def _gain_by_flexibility(state: LatentModel) -> float:
    """The log evidence that more variance would add, with the same ranges or with short ones."""
    wider = replace(state.parameters, variance=state.parameters.variance + _ADDED_VARIANCE)
    rivals = wider, wider.with_covariance(ranges=np.minimum(wider.ranges, _SHORT_RANGE))
    found = (replace(state, parameters=one).propagated(ROUGH, _SWEEPS)[0] for one in rivals)
    return max(one.log_evidence() for one in found) - state.log_evidence()
