"""Constant C arrays and structs, written out as they are made. Equal ones are shared."""

from collections.abc import Callable, Sequence
from hashlib import blake2b
from typing import Any

import numpy as np

from .._runtime.threads import chunks

LANES = 16  # the C code takes points in blocks of this many, so that its loops vectorise
_FAR = 1e140  # stands for infinity, and has a finite square
_PER_LINE, _LINES_AT_ONCE = 4, 2**14
_MOST_NUMBERS = 10**8  # 2 GB of source, which no compiler would finish


class Tables:
    """Writes the C file's arrays. Its methods return an array's name, or None if it is empty.

    `sizes` holds the largest `need` so far for each MAX_ macro of the C work space.
    """

    def __init__(self, write: Callable[[str], object]) -> None:
        self._write, self._names, self._count = write, dict[bytes, str](), 0
        self.sizes: dict[str, int] = {}

    def need(self, **sizes: int) -> None:
        for name, size in sizes.items():
            self.sizes[name] = max(int(size), self.sizes.get(name, 1))

    def require_room(self, count: float) -> None:
        if self._count + count > _MOST_NUMBERS:
            raise ValueError(
                f"The C source would hold over {_MOST_NUMBERS:,} numbers, which is too many to "
                'compile. Refit with inference="map", which keeps one draw, or on fewer rows.'
            )

    def doubles(self, values: Any) -> str | None:
        if values is None:
            return None
        return self._array("double", np.clip(np.ravel(values).astype(float), -_FAR, _FAR))

    def wide_doubles(self, values: Any) -> str | None:
        """As `doubles`, but unclipped: numbers in the user's units may have any finite size."""
        return None if values is None else self._array("double", np.ravel(values).astype(float))

    def ints(self, values: Any) -> str | None:
        return None if values is None else self._array("int", np.ravel(values).astype(np.int64))

    def structs(self, kind: str, each: Sequence[str]) -> str | None:
        text = ",\n    ".join(each)
        name, is_new = self._name(kind, text.encode())
        if each and is_new:
            self._write(f"static const {kind} {name}[] = {{\n    {text}}};\n")
        return name if each else None

    def points(self, X: np.ndarray) -> str:
        """The initialiser of a `Points`. Copies of the last point fill up the last block."""
        padded = np.pad(X, ((0, -len(X) % LANES), (0, 0)), mode="edge")
        blocks = self.doubles(padded.reshape(-1, LANES, X.shape[1]).swapaxes(1, 2))
        self.need(MAX_POINTS=len(padded), MAX_DIMENSION=X.shape[1])
        return struct(count=len(X), dimension=X.shape[1], blocks=blocks)

    def _array(self, kind: str, values: np.ndarray) -> str | None:
        if not len(values):
            return None
        name, is_new = self._name(kind, values.tobytes())
        if is_new:
            self.require_room(len(values))
            self._count += len(values)
            self._write(f"static const {kind} {name}[] = {{\n")
            width = _PER_LINE * (1 if kind == "double" else _PER_LINE)
            for part in chunks(len(values), width * _LINES_AT_ONCE):
                texts = [*map(repr, values[part].tolist())]
                lines = (", ".join(texts[k : k + width]) for k in range(0, len(texts), width))
                self._write(",\n".join(lines) + ",\n")
            self._write("};\n")
        return name

    def _name(self, kind: str, content: bytes) -> tuple[str, bool]:
        """The name of the array with this content, and whether it has yet to be written."""
        is_new = (key := kind.encode() + blake2b(content).digest()) not in self._names
        return self._names.setdefault(key, f"{kind.lower()}s_{len(self._names)}"), is_new


def struct(**fields: Any) -> str:
    """A C struct's initialiser. Text is a C expression, and a field that is None stays 0."""
    each = (f".{name} = {_literal(value)}" for name, value in fields.items() if value is not None)
    return f"{{{', '.join(each)}}}"


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return value
    return repr(float(value) if isinstance(value, float | np.floating) else int(value))
