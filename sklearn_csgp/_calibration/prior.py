"""The prior of a simulator's inputs, in coordinates that suit a sampler.

An input with two bounds is sampled as its prior probability, which is uniform. Any other is
sampled as the normal deviate of that probability, so that its tails stay within reach.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._data.validation import input_names, reads_as_number
from .._inspection.input_table import InputTable
from .._typing import Floats

_FARTHEST = 8.0  # sds; a probability further out rounds to 1
_CHOICES = "a pair (low, high), a SciPy distribution, or one number to hold it fixed"


@dataclass(frozen=True)
class _Input:
    quantile: Callable[[Floats], Floats]
    is_bounded: bool


class InputPrior:
    """Coordinates have a column for each input that `is_free`."""

    def __init__(self, bounds: Any, inputs: InputTable) -> None:
        given = _by_name(bounds, input_names(inputs.estimator).tolist())
        entries = [
            _read_label(entry, name, inputs, k)
            if k in inputs.labels or (isinstance(entry, str) and not reads_as_number(entry))
            else _read(entry, name)
            for k, (name, entry) in enumerate(given.items())
        ]
        self.is_free = np.array([isinstance(entry, _Input) for entry in entries])
        if not self.is_free.any():
            raise ValueError("bounds holds every input fixed. Give a pair (low, high) for some.")
        self._free = [entry for entry in entries if isinstance(entry, _Input)]
        self._fixed = [entry for entry in entries if not isinstance(entry, _Input)]
        self._is_bounded = np.array([entry.is_bounded for entry in self._free])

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


def _by_name(bounds: Any, names: list[str]) -> dict[str, Any]:
    if isinstance(bounds, Mapping):
        if set(bounds) != set(names):
            raise ValueError(f"bounds must have the keys {names}; got {list(bounds)}.")
        return {name: bounds[name] for name in names}
    entries = np.asarray(bounds) if hasattr(bounds, "columns") else bounds
    if not (hasattr(entries, "__len__") and len(entries) == len(names)):
        raise ValueError(
            f"bounds must have an entry for each of the inputs {names}: {_CHOICES}; got {bounds!r}."
        )
    return dict(zip(names, entries, strict=True))


def _read_label(entry: Any, name: str, inputs: InputTable, k: int) -> float:
    if not np.isscalar(entry):
        raise ValueError(
            f"calibrate cannot sample the category {name!r}. Give one of its labels in bounds, to "
            f"hold it fixed, or compare the levels by history_match; got {entry!r}."
        )
    return float(inputs.codes(k, [entry])[0])


def _read(entry: Any, name: str) -> _Input | float:
    error = ValueError(f"The entry of bounds for {name!r} must be {_CHOICES}; got {entry!r}.")
    try:
        if quantile := getattr(entry, "ppf", getattr(entry, "icdf", None)):
            low, middle, high = quantile(np.array([0, 0.5, 1]))
            if np.isnan([low, middle, high]).any():
                raise error
            return _Input(quantile, bool(np.isfinite(high - low)))
        low, high = np.full(2, np.asarray(entry, dtype=float))
    except (TypeError, ValueError):
        raise error from None
    if not (np.isfinite([low, high]).all() and low <= high):
        raise error
    return float(low) if low == high else _Input(lambda share: low + share * (high - low), True)
