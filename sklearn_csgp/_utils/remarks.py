"""Warnings that one call of the user's gives only once."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


def remark(message: str, level: int) -> None:
    """Warn, at the caller's `stacklevel`, unless that was done inside this `each_once`."""
    said = _said.get()
    if said is None or message not in said:
        warnings.warn(message, stacklevel=level + 1)
    if said is not None:
        said.add(message)


@contextmanager
def each_once() -> Iterator[None]:
    """For functions that predict several times. It also serves as a decorator."""
    outer = _said.get()
    token = _said.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _said.reset(token)
