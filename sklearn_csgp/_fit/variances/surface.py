"""Learn how s and h vary over the inputs, and choose by held-out folds how rich they may be."""

import numpy as np

from ..._emulator.variance_surface import (
    FUNCTION,
    N_NEAREST,
    NOISE,
    AdditivePart,
    LocalSmoother,
    VarianceSurface,
)
from ..._model.validation import Residuals
from ..._typing import Floats
from .additive import APART, CONSTANT, TOGETHER, PriorSds, fit_additive_part
from .scoring import error_gains, is_clear, log_densities, noise_share, repeats
from .smoother import fit_smoother, variants
from .table import FEW_NEIGHBOURS, Fold, ResidualTable

_SITES_FOR_ADDITIVE = 4000
_CONSTANT, _ADDITIVE, _SMOOTHED = 0, 1, 2  # places among the options: see `_options`
# At held-out sites, a surface must gain so many standard errors, and this log density at each.
_SURE, _WORTHWHILE = 2.0, 0.004
_NEGLIGIBLE_SHARE = 0.02  # noise with less of a typical error's variance gets no shape of its own
_HARMLESS = 1.002  # the factor by which the plain RMSE may grow, while the weighted errors shrink


class SurfaceLearner:
    """Chooses between an additive surface and one with a smoother, by cross-validation.

    `improvement` is the held-out log density that the choice adds at each site, over constant
    variances, and `is_clear` says whether that is significant. `residuals` are the leave-one-out
    residuals of the first sites.
    """

    def __init__(self, table: ResidualTable) -> None:
        self.table, first = table, np.arange(min(len(table.X), _SITES_FOR_ADDITIVE))
        self.residuals = table.everywhere.residuals(first, FEW_NEIGHBOURS)
        self._priors = self._choose_priors()
        in_folds = [self._options(fold) for fold in table.folds]
        self._held_out = [np.concatenate(logs, axis=1) for logs in zip(*in_folds, strict=True)]
        scores = np.array([log_densities(table.in_folds, logs) for logs in self._held_out])
        best = _ADDITIVE + int(np.argmax(scores[_ADDITIVE:].sum(axis=1)))
        is_local = is_clear(scores[best] - scores[_ADDITIVE], 1, _WORTHWHILE)
        self._choice = best if is_local else _ADDITIVE
        gains = scores[self._choice] - scores[_CONSTANT]
        self.improvement, self.is_clear = float(gains.mean()), is_clear(gains, _SURE, _WORTHWHILE)

    @property
    def in_folds(self) -> Floats:
        """The chosen log factors at the sites of all the folds, each learned without its fold."""
        return self._held_out[self._choice]

    def without(self, fold: Fold) -> Floats:
        """The chosen log factors at the sites of any one fold, learned without that fold."""
        return self._options(fold)[self._choice]

    def on_all_sites(self) -> VarianceSurface:
        """The surface of the chosen kind, with no fold held out."""
        residuals, n = self.residuals, len(self.table.X)
        if self._choice >= _SMOOTHED and len(residuals) < n:
            rest = self.table.everywhere.residuals(np.arange(len(residuals), n), FEW_NEIGHBOURS)
            residuals = Residuals.joined([residuals, rest])
        additive, smoother = self._fit(residuals)
        chosen = variants(smoother)[self._choice - _SMOOTHED] if self._choice >= _SMOOTHED else None
        return VarianceSurface(self.table.fit.parameters.ranges, additive, chosen)

    def is_improved(self, new: Residuals, logs: Floats, standard_errors: float) -> bool:
        """Whether other errors at the same sites are smaller, in the stds that `logs` give."""
        old = self.residuals
        is_harmless = np.linalg.norm(new.errors) < _HARMLESS * np.linalg.norm(old.errors)
        return bool(is_harmless) and is_clear(error_gains(old, new, logs), standard_errors)

    def _choose_priors(self) -> PriorSds:
        """Decide whether s and h may differ in shape.

        The sizes of errors show only the sum of the variances, which two shapes always fit better
        than one. So without replicates, two are allowed only if their ratio makes kriging better.
        """
        table, residuals = self.table, self.residuals
        if repeats(residuals).mean() >= 1 / 2:
            return APART
        if noise_share(residuals) < _NEGLIGIBLE_SHARE:
            return TOGETHER
        logs = fit_additive_part(table.X[residuals.sites], residuals, APART)(table.X)
        weighted = table.with_noise_shape(np.exp(logs[NOISE] - logs[FUNCTION]))
        other = weighted.residuals(residuals.sites, FEW_NEIGHBOURS)
        return APART if self.is_improved(other, logs[:, residuals.sites, None], _SURE) else TOGETHER

    def _options(self, fold: Fold) -> list[Floats]:
        """The log factors (2, m, t or 1) at a fold's sites, under each kind of surface.

        The constant comes first, then the additive part, and then that with each smoother.
        """
        X, held = self.table.X, fold.held.sites
        nearest = fold.validator.nearest(held, N_NEAREST)
        sites = np.union1d(fold.kept[:_SITES_FOR_ADDITIVE], nearest)
        residuals = fold.validator.residuals(sites, FEW_NEIGHBOURS)
        additive, smoother = self._fit(residuals)
        first = residuals[:_SITES_FOR_ADDITIVE]
        constant = fit_additive_part(X[first.sites], first, CONSTANT)
        flat, smooth = (one(X[held])[:, :, None] for one in (constant, additive))
        return [flat, smooth, *(smooth + one(nearest) for one in variants(smoother))]

    def _fit(self, residuals: Residuals) -> tuple[AdditivePart, LocalSmoother]:
        X, first = self.table.X, residuals[:_SITES_FOR_ADDITIVE]
        additive = fit_additive_part(X[first.sites], first, self._priors)
        return additive, fit_smoother(residuals, additive(X[residuals.sites]), len(X))
