"""Warnings wait until the user's call has succeeded, and each is then given once."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_waiting: ContextVar[list[Warning] | None] = ContextVar("waiting", default=None)


def remark(warning: str | Warning) -> None:
    """Warn at the end of the outermost `remarking`. A message alone makes a UserWarning."""
    warning = UserWarning(warning) if isinstance(warning, str) else warning
    if (waiting := _waiting.get()) is None:
        warnings.warn(warning, stacklevel=2)
    else:
        waiting.append(warning)


@contextmanager
def held_back() -> Iterator[list[Warning]]:
    """Collect the remarks that are made meanwhile, and give none of them."""
    token = _waiting.set(held := list[Warning]())
    try:
        yield held
    finally:
        _waiting.reset(token)


def remarking(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a public function, so that its warnings point to the line that called it."""

    @wraps(function)
    def wrapper(*arguments: P.args, **options: P.kwargs) -> R:
        if _waiting.get() is not None:
            return function(*arguments, **options)
        with held_back() as held:
            result = function(*arguments, **options)
        for warning in {str(one): one for one in held}.values():
            warnings.warn(warning, stacklevel=2)
        return result

    return wrapper
