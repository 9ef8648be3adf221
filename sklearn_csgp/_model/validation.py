"""Cross-validation: predict sites that a model is not given, for selection and the variances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._data.observations import Observations
from .._data.sites import Pooling
from .._linalg.functionals.local import LocalFunctionals, LocalIndex
from .._linalg.functionals.matrix import Functionals
from .._linalg.interface import KrigingIndex
from .._linalg.vecchia.kriging import LocalKriging
from .._linalg.vecchia.weights import VecchiaIndex
from .._typing import Floats, Ints
from .kriging import Kriging
from .likelihood import Conditional, Fit, Model, Parameters


@dataclass(frozen=True)
class Residuals:
    """Held-out errors at m sites, and what makes up their variance.

    Errors are in units of each output's process sd, and variances in units of its square.
    """

    sites: Ints  # (m,)
    errors: Floats  # (m, t): of the mean of the site's rows
    latent: Floats  # (m,): the function's part of the errors' variance
    known: Floats  # (m, 1): one row's known noise, and that of its missing inputs
    counts: Ints  # (m, 1): the rows at each site
    scatter: Floats  # (m, t): their sum of squares about their mean
    nugget: Floats  # (m, 1): it differs between folds that were refitted

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        return cls(
            **{k: np.concatenate([vars(one)[k] for one in several]) for k in vars(several[0])}
        )

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return replace(self, **{name: column[rows] for name, column in vars(self).items()})


class Validator:
    """Predicts any site of a model, from the sites `among` alone, which are in rising order.

    The model must have one run at each site. Sites are numbered among the `Observations.values`,
    and each is given with its slopes or not at all. `scale` holds the process variances in which
    residuals are measured.

    Without `n_neighbours` it is exact, and a `fit` to the given sites saves a factorisation. With
    them, it kriges from so many of the nearest, and the coefficients stay those of the `fit`.
    """

    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        scale: Floats,
        among: Ints,
        fit: Fit | None = None,
        n_neighbours: int | None = None,
    ) -> None:
        self._model, self._parameters, self._scale, self._among = model, parameters, scale, among
        self._given, self._n_neighbours = model.runs.with_their_slopes(among), n_neighbours
        self._fit = fit or Conditional(model.subset(self._given), parameters)

    def residuals(self, sites: Ints, n_neighbours: int | None = None) -> Residuals:
        """The residuals at these sites. Each that is among the given ones is left out in its turn.

        Fewer `n_neighbours` than in prediction make an approximate model quicker.
        """
        model, rows = self._model, self._model.runs.values[sites]
        kriging, index, known = self._kriging(n_neighbours)
        places, noise = _places(rows, self._given), self._parameters.diagonal(known)
        errors, latent = np.empty((len(sites), model.y.shape[1])), np.empty(len(sites))
        if (is_given := places >= 0).any():
            is_local = self._n_neighbours is not None
            own = (rows if is_local else places)[is_given]
            errors[is_given], variances = kriging.leave_out(own, known.owners, holds_mean=is_local)
            latent[is_given] = variances - noise[own]
        if len(new := rows[~is_given]):
            at_points = index(model.runs.X[new], self._parameters.covariance, noise)
            terms = model.terms[new]
            mean = terms @ self._fit.coef + at_points.times(kriging.weights)
            errors[~is_given], latent[~is_given] = (
                model.y[new] - mean,
                kriging.variance(at_points, terms),
            )
        runs = model.runs[rows]
        return Residuals(
            sites,
            errors / np.sqrt(self._scale),
            np.maximum(latent, 0),
            self._parameters.other_noise(runs),
            runs.counts[:, None],
            runs.scatter / self._scale,
            np.full((len(sites), 1), self._parameters.nugget),
        )

    def nearest(self, sites: Ints, count: int) -> Ints:
        """For each of the sites, the `count` nearest given ones, other than itself."""
        index = self._index
        if self._model.runs.is_slope is not None:
            index = index.among(self._model.runs.without_slopes.X, self._among, index.metric, count)
        return replace(index, count=min(count, len(self._among) - 1)).others(sites)

    def _kriging(self, n_neighbours: int | None) -> tuple[Kriging, KrigingIndex[Any], Observations]:
        """Return the kriging, its index, and the runs by which those two number their rows."""
        fit, covariance, model = self._fit, self._parameters.covariance, self._model
        if self._n_neighbours is None:
            return Kriging.of(fit), fit.model.solver.index(covariance.ranges), fit.model.runs
        count, noise = n_neighbours or self._n_neighbours, self._parameters.diagonal(model.runs)
        given = model.terms, self._departures, fit.regression.inverse_root, fit.squares
        if model.runs.steps is not None:
            values = model.runs.values[self._among]
            near = LocalIndex(Functionals.of(model.runs), values, covariance, count)
            return Kriging(LocalFunctionals(near, covariance, noise), *given), near, model.runs
        index = replace(self._index, count=min(count, len(self._given) - 1))
        local = LocalKriging(lambda: index, covariance, Pooling(index.sites, noise))
        return Kriging(local, *given), index, model.runs

    @cached_property
    def _index(self) -> VecchiaIndex:
        return VecchiaIndex.among(self._model.runs.X, self._given, self._parameters.covariance, 1)

    @cached_property
    def _departures(self) -> Floats:
        """The outputs less the regression mean, y - F b."""
        return self._model.y - self._model.terms @ self._fit.coef


def _places(wanted: Ints, among: Ints) -> Ints:
    """The place of each wanted number in the sorted array `among`, or -1 if it is not there."""
    places = np.minimum(np.searchsorted(among, wanted), len(among) - 1)
    return np.where(among[places] == wanted, places, -1)
