"""A covariance: the kernel, the ranges, and the parts that map the inputs or alter the kernel."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._data.embedding import Embedding
from .._typing import Floats
from ..kernels import Kernel
from .maps import Mixing, Warping, through
from .noises import MissingNoise, SlopeNoise
from .parts import Map, Part, Shape, Tangents


@dataclass(frozen=True, eq=False)
class Covariance:
    """The correlation of two points is the `kernel` at the distance between their `coordinates`.

    The maps act in order, and the ranges divide their output. A shape alters `base_kernel`. An
    argument `names` picks parameters: "ranges", which are on the log scale, and parts. They always
    come in the order of `self.names`. The coordinates of one category, in any `embedding`, share
    their parameters.
    """

    base_kernel: Kernel
    ranges: Floats
    parts: tuple[Part, ...] = ()
    embedding: Embedding | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return "ranges", *(part.name for part in self.parts)

    @property
    def maps(self) -> tuple[Map, ...]:
        return tuple(part for part in self.parts if isinstance(part, Map))

    @property
    def shape(self) -> Shape | None:
        return next((part for part in self.parts if isinstance(part, Shape)), None)

    @property
    def missing(self) -> MissingNoise | None:
        return next((part for part in self.parts if isinstance(part, MissingNoise)), None)

    @property
    def slope_noise(self) -> SlopeNoise | None:
        return next((part for part in self.parts if isinstance(part, SlopeNoise)), None)

    def missing_noise(self, X: Floats) -> Floats:
        """What the inputs that each point lacks add to its variance."""
        return np.zeros(len(X)) if self.missing is None else self.missing.by_input(X).sum(axis=0)

    @cached_property
    def kernel(self) -> Kernel:
        return self.base_kernel if self.shape is None else self.shape.apply(self.base_kernel)

    def with_part(self, new: Part) -> Self:
        """A copy with this part, in place of any of the same name. A shape replaces any other.

        Parts are kept in order: maps of single inputs, maps that mix inputs, the shape, and noises.
        """
        kept = [one for one in self.parts if not (isinstance(new, Shape) and one is self.shape)]
        parts = {part.name: part for part in (*kept, new)}.values()
        ordered = sorted(
            parts, key=lambda one: one.mixes if isinstance(one, Map) else 3 - isinstance(one, Shape)
        )
        return replace(self, parts=tuple(ordered))

    def named(self, names: Collection[str]) -> list[Part]:
        return [part for part in self.parts if part.name in names]

    def values(self, names: Collection[str]) -> dict[str, Floats]:
        ranges = {"ranges": np.log(self.ranges)} if "ranges" in names else {}
        return ranges | {part.name: part.values for part in self.named(names)}

    def is_by_factor(self, name: str) -> bool:
        """Whether this parameter has just one free value for all the coordinates of a category."""
        if self.embedding is None or not self.embedding.has_discrete:
            return False
        return name == "ranges" or any(one.is_per_column for one in self.named([name]))

    def free_values(self, names: Collection[str]) -> dict[str, Floats]:
        """As `values`, but with a single value for all the coordinates of a category."""
        found = self.values(names)
        if self.embedding is not None:
            found |= {
                k: self.embedding.by_factor(found[k]) for k in filter(self.is_by_factor, found)
            }
        return found

    def at(self, values: Mapping[str, Floats]) -> Self:
        """A copy with these `free_values`. Names that the covariance does not have are ignored."""
        if self.embedding is not None:
            shared = filter(self.is_by_factor, values)
            values = {**values, **{name: values[name][self.embedding.factors] for name in shared}}
        ranges = np.exp(values["ranges"]) if "ranges" in values else self.ranges
        parts = (part.at(values[part.name]) if part.name in values else part for part in self.parts)
        return replace(self, ranges=ranges, parts=tuple(parts))

    @property
    def fixed_maps(self) -> list[Warping | Mixing]:
        return [one.fixed for one in self.maps]

    @property
    def spans_in_ranges(self) -> Floats:
        """The distance in `coordinates` that the whole span of each input covers."""
        mixings = [one.matrix for one in self.fixed_maps if isinstance(one, Mixing)]
        return np.linalg.norm(mixings[0] / self.ranges, axis=1) if mixings else 1 / self.ranges

    def transform(self, X: Floats) -> Floats:
        """The inputs after the maps."""
        return through(self.fixed_maps, X)

    def coordinates(self, X: Floats) -> Floats:
        """Where points lie for the kernel, and for the search for neighbours."""
        return self.transform(X) / self.ranges

    def tangents(self, X: Floats, names: Collection[str]) -> Tangents | None:
        """How the named maps move the coordinates of X; None if no map is named."""
        if not any(one.name in names for one in self.maps):
            return None
        found: list[Tangents] = []
        for one in self.maps:
            if isinstance(fixed := one.fixed, Mixing):
                found = [replace(old, directions=old.directions @ fixed.matrix) for old in found]
            if one.name in names:
                found.append(one.tangents(X))
            X = X if one is self.maps[-1] else fixed(X)
        together = Tangents.joined(found)
        return replace(together, directions=together.directions / self.ranges)

    def shape_slopes(self, names: Collection[str]) -> Callable[[Floats], Floats] | None:
        """`Shape.slopes` as a function of the distances, if the shape is among the names."""
        if self.shape is None or self.shape.name not in names:
            return None
        return partial(self.shape.slopes, self.base_kernel)
