"""The correlation of two points is the kernel, at their distance in `coordinates`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._utils.ties import Ties
from .._utils.typing import Floats
from ..kernels import Kernel
from .parts import Map, Part, Shape, Tangents


@dataclass(frozen=True, eq=False)
class Covariance:
    """The maps act in order, and the ranges divide their output. A shape alters `base_kernel`.

    A list of `names` picks parameters: "ranges", which are on the log scale, and parts. They
    always come in the order of `self.names`. Columns with `ties` move as one when fitted.
    """

    base_kernel: Kernel
    ranges: Floats
    parts: tuple[Part, ...] = ()
    ties: Ties | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return "ranges", *(part.name for part in self.parts)

    @property
    def maps(self) -> tuple[Map, ...]:
        return tuple(part for part in self.parts if isinstance(part, Map))

    @property
    def shape(self) -> Shape | None:
        return next((part for part in self.parts if isinstance(part, Shape)), None)

    @cached_property
    def kernel(self) -> Kernel:
        return self.base_kernel if self.shape is None else self.shape.apply(self.base_kernel)

    def with_part(self, new: Part) -> Self:
        """In place of any of the same name. Maps that mix come last, and then the one shape."""
        kept = self.maps if isinstance(new, Shape) else self.parts
        parts = {part.name: part for part in (*kept, new)}.values()
        ordered = sorted(parts, key=lambda part: part.mixes if isinstance(part, Map) else 2)
        return replace(self, parts=tuple(ordered))

    def named(self, names: Collection[str]) -> list[Part]:
        return [part for part in self.parts if part.name in names]

    def values(self, names: Collection[str]) -> dict[str, Floats]:
        ranges = {"ranges": np.log(self.ranges)} if "ranges" in names else {}
        return ranges | {part.name: part.values for part in self.named(names)}

    def ties_of(self, name: str) -> Ties | None:
        """Any among the values of this name."""
        is_per_column = name == "ranges" or any(one.is_per_column for one in self.named([name]))
        return self.ties if is_per_column else None

    def free_values(self, names: Collection[str]) -> dict[str, Floats]:
        """As `values`, with one for all that are tied."""
        found = ((name, own, self.ties_of(name)) for name, own in self.values(names).items())
        return {name: ties.fold(own) if ties else own for name, own, ties in found}

    def at(self, values: Mapping[str, Floats]) -> Self:
        """With those of these `free_values` that are its own."""
        if self.ties is not None:
            tied = filter(self.ties_of, values)
            values = {**values, **{name: values[name][self.ties.labels] for name in tied}}
        ranges = np.exp(values["ranges"]) if "ranges" in values else self.ranges
        parts = (part.at(values[part.name]) if part.name in values else part for part in self.parts)
        return replace(self, ranges=ranges, parts=tuple(parts))

    def transform(self, X: Floats) -> Floats:
        """The inputs after the maps."""
        for one in self.maps:
            X = one.transform(X)
        return X

    def coordinates(self, X: Floats) -> Floats:
        """Where points lie for the kernel, and for the search for neighbours."""
        return self.transform(X) / self.ranges

    def pull_back(self, X: Floats, gradients: Floats) -> Floats:
        """Turn gradients (point, input, column) in the output of `transform` into those in X."""
        stages = [X]
        for one in self.maps[:-1]:
            stages.append(one.transform(stages[-1]))
        for one, before in reversed(list(zip(self.maps, stages, strict=False))):
            gradients = one.pull_back(before, gradients)
        return gradients

    def tangents(self, X: Floats, names: Collection[str]) -> Tangents | None:
        """How the named maps move the coordinates of X; None if no map is named."""
        if not any(one.name in names for one in self.maps):
            return None
        found: list[Tangents] = []
        for before, one in zip((None, *self.maps), self.maps, strict=False):
            X = X if before is None else before.transform(X)
            found = [one.push_forward(X, earlier) for earlier in found]
            if one.name in names:
                found.append(one.tangents(X))
        together = Tangents.joined(found)
        return replace(together, directions=together.directions / self.ranges)

    def shape_slopes(self, names: Collection[str]) -> Callable[[Floats], Floats] | None:
        """`Shape.slopes` as a function of the distances, if the shape is among the names."""
        if self.shape is None or self.shape.name not in names:
            return None
        return partial(self.shape.slopes, self.base_kernel)
