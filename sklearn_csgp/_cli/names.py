"""Match names and labels as people type them: in any case, and with any spaces."""

import re
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatchcase

from .messages import UsageError, listed, quoted


def folded(text: object) -> str:
    """The text as it is compared: in lower case, with one space for any spaces or underscores."""
    plain = unicodedata.normalize("NFKC", str(text))
    return re.sub(r"[\s_\u200b\ufeff]+", " ", plain).strip().casefold()


def matches(name: str, columns: Sequence[str]) -> list[int]:
    """The positions of the columns with this name: exactly, or else `folded`, or without spaces."""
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
    """The positions of the columns that match a pattern. Its only wildcard, *, must be in it."""
    wanted = folded(pattern).replace("[", "[[]").replace("?", "[?]")
    if "*" not in wanted:
        return []
    return [k for k, one in enumerate(columns) if fnmatchcase(folded(one), wanted)]


def places_of(names: Sequence[str], columns: Sequence[str], owner: str) -> list[int]:
    """The positions of the columns that these names or patterns give, without repeats."""
    out = list[int]()
    for name in names:
        found = [] if matches(name, columns) else by_pattern(name, columns)
        out += found or [place_of(name, columns, owner)]
    return list(dict.fromkeys(out))
