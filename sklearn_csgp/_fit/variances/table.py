"""The table of held-out residuals, from which the whole variance model is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._data.sites import Sites
from ..._model.blockwise import condition
from ..._model.likelihood import Fit, Model, Parameters
from ..._model.validation import Residuals, Validator
from ..._typing import Floats, Ints
from ..selection.plan import Plan
from ..selection.site_groups import group_folds

# A refit takes the model without one fold, and the parameters that all the runs gave.
Refit = Callable[[Model, Parameters], Fit]

N_FOLDS = 5
_ENOUGH_HELD = 1500  # sites, beside the reserved ones; they settle a variance to about 4%
_SITES_TO_FIX_A_TERM = 100  # with so many for each term, a fold hardly moves the coefficients
# So many neighbours show where the errors are large as well as all those of a prediction do.
FEW_NEIGHBOURS = 40


@dataclass(frozen=True)
class Fold:
    """The residuals at `held`-out sites, from a `validator` that has only the `kept` sites.

    Neighbouring sites share part of their errors. So whatever is checked on a fold must be learned
    from that validator's own residuals.
    """

    held: Residuals
    kept: Ints
    validator: Validator
    parameters: Parameters


class ResidualTable:
    """The folds of a plan's model, which `fit` conditions on all the runs.

    Sites are in random order. A `refit` finds the parameters anew for each fold, without it.
    """

    def __init__(self, plan: Plan, fit: Fit, refit: Refit | None = None) -> None:
        self.fit, self._refit = fit, refit
        self.n_factorizations = 1  # of all the runs; the first was that of `fit`
        self.sites, self.model = Sites.of(fit.model.runs.X), fit.model
        if len(self.sites.replicated):
            runs, terms = fit.model.runs.by_site(self.sites), fit.model.terms[self.sites.first]
            self.model = replace(fit.model, runs=runs, terms=terms)
        self.X = self.model.runs.without_slopes.X
        self._all = np.arange(len(self.X))
        # Refitted folds are small and each has its own parameters, so they cover all the sites.
        self.n_reserved = 0 if refit else plan.n_reserved

    @property
    def of_runs(self) -> Ints:
        """The site of each of the fit's runs. A slope has its owner's."""
        return self.model.runs.places_of_owners[self.sites.of_rows]

    @cached_property
    def everywhere(self) -> Validator:
        """A validator that is given all the sites, so that its residuals are leave-one-out."""
        return self._validator(self._all, self.fit.parameters)

    def with_noise_shape(self, shape: Floats) -> Validator:
        """A validator like `everywhere`, with each site's nugget multiplied by its `shape`."""
        fit = self.fit
        runs = replace(self.model.runs, noise_shape=shape[self.model.runs.places_of_owners])
        model = replace(self.model, runs=runs)
        if model.solver.neighbourhood is None:
            self.n_factorizations += 1
            return Validator(model, fit.parameters, fit.scale, self._all)
        return Validator(model, fit.parameters, fit.scale, self._all, fit, FEW_NEIGHBOURS)

    @cached_property
    def reserved(self) -> Fold | None:
        """The fold of the last sites, which have had no part in any choice."""
        return self._fold(self._all[-self.n_reserved :]) if self.n_reserved else None

    @cached_property
    def folds(self) -> list[Fold]:
        """Folds of the sites that are not reserved, from the last, until enough are held out."""
        others = self._all[: len(self._all) - self.n_reserved][::-1]
        count = min(N_FOLDS - bool(self.n_reserved), len(others))
        parts = np.array_split(others, max(count, len(others) // _ENOUGH_HELD))
        return [self._fold(np.sort(held)) for held in parts[: -(-_ENOUGH_HELD // len(parts[0]))]]

    @cached_property
    def in_folds(self) -> Residuals:
        return Residuals.joined([fold.held for fold in self.folds])

    def of_groups(self, labels: Ints) -> Residuals:
        """The residuals when whole site groups are held out."""
        folds = group_folds(labels[: len(self._all)])
        return Residuals.joined([self._fold(held, kept).held for held, kept in folds])

    def _fold(self, held: Ints, kept: Ints | None = None) -> Fold:
        kept = np.delete(self._all, held) if kept is None else kept
        parameters, scale = self.fit.parameters, self.fit.scale
        if self._refit is not None:
            refitted = self._refit(self._subset(kept), parameters)
            parameters, scale = refitted.parameters, refitted.scale
        validator = self._validator(kept, parameters, scale)
        return Fold(validator.residuals(held), kept, validator, parameters)

    def _subset(self, kept: Ints) -> Model:
        return self.model.subset(self.model.runs.with_their_slopes(kept))

    def _validator(
        self, kept: Ints, parameters: Parameters, scale: Floats | None = None
    ) -> Validator:
        model, fit, near = self.model, self.fit, self.model.solver.neighbourhood
        scale = fit.scale if scale is None else scale
        is_same = len(kept) == len(fit.model.runs.values)
        if near is None:
            return Validator(model, parameters, scale, kept, fit if is_same else None)
        if len(kept) < min(len(self._all), _SITES_TO_FIX_A_TERM * len(model.scale_index)):
            fit = condition(self._subset(kept), parameters)
        return Validator(model, parameters, scale, kept, fit, near.in_prediction)
