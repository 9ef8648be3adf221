"""Which outputs are points of one curve. Each curve, and each other output, is a quantity.

A quantity has one noise sd, if that is learned, and one size of discrepancy.
"""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._data.frames import evenly_thinned
from .._data.validation import as_floats
from .._numerics.statistics import LEAST
from .._typing import Floats, Ints

# Neighbouring outputs on a curve have more than this correlation, and less than this ratio of sds.
_ALIKE, _LARGEST_RATIO = 0.7, 10.0
_CONSTANT = 1e-12  # an output with less than this share of its neighbour's sd is constant
_SHORTEST_CURVE = 4  # outputs that vary
_MOST_QUANTITIES = 16  # any more are taken for one, with each output in units of its own sd
_MOST_RUNS = 2000  # in which the outputs are compared


@dataclass(frozen=True)
class Quantities:
    """For each output: its quantity's number, its position on the curve or NaN, and a unit.

    The units are 1 unless there are so many quantities that they are taken for one.
    """

    labels: Ints
    positions: Floats
    units: Floats

    @classmethod
    def of(cls, model: Any, outputs: Ints, positions: Any) -> Self:
        """Read `positions`. If it is None, find the curves from the outputs' values in the runs."""
        t, names = len(outputs), model.output_names_
        y = evenly_thinned(model.training_.y, _MOST_RUNS)
        y = np.ma.masked_invalid(y.reshape(-1, len(names)))
        sds = y.std(axis=0).filled(0)
        if positions is None:
            labels, places = _find_curves(y, sds, names), _numbers_in(names)
            places = np.where(np.bincount(labels)[labels] > 1, places, np.nan)[outputs]
            labels = np.unique(labels[outputs], return_inverse=True)[1]
        elif positions is False:
            labels, places = np.arange(t), np.full(t, np.nan)
        else:
            labels, places = np.zeros(t, int), as_floats(positions, "positions")
            if places.shape != (t,) or not np.isfinite(places).all():
                raise ValueError(
                    f"positions must be a finite number for each of the {t} observed output(s), or "
                    f"False if they are no curve; got shape {places.shape}."
                )
        if labels.max() < _MOST_QUANTITIES:
            return cls(labels, places, np.ones(t))
        units = np.where(sds[outputs] > 0, sds[outputs], np.median(sds) + LEAST)
        return cls(np.zeros(t, int), np.where(np.isnan(places), np.nan, outputs), units)

    def __len__(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def has_curves(self) -> bool:
        return bool(np.any(np.bincount(self.labels[~np.isnan(self.positions)]) > 1))

    def gaps(self) -> Floats:
        """The distances between all outputs, in lengths of their curve, or infinite if on none."""
        out = np.full((len(self.labels),) * 2, np.inf)
        for label in range(len(self)):
            own = np.flatnonzero((self.labels == label) & ~np.isnan(self.positions))
            if len(own):
                x = self.positions[own]
                out[np.ix_(own, own)] = np.abs(x - x[:, None]) / (np.ptp(x) or 1)
        np.fill_diagonal(out, 0)
        return out


def _find_curves(y: np.ma.MaskedArray, sds: Floats, names: np.ndarray) -> Ints:
    """A label for each output, which the neighbours on one curve share.

    Their names may differ only in numbers. A constant output, such as an initial condition, counts
    as alike to its neighbours.
    """
    stems = np.array([re.sub(r"[-+]?[\d.]+(e[-+]?\d+)?", "", name) for name in names])
    z = (y - y.mean(axis=0)) / (sds + LEAST)
    is_alike = (z[:, 1:] * z[:, :-1]).mean(axis=0).filled(0) > _ALIKE
    low, high = np.sort([sds[1:], sds[:-1]], axis=0)
    is_joined = (is_alike & (high < _LARGEST_RATIO * low)) | (low <= _CONSTANT * high)
    is_joined &= stems[1:] == stems[:-1]
    labels = np.append(0, np.cumsum(~is_joined))
    is_joined &= (np.bincount(labels, sds > 0) >= _SHORTEST_CURVE)[labels[1:]]
    return np.append(0, np.cumsum(~is_joined))


def _numbers_in(names: np.ndarray) -> Floats:
    """The outputs' names if they are all numbers, such as times, and else their positions."""
    try:
        numbers = names.astype(float)
    except ValueError:
        return np.arange(len(names), dtype=float)
    return numbers if np.isfinite(numbers).all() else np.arange(len(names), dtype=float)
