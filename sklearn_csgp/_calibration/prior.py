"""The prior of a calibration, in coordinates that suit a sampler.

A variable with two bounds, if it is independent of the others, is sampled as its prior probability,
which is uniform. Any other is sampled as the normal deviate of that probability, so that its tails
stay within reach.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from .._inspection.copula import as_marginals, read_correlation
from .._inspection.input_table import InputTable
from .._inspection.marginals import Marginal, read_bounds
from .._typing import Floats, Ints

_FARTHEST = 8.0  # in sds; the probability of a normal deviate further out rounds to 1


class Prior:
    """These marginals, under a Gaussian copula. Coordinates have a column for each."""

    def __init__(self, marginals: list[Marginal], correlation: Floats) -> None:
        self._marginals, self._correlation = marginals, correlation
        is_alone = np.count_nonzero(correlation, axis=0) == 1
        self._is_bounded = np.array([one.is_bounded for one in marginals]) & is_alone
        self._root = np.linalg.cholesky(correlation[np.ix_(~self._is_bounded, ~self._is_bounded)])
        self._whitener = np.linalg.inv(self._root.T)

    def __len__(self) -> int:
        return len(self._marginals)

    def followed_by(self, others: list[Marginal]) -> "Prior":
        """The joint prior of these variables and of `others`, which are independent."""
        return Prior(self._marginals + others, block_diag(self._correlation, np.eye(len(others))))

    def coordinates(self, probabilities: Floats) -> Floats:
        """Turn a uniform sample into the coordinates of a sample from the prior."""
        out, deviates = probabilities.copy(), ndtri(probabilities[:, ~self._is_bounded])
        deviates = np.clip(deviates, -_FARTHEST, _FARTHEST) @ self._root.T
        out[:, ~self._is_bounded] = np.clip(deviates, 1 - _FARTHEST, _FARTHEST - 1)
        return out

    def log_density(self, coordinates: Floats) -> Floats:
        """The log density of each row of coordinates, up to a constant."""
        flat, normal = coordinates[:, self._is_bounded], coordinates[:, ~self._is_bounded]
        is_inside = ((flat >= 0) & (flat <= 1)).all(axis=1) & (abs(normal) < _FARTHEST).all(axis=1)
        return np.where(is_inside, -np.sum((normal @ self._whitener) ** 2, axis=1) / 2, -np.inf)

    def values(self, coordinates: Floats) -> Floats:
        """The variables' values at these coordinates, which lie along the last axis."""
        probabilities = np.where(self._is_bounded, coordinates, ndtr(coordinates))
        each = [one.quantile(probabilities[..., k]) for k, one in enumerate(self._marginals)]
        return np.stack(each, axis=-1)


class InputPrior:
    """Reads `bounds`. `of_free` is the prior of the inputs that are neither fixed nor controls."""

    def __init__(self, bounds: Any, correlation: Any, inputs: InputTable, controls: Ints) -> None:
        names = inputs.names
        places = np.setdiff1d(range(len(names)), controls)
        bounds, correlation = as_marginals(bounds, correlation)
        marginals = read_bounds(bounds, inputs, controls.tolist())
        self._fixed, self.is_free = np.full(len(names), np.nan), np.zeros(len(names), bool)
        for k, one in zip(places, marginals, strict=True):
            if one.codes is not None and not one.is_fixed:
                raise ValueError(
                    f"calibrate cannot sample the category {names[k]!r}. Give one of its labels in "
                    "bounds, to hold it fixed, or compare the levels by history_match."
                )
            self._fixed[k], self.is_free[k] = one.grid(1)[0], not one.is_fixed
        if not self.is_free.any():
            raise ValueError("bounds holds every input fixed. Give a pair (low, high) for some.")
        is_category = np.zeros(len(names), bool)  # all are fixed, so no correlation reaches one
        matrix = read_correlation(correlation, names, self.is_free, is_category, controls.tolist())
        free = [one for one in marginals if not one.is_fixed]
        self.of_free = Prior(free, matrix[np.ix_(self.is_free, self.is_free)])

    def rows(self, free: Floats) -> Floats:
        """Add the fixed inputs, and NaN for the controls, to the free ones on the last axis."""
        out = np.full((*free.shape[:-1], len(self.is_free)), self._fixed)
        out[..., self.is_free] = free
        return out
