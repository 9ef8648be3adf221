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
from .._linalg.vecchia.nearest import NearestTree, searcher
from .._linalg.vecchia.root import weigh_rows
from .._utils.threads import chunks
from .._utils.typing import Floats, Ints
from .kriging import Kriging, point_moments
from .likelihood import Conditional, Fit, Model, Parameters
from .observations import Observations
from .terms import combine

_SITES_PER_CHUNK, _SITES_PER_SOLVE = 2**16, 64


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

    Sites are numbered among the `Observations.values`, and each is given with its slopes or not at
    all. `scale` holds the process variances in which residuals are measured.
    """

    def __init__(self, model: Model, parameters: Parameters, scale: Floats, among: Ints) -> None:
        self._model, self._parameters, self._scale, self._among = model, parameters, scale, among
        self._values, self._given = model.runs.values, model.runs.with_their_slopes(among)

    def residuals(self, sites: Ints, n_neighbours: int | None = None) -> Residuals:
        """A site that is among the given ones is left out in its turn.

        Fewer `n_neighbours` than in prediction make an approximate model quicker.
        """
        rows = self._values[sites]
        errors, latent = self._predict(rows, _places(rows, self._given), n_neighbours)
        runs: Observations = self._model.runs[rows]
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
        points = self._points[self._values[sites]]
        return self._among[self._tree_of_values.others(points, _places(sites, self._among), count)]

    @cached_property
    def _points(self) -> Floats:
        return self._parameters.covariance.coordinates(self._model.runs.X)

    @cached_property
    def _tree(self) -> NearestTree:
        return searcher(self._points[self._given])

    @cached_property
    def _tree_of_values(self) -> NearestTree:
        if len(self._given) == len(self._among):
            return self._tree
        return searcher(self._points[self._values[self._among]])

    @abstractmethod
    def _predict(self, sites: Ints, places: Ints, count: int | None) -> tuple[Floats, Floats]:
        """Errors and latent variances at these runs, which have these places among the given."""


def _places(wanted: Ints, among: Ints) -> Ints:
    """In `among`, which is sorted, or -1."""
    places = np.minimum(np.searchsorted(among, wanted), len(among) - 1)
    return np.where(among[places] == wanted, places, -1)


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
        self._fit = fit or Conditional(model.subset(self._given), parameters)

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
        if self._model.runs.owners is not None:
            return self._left_out_with_slopes()
        errors, precision = Kriging.of(self._fit).leave_one_out()
        return errors, 1 / precision[:, 0] - self._fit.diagonal

    def _left_out_with_slopes(self) -> tuple[Floats, Floats]:
        """The errors of a set B of runs have the covariance (P_BB)^-1, and are that times (P y)_B.

        P is the inverse of G with the mean projected out.
        """
        fit, runs = self._fit, self._fit.model.runs
        assert isinstance(fit, Conditional)
        errors, variances = np.zeros(runs.y.shape), np.zeros(len(runs))
        root_precision = np.sqrt(fit.regression.precision)[:, None]
        for some in chunks(len(runs.values), _SITES_PER_SOLVE):
            rows = runs.with_their_slopes(np.arange(some.start, some.stop))
            units = np.arange(len(runs))[:, None] == rows
            coef, left = fit.regression.fit(fit.factor.whiten(units.astype(float)))
            roots = np.vstack([left, root_precision * coef])
            for place in range(some.start, some.stop):
                own = runs.places_of_owners[rows] == place
                inverse = dense.inverse_triangle(np.asarray(np.linalg.qr(roots[:, own], "r")))
                errors[rows[own]] = inverse @ (inverse.T @ fit.weights[rows[own]])
                variances[rows[own]] = dense.squared_norms(inverse, 1)
        return errors, variances - fit.diagonal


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
            nearest = self._neighbours(sites[rows], places[rows], count or self._count)
            sets = np.column_stack([nearest, sites[rows]]).astype(np.int32)
            errors[rows], latent[rows] = self._krige(sets, is_new=places[rows] < 0)
        return errors, latent

    def _neighbours(self, sites: Ints, places: Ints, count: int) -> Ints:
        """The nearest given runs, other than each itself and its slopes."""
        owners, given = self._model.runs.owners, self._given
        spare = 0 if owners is None or places.max() < 0 else int(np.bincount(owners).max()) - 1
        count = min(count, len(given) - 1 - spare)
        found = given[self._tree.others(self._points[sites], places, count + spare)]
        if owners is None:
            return found
        others_first = np.argsort(owners[found] == owners[sites, None], axis=1, kind="stable")
        return np.take_along_axis(found, others_first[:, :count], axis=1)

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
        if isinstance(terms := self._model.terms, np.ndarray):
            left = weigh_rows(contrasts, sets, terms)
        else:
            pattern = (sets.ravel(), sets.shape[1] * np.arange(len(sets) + 1))
            left = combine(
                csr_array((contrasts.ravel(), *pattern), (len(sets), len(terms.X))), terms
            )
        dense.multiply(left, self._fit.regression.inverse_root)
        return dense.squared_norms(left, 1)
