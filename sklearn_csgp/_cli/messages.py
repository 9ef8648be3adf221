"""What the command says beside its results. Each message is one line, on standard error."""

import sys
from collections.abc import Iterable
from typing import Any

_MOST_LISTED = 12  # values in a list
_LONGEST = 60  # characters of a quoted value


class UsageError(ValueError):
    """A fault in the user's files or arguments. Its message says how to mend it."""


def say(text: object, kind: str = "") -> None:
    line = " ".join(str(text).split())
    line = "".join(one if one.isprintable() else ascii(one)[1:-1] for one in line)
    print(f"csgp: {kind}{': ' * bool(kind)}{line}", file=sys.stderr)


def quoted(value: Any) -> str:
    text = str(value)
    return repr(text if len(text) <= _LONGEST else f"{text[:_LONGEST]}...")


def listed(values: Iterable[Any]) -> str:
    every = list(values)
    more = len(every) - _MOST_LISTED
    return ", ".join(map(quoted, every[:_MOST_LISTED])) + f" and {more:,} more" * (more > 0)
