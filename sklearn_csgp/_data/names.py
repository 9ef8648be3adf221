"""Match values that carry labels to the emulator's inputs or outputs, by name.

A dict, a pandas Series and the columns of a data frame carry labels. If those are the emulator's
names, the values are put in its order. If only some are, they are refused. If none is, they go by
position, with a warning where the emulator has names of its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from narwhals.dependencies import is_pandas_like_series

from .._runtime.remarks import remark
from .._typing import Ints
from .frames import column_names, columns_of
from .labels import listed


@dataclass(frozen=True)
class Names:
    """The `wanted` ones among `all` the names of a `kind`, which is "input" or "output"."""

    kind: str
    all: list[str]
    wanted: list[str]

    @classmethod
    def of_inputs(cls, names: Sequence[str] | np.ndarray) -> Self:
        return cls("input", list(names), list(names))

    @classmethod
    def of_outputs(cls, names: Sequence[str] | np.ndarray, chosen: Ints | None = None) -> Self:
        return cls(
            "output", list(names), [*names] if chosen is None else [names[k] for k in chosen]
        )

    def are_among(self, labels: list[Any] | None) -> bool:
        """Whether any of the labels is one of these."""
        return labels is not None and not set(self.all).isdisjoint(map(str, labels))

    def place(self, one: Any, argument: str) -> int:
        """The position of one that is given by its name or its position."""
        if isinstance(one, str) and self.all.count(one) == 1:
            return self.all.index(one)
        if isinstance(one, Integral) and 0 <= int(one) < len(self.all):
            return int(one)
        raise ValueError(
            f"{argument} must say which of the {len(self.all)} {self.kind}s is meant, by a "
            f"position from 0 to {len(self.all) - 1} or by a name such as {listed(self.all)}; got "
            f"{one!r}."
        )

    def index(self, one: int | str) -> int:
        """As `place`, where a number is any index of NumPy's."""
        return self.place(one, self.kind) if isinstance(one, str) else one

    def entries(self, given: Any, argument: str) -> Any:
        """For one value each: a list if they have labels. A frame may have them as its columns."""
        if isinstance(given, Mapping):
            places = self._match(list(given), argument)
            return [*map(list(given.values()).__getitem__, places)]
        if not is_pandas_like_series(given):
            return self.columns(given, argument)
        order = self._order(list(given.index), argument)
        return given if order is None else given.iloc[order].tolist()

    def columns(self, given: Any, argument: str) -> Any:
        """For a table with a column each: a matrix if they had to be put in order."""
        order = self._order(column_names(given), argument)
        if order is None:
            return given
        columns = [values for _, values in columns_of(given)]
        is_mixed = len({column.dtype for column in columns}) > 1
        return np.array([columns[k] for k in order], dtype=object if is_mixed else None).T

    def rows(self, given: Any, argument: str) -> Any:
        """For a table with a row each, which only pandas can label."""
        if (
            not hasattr(given, "iloc")
            or (order := self._order(list(given.index), argument)) is None
        ):
            return given
        return given.iloc[order]

    def _order(self, labels: list[Any] | None, argument: str) -> list[int] | None:
        """None if the values are to be taken as they come."""
        if labels is None or is_unlabelled(labels) or [*map(str, labels)] == self.wanted:
            return None
        if self.are_among(labels):
            return self._match(labels, argument)
        is_named = self.all != [f"{'xy'[self.kind == 'output']}{k}" for k in range(len(self.all))]
        if is_named and len(labels) == len(self.wanted) > 1 and isinstance(labels[0], str):
            remark(
                f"The labels of {argument} ({listed(labels)}) are none of the {self.kind}s' names "
                f"({listed(self.wanted)}), so it was read by position. Give it those names, or "
                "pass a plain array."
            )
        return None

    def _match(self, labels: list[Any], argument: str) -> list[int]:
        places = {str(label): k for k, label in enumerate(labels)}
        faults = {
            "lacks": [name for name in self.wanted if name not in places],
            "has the unknown": [name for name in places if name not in set(self.all)],
            "repeats": [one for k, one in enumerate(labels) if places[str(one)] != k],
        }
        if found := [f"{fault} {listed(names)}" for fault, names in faults.items() if names]:
            raise ValueError(
                f"{argument} must have the keys {self.wanted}, which are the {self.kind}s' names, "
                f"but it {' and '.join(found)}. Correct its labels, or pass a plain array in that "
                "order."
            )
        return [places[name] for name in self.wanted]


def labels_of(given: Any) -> list[Any] | None:
    """The keys of a dict, the index of a Series, or the columns of a frame."""
    if isinstance(given, Mapping):
        return list(given)
    return list(given.index) if is_pandas_like_series(given) else column_names(given)


def is_unlabelled(labels: list[Any]) -> bool:
    """Whether they are just the positions that pandas gives by default."""
    return all(isinstance(label, Integral) and label == k for k, label in enumerate(labels))
