"""The base classes of a covariance's parts, which let a new one be fitted, sampled and saved.

A `Map` moves the inputs, and a `Shape` changes the kernel. A shape needs only one method: its
derivatives are taken by differences unless it gives them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from itertools import accumulate
from typing import Any, ClassVar, Self

import numpy as np

from .._typing import Floats, Ints
from ..kernels import Kernel
from .maps import Mixing, Warping

STEP = 1e-5  # of central differences: it balances their truncation against rounding


@dataclass(frozen=True)
class Tangents:
    """The derivatives of mapped points in the parameters of their maps.

    That of point i in parameter j is the vector `speeds[i, j] * directions[axes[j]]`.
    """

    speeds: Floats  # (n, p)
    axes: Ints  # (p,)
    directions: Floats  # (any number, d)

    @classmethod
    def along_inputs(cls, speeds: Floats, axes: Ints, n_inputs: int) -> Self:
        return cls(speeds, axes, np.eye(n_inputs))

    @classmethod
    def joined(cls, several: list[Self]) -> Self:
        if len(several) == 1:
            return several[0]
        firsts = [0, *accumulate(len(one.directions) for one in several)]
        return cls(
            np.concatenate([one.speeds for one in several], axis=1),
            np.concatenate([one.axes + firsts[k] for k, one in enumerate(several)]),
            np.concatenate([one.directions for one in several]),
        )


@dataclass(frozen=True, eq=False)
class Part:
    """A vector of parameters, each with the prior N(0, `prior_sd`^2).

    `name` is the key in `posterior_` and in saved files. Further fields must be plain data.
    """

    values: Floats

    name: ClassVar[str]
    prior_sd: ClassVar[float]
    is_per_column: ClassVar[bool] = False  # whether it has one value for each column of X

    def at(self, values: Floats) -> Self:
        return replace(self, values=values)

    def nudged(self) -> list[tuple[Self, Self]]:
        """For each value, a pair of copies in which it is a `STEP` higher and a `STEP` lower."""
        steps = STEP * np.eye(len(self.values))
        return [(self.at(self.values + step), self.at(self.values - step)) for step in steps]

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name} | {f.name: getattr(self, f.name) for f in fields(self)}

    @staticmethod
    def from_dict(saved: dict[str, Any]) -> "Part":
        """The inverse of `to_dict`. A file thus names no module, and classes are free to move."""
        kinds = [Part]
        for kind in kinds:
            if vars(kind).get("name") == saved["name"]:
                return kind(**{key: value for key, value in saved.items() if key != "name"})
            kinds += kind.__subclasses__()
        raise ValueError(
            f"This emulator's covariance has a part {saved['name']!r}, which is unknown here. "
            "Upgrade sklearn-csgp, or import the module that defines it, and open the file again."
        )


class Shape(Part, ABC):
    """Parameters of the kernel itself."""

    @abstractmethod
    def apply(self, kernel: Kernel) -> Kernel:
        """The kernel at these values."""

    def slopes(self, kernel: Kernel, t: Floats) -> Floats:
        """The derivative of the correlation in each value, at the distances `t`.

        `t` has a row for each factor of the kernel, and `kernel` is the one that this shape alters.
        """
        sides = [
            [one.apply(kernel)._factors(t).prod(axis=0) for one in two] for two in self.nudged()
        ]
        return np.array([above - below for above, below in sides]) / (2 * STEP)


class Map(Part, ABC):
    """Parameters of a map of the inputs, each of which moves one coordinate of its output.

    A map that `mixes` inputs comes after one that does not.
    """

    mixes: ClassVar[bool] = False

    @property
    @abstractmethod
    def fixed(self) -> Warping | Mixing:
        """The map at these values."""

    @abstractmethod
    def tangents(self, X: Floats) -> Tangents:
        """The derivatives of its output in the values."""
