"""The table of held-out residuals, from which the whole variance model is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._data.sites import Sites
from ..._model.likelihood import Fit, Model, Parameters
from ..._model.split import condition
from ..._model.validation import Residuals, Validator
from ..._typing import Floats, Ints
from ..selection.plan import Plan
from ..selection.site_groups import group_folds

# From the model of the other folds, and the parameters that all the runs gave.
Refit = Callable[[Model, Parameters], Fit]

N_FOLDS = 5
_ENOUGH_HELD = 1500  # sites, beside the reserved ones; they settle a variance to about 4%
_SITES_TO_FIX_A_TERM = 100  # with so many for each, a fold has no say in the mean's coefficients
# Where errors are large shows as well with these neighbours as with all those of a prediction.
FEW_NEIGHBOURS = 40


@dataclass(frozen=True)
class Fold:
    """`held` is predicted as new points would be, by a `validator` that has only the `kept` sites.

    An error at one site is partly its neighbours' doing. So whatever is checked on a fold must be
    learned from that validator's own residuals.
    """

    held: Residuals
    kept: Ints
    validator: Validator
    parameters: Parameters


class ResidualTable:
    """For a plan's model, which `fit` conditions on all the runs. Sites are in random order.

    A `refit` finds the parameters anew for each fold, from the other folds alone.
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
        # Refitted folds must all serve, since each has a few rows and parameters of its own.
        self.n_reserved = 0 if refit else plan.n_reserved

    @property
    def of_runs(self) -> Ints:
        """The site of each of the fit's runs. A slope has its owner's."""
        return self.model.runs.places_of_owners[self.sites.of_rows]

    @cached_property
    def everywhere(self) -> Validator:
        """Given all the sites, so that each is left out alone."""
        return self._validator(self._all, self.fit.parameters)

    def with_noise_shape(self, shape: Floats) -> Validator:
        """As `everywhere`, with the nugget times a shape."""
        fit = self.fit
        runs = replace(self.model.runs, noise_shape=shape[self.model.runs.places_of_owners])
        model = replace(self.model, runs=runs)
        if model.solver.neighbourhood is None:
            self.n_factorizations += 1
            return Validator(model, fit.parameters, fit.scale, self._all)
        return Validator(model, fit.parameters, fit.scale, self._all, fit, FEW_NEIGHBOURS)

    @cached_property
    def reserved(self) -> Fold | None:
        """The last sites, which have had no part in any choice."""
        return self._fold(self._all[-self.n_reserved :]) if self.n_reserved else None

    @cached_property
    def folds(self) -> list[Fold]:
        """Of the other sites, from the last backwards, until enough are held out."""
        others = self._all[: len(self._all) - self.n_reserved][::-1]
        count = min(N_FOLDS - bool(self.n_reserved), len(others))
        parts = np.array_split(others, max(count, len(others) // _ENOUGH_HELD))
        return [self._fold(np.sort(held)) for held in parts[: -(-_ENOUGH_HELD // len(parts[0]))]]

    @cached_property
    def in_folds(self) -> Residuals:
        return Residuals.joined([fold.held for fold in self.folds])

    def of_groups(self, labels: Ints) -> Residuals:
        """With whole groups of sites held out."""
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
