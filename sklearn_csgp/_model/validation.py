"""Predict sites that a model is not given. Selection and the variance model both start here."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from .._linalg import dense
from .._linalg.interface import with_least_jitter
from .._linalg.vecchia.batch import Batch
from .._linalg.vecchia.nearest import NearestTree
from .._linalg.vecchia.root import weigh_rows
from .._utils.threads import chunks
from .._utils.typing import Floats, Ints
from .kriging import Kriging, point_moments
from .likelihood import Conditional, Fit, Model, Parameters
from .observations import Observations
from .terms import combine

_SITES_PER_CHUNK = 2**16


@dataclass(frozen=True)
class Residuals:
    """At m sites, in units of each output's process variance or of its root."""

    sites: Ints  # (m,)
    errors: Floats  # (m, t): of the mean of the site's rows
    latent: Floats  # (m,): the function's part of their variance
    known: Floats  # (m, 1): the known noise in one row
    counts: Ints  # (m, 1)
    scatter: Floats  # (m, t)
    nugget: float

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        columns = {
            k: np.concatenate([vars(one)[k] for one in several]) for k in several[0]._columns
        }
        return cls(**columns, nugget=several[0].nugget)

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return replace(self, **{name: vars(self)[name][rows] for name in self._columns})

    @property
    def _columns(self) -> list[str]:
        return [name for name in vars(self) if name != "nugget"]


class Validator(ABC):
    """A model with one run at each site, given only the sites `among`, in rising order.

    `scale` holds the process variances in which residuals are measured.
    """

    def __init__(self, model: Model, parameters: Parameters, scale: Floats, among: Ints) -> None:
        self._model, self._parameters, self._scale, self._among = model, parameters, scale, among

    def residuals(self, sites: Ints, n_neighbours: int | None = None) -> Residuals:
        """A site that is among the given ones is left out in its turn.

        Fewer `n_neighbours` than in prediction make an approximate model quicker.
        """
        errors, latent = self._predict(sites, self._places(sites), n_neighbours)
        runs: Observations = self._model.runs[sites]
        known = np.zeros(len(sites)) if runs.known_noise is None else runs.known_noise
        return Residuals(
            sites,
            errors / np.sqrt(self._scale),
            np.maximum(latent, 0),
            known[:, None] / self._parameters.variance,
            runs.counts[:, None],
            runs.scatter / self._scale,
            self._parameters.nugget,
        )

    def nearest(self, sites: Ints, count: int) -> Ints:
        """For each of the sites, up to `count` of the given ones, other than itself."""
        count = min(count, len(self._among) - 1)
        return self._among[self._tree.others(self._points[sites], self._places(sites), count)]

    def _places(self, sites: Ints) -> Ints:
        """In `among`, or -1."""
        places = np.minimum(np.searchsorted(self._among, sites), len(self._among) - 1)
        return np.where(self._among[places] == sites, places, -1)

    @cached_property
    def _points(self) -> Floats:
        return self._parameters.covariance.coordinates(self._model.runs.X)

    @cached_property
    def _tree(self) -> NearestTree:
        return NearestTree(self._points[self._among])

    @abstractmethod
    def _predict(self, sites: Ints, places: Ints, count: int | None) -> tuple[Floats, Floats]:
        """Errors and latent variances."""


class ExactValidator(Validator):
    """`fit` saves a factorisation, if it is already that of the given sites."""

    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        scale: Floats,
        among: Ints,
        fit: Fit | None = None,
    ) -> None:
        super().__init__(model, parameters, scale, among)
        self._fit = fit or Conditional(model.subset(among), parameters)

    def _predict(self, sites: Ints, places: Ints, count: int | None) -> tuple[Floats, Floats]:
        model, fit, is_given = self._model, self._fit, places >= 0
        errors, latent = np.empty((len(sites), model.y.shape[1])), np.empty(len(sites))
        if is_given.any():
            errors[is_given], latent[is_given] = (v[places[is_given]] for v in self._left_out)
        if len(new := sites[~is_given]):
            covariance = self._parameters.covariance
            index = fit.model.solver.index(covariance.ranges)
            at_points = index(model.runs.X[new], covariance, fit.diagonal)
            mean, variance = point_moments(fit, at_points, model.terms[new])
            errors[~is_given], latent[~is_given] = (
                model.y[new] - mean,
                variance[:, 0] / fit.scale[0],
            )
        return errors, latent

    @cached_property
    def _left_out(self) -> tuple[Floats, Floats]:
        errors, precision = Kriging(self._fit).leave_one_out()
        return errors, 1 / precision[:, 0] - self._fit.diagonal


class NeighbourValidator(Validator):
    """It kriges from the `count` nearest given sites, with the coefficients of `fit` held fixed."""

    def __init__(
        self, model: Model, parameters: Parameters, scale: Floats, among: Ints, fit: Fit, count: int
    ) -> None:
        super().__init__(model, parameters, scale, among)
        self._fit, self._count, self._noise = fit, count, parameters.diagonal(model.runs)
        self._departures = model.y - model.terms @ fit.coef

    def _predict(self, sites: Ints, places: Ints, count: int | None) -> tuple[Floats, Floats]:
        errors, latent = np.empty((len(sites), self._model.y.shape[1])), np.empty(len(sites))
        order = np.arange(len(sites))
        if len(sites) > _SITES_PER_CHUNK:  # nearby sites then find their neighbours in cache
            order = np.argsort(np.argsort(self._tree.order)[places])
        for rows in (order[chunk] for chunk in chunks(len(sites), _SITES_PER_CHUNK)):
            nearest = self.nearest(sites[rows], count or self._count)
            sets = np.column_stack([nearest, sites[rows]]).astype(np.int32)
            errors[rows], latent[rows] = self._krige(sets, is_new=places[rows] < 0)
        return errors, latent

    def _krige(self, sets: Ints, is_new: np.ndarray) -> tuple[Floats, Floats]:
        kernel = self._parameters.covariance.kernel
        found = with_least_jitter(
            lambda jitter: (
                Batch(kernel, self._points, self._noise + jitter, sets).contrasts().checked()
            ),
            kernel,
        )[0]
        latent = found.variances - self._noise[sets[:, -1]]
        if is_new.any():
            latent[is_new] += self._error_of_mean(found.weights[is_new], sets[is_new])
        return weigh_rows(found.weights, sets, self._departures), latent

    def _error_of_mean(self, contrasts: Floats, sets: Ints) -> Floats:
        """The variance u' A^-1 u that the coefficients' own error adds."""
        pattern = (sets.ravel(), sets.shape[1] * np.arange(len(sets) + 1))
        matrix = csr_array((contrasts.ravel(), *pattern), (len(sets), len(self._points)))
        left = np.ascontiguousarray(combine(matrix, self._model.terms))
        dense.multiply(left, self._fit.regression.inverse_root)
        return dense.squared_norms(left, 1)
