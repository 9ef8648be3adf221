"""Match names and labels as people type them: in any case, and with any spaces."""

import re
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatchcase

from .messages import UsageError, listed, quoted


def folded(text: object) -> str:
    return (
        re.sub(r"[\s_\u200b\ufeff]+", " ", unicodedata.normalize("NFKC", str(text)))
        .strip()
        .casefold()
    )


def matches(name: str, columns: Sequence[str]) -> list[int]:
    """The places of those that are it exactly; or else loosely."""
    key, keys = folded(name), [*map(folded, columns)]
    return (
        [k for k, one in enumerate(columns) if one == name]
        or [k for k, one in enumerate(keys) if one == key]
        or [k for k, one in enumerate(keys) if one.replace(" ", "") == key.replace(" ", "")]
    )


def place_of(name: str, columns: Sequence[str], owner: str) -> int:
    if len(found := matches(name, columns)) == 1:
        return found[0]
    if found:
        raise UsageError(
            f"{owner} has {len(found)} columns that could be {quoted(name)}: numbers "
            f"{', '.join(str(k + 1) for k in found)}. Rename or remove all but one."
        )
    raise UsageError(f"{owner} has no column {quoted(name)}. It has {listed(columns)}.")


def by_pattern(pattern: str, columns: Sequence[str]) -> list[int]:
    """In which * stands for anything."""
    wanted = folded(pattern).replace("[", "[[]").replace("?", "[?]")
    return [
        k for k, one in enumerate(columns) if "*" in wanted and fnmatchcase(folded(one), wanted)
    ]


def places_of(names: Sequence[str], columns: Sequence[str], owner: str) -> list[int]:
    """Each once, for names or patterns."""
    out = list[int]()
    for name in names:
        found = [] if matches(name, columns) else by_pattern(name, columns)
        out += found or [place_of(name, columns, owner)]
    return list(dict.fromkeys(out))
