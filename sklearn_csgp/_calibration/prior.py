"""The prior of a simulator's inputs, in coordinates that suit a sampler.

An input with two bounds is sampled as its prior probability, which is uniform. Any other is
sampled as the normal deviate of that probability, so that its tails stay within reach.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._data.validation import input_names
from .._inspection.input_table import InputTable
from .._inspection.marginals import read_bounds
from .._typing import Floats

_FARTHEST = 8.0  # sds; a probability further out rounds to 1


class InputPrior:
    """Coordinates have a column for each input that `is_free`."""

    def __init__(self, bounds: Any, inputs: InputTable) -> None:
        marginals = read_bounds(bounds, inputs)
        for name, one in zip(input_names(inputs.estimator), marginals, strict=True):
            if one.codes is not None and not one.is_fixed:
                raise ValueError(
                    f"calibrate cannot sample the category {name!r}. Give one of its labels in "
                    "bounds, to hold it fixed, or compare the levels by history_match."
                )
        self.is_free = np.array([not one.is_fixed for one in marginals])
        if not self.is_free.any():
            raise ValueError("bounds holds every input fixed. Give a pair (low, high) for some.")
        self._free = [one for one in marginals if not one.is_fixed]
        self._fixed = [one.grid(1)[0] for one in marginals if one.is_fixed]
        self._is_bounded = np.array([one.is_bounded for one in self._free])

    def coordinates(self, probabilities: Floats) -> Floats:
        deviates = np.clip(ndtri(probabilities), 1 - _FARTHEST, _FARTHEST - 1)
        return np.where(self._is_bounded, probabilities, deviates)

    def log_density(self, coordinates: Floats) -> Floats:
        """But for a constant."""
        flat, normal = coordinates[:, self._is_bounded], coordinates[:, ~self._is_bounded]
        is_inside = ((flat >= 0) & (flat <= 1)).all(axis=1) & (abs(normal) < _FARTHEST).all(axis=1)
        return np.where(is_inside, -np.sum(normal**2, axis=1) / 2, -np.inf)

    def inputs(self, coordinates: Floats) -> Floats:
        """With the fixed ones, along the last axis."""
        probabilities = np.where(self._is_bounded, coordinates, ndtr(coordinates))
        out = np.empty((*coordinates.shape[:-1], len(self.is_free)))
        free = [entry.quantile(probabilities[..., k]) for k, entry in enumerate(self._free)]
        out[..., self.is_free], out[..., ~self.is_free] = np.stack(free, axis=-1), self._fixed
        return out
