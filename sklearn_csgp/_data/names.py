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
from .labels import composed, listed


@dataclass(frozen=True)
class Names:
    """The names of `all` the inputs or outputs, and of those for which values are `wanted`.

    `kind` is "input" or "output". A method's `argument` is the name to quote in its messages.
    """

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
        """Whether any of the labels is one of these names."""
        return labels is not None and not set(map(_key, self.all)).isdisjoint(map(_key, labels))

    def are_reordered(self, labels: list[Any] | None) -> bool:
        """Whether the labels hold some wanted names, but not all of them in their order."""
        wanted = [*map(_key, self.wanted)]
        return [key for key in map(_key, labels or []) if key in wanted] not in ([], wanted)

    def place(self, one: Any, argument: str) -> int:
        """The position of the input or output that `one` gives by name or by position."""
        if isinstance(one, str) and (keys := [*map(_key, self.all)]).count(_key(one)) == 1:
            return keys.index(_key(one))
        if isinstance(one, Integral) and 0 <= int(one) < len(self.all):
            return int(one)
        raise ValueError(
            f"{argument} must say which of the {len(self.all)} {self.kind}s is meant, by a "
            f"position from 0 to {len(self.all) - 1} or by a name such as {listed(self.all)}; got "
            f"{one!r}."
        )

    def index(self, one: int | str) -> int:
        """As `place`, but a number passes unchecked, and so may be negative."""
        return self.place(one, self.kind) if isinstance(one, str) else one

    def entries(self, given: Any, argument: str) -> Any:
        """Put one value for each wanted name in order. Values without labels stay as they are."""
        if self.are_among(getattr(given, "_fields", None)):  # a row from `itertuples`
            given = {name: value for name, value in given._asdict().items() if name != "Index"}
        if isinstance(given, Mapping):
            places = self._match(list(given), argument)
            return [*map(list(given.values()).__getitem__, places)]
        if not is_pandas_like_series(given):
            return self.columns(given, argument)
        order = self._order(list(given.index), argument)
        return given if order is None else given.iloc[order].tolist()

    def columns(self, given: Any, argument: str) -> Any:
        """Put a table's columns in order. If they had to be moved, the result is an array."""
        if isinstance(given, list | tuple) and given and labels_of(given[0]) is not None:
            return [self.entries(row, argument) for row in given]
        order = self._order(column_names(given), argument)
        if order is None:
            return given
        columns = [values for _, values in columns_of(given)]
        is_mixed = len({column.dtype for column in columns}) > 1
        return np.array([columns[k] for k in order], dtype=object if is_mixed else None).T

    def rows(self, given: Any, argument: str) -> Any:
        """Put a table's rows in order. Only a pandas frame has labels for them."""
        if (
            not hasattr(given, "iloc")
            or (order := self._order(list(given.index), argument)) is None
        ):
            return given
        return given.iloc[order]

    def _order(self, labels: list[Any] | None, argument: str) -> list[int] | None:
        """Each wanted name's position among the labels, or None to take the values as they come."""
        if labels is None or (keys := [*map(_key, labels)]) == [*map(_key, self.wanted)]:
            return None
        if is_unlabelled(labels) and set(keys) != set(map(_key, self.wanted)):
            return None
        if self.are_among(labels):
            return self._match(labels, argument)
        if set(keys) == set(map(str, range(len(self.all)))) and self.wanted == self.all:
            return [keys.index(str(k)) for k in range(len(keys))]  # the labels are positions
        is_named = self.all != [f"{'xy'[self.kind == 'output']}{k}" for k in range(len(self.all))]
        if is_named and len(labels) == len(self.wanted) and isinstance(labels[0], str):
            remark(
                f"The labels of {argument} ({listed(labels)}) are none of the {self.kind}s' names "
                f"({listed(self.wanted)}), so it was read by position. Give it those names, or "
                "pass a plain array."
            )
        return None

    def _match(self, labels: list[Any], argument: str) -> list[int]:
        """As `_order`, but raise if a name is lacking, or if a label is unknown or repeated."""
        places, known = {_key(one): k for k, one in enumerate(labels)}, set(map(_key, self.all))
        faults = {
            "lacks": [name for name in self.wanted if _key(name) not in places],
            "has the unknown": [one for one in labels if _key(one) not in known],
            "repeats": [one for k, one in enumerate(labels) if places[_key(one)] != k],
        }
        if found := [f"{fault} {listed(names)}" for fault, names in faults.items() if names]:
            raise ValueError(
                f"{argument} must have the keys {self.wanted}, which are the {self.kind}s' names, "
                f"but it {' and '.join(found)}. Correct its labels, or pass a plain array in that "
                "order."
            )
        return [places[_key(name)] for name in self.wanted]


def labels_of(given: Any) -> list[Any] | None:
    """The keys of a dict or a named tuple, the index of a Series, or a frame's columns."""
    if isinstance(given, Mapping) or hasattr(given, "_fields"):
        return list(getattr(given, "_fields", given))
    return list(given.index) if is_pandas_like_series(given) else column_names(given)


def is_unlabelled(labels: list[Any]) -> bool:
    """Whether the labels are just the positions that pandas gives by default."""
    return all(isinstance(label, Integral) and label == k for k, label in enumerate(labels))


def _key(label: Any) -> str:
    """The text by which labels are compared. It is the same for 2, 2.0 and "2"."""
    text = composed(str(label[0] if isinstance(label, tuple) and len(label) == 1 else label))
    return text.removesuffix(".0") if text.removesuffix(".0").lstrip("-").isdigit() else text
