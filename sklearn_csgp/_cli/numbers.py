"""Read cells of text as numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

import numpy as np

_MISSING = frozenset(
    ["", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"]
)

# Unicode's minus sign, and the full-width digits and signs of East Asian text.
_TO_ASCII = {0x2212: ord("-"), **{0xFEE0 + code: code for code in b"+,-.0123456789"}}
_SPACES = "' \u2019\u00a0\u202f\u2009"  # apostrophes and spaces that may mark thousands
# Fortran drops the E from an exponent beyond 99, as in 0.5-100.
_BARE_EXPONENT = re.compile(r"^([-+]?\d?\.\d+)([-+][1-3]\d\d)$")
# A number under each decimal mark. The other mark may separate thousands.
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+|(?=[{mark}]\d))([{mark}]\d*)?([eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_TO_PLAIN = {
    mark: str.maketrans(f"{mark}dD", ".ee", other + _SPACES) for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def plain_number(cell: str, mark: str) -> str | None:
    """The cell as Python writes a number, or None if it is no number under this decimal mark."""
    cell = _BARE_EXPONENT.sub(r"\1e\2", cell.strip().translate(_TO_ASCII))
    return cell.translate(_TO_PLAIN[mark]) if _PATTERNS[mark].fullmatch(cell) else None


def looks_numeric(cell: str) -> bool:
    return any(plain_number(cell, mark) for mark in ".,")


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some of these cells can only be read with. 1,234 shows neither."""
    out = set[str]()
    for cell in cells:
        if len(possible := [mark for mark in ".," if plain_number(cell, mark)]) == 1:
            out.update(possible)
    return out


def one_by_one(cells: list[str | None], mark: str) -> tuple[np.ndarray, int | None]:
    """The numbers, with NaN for missing ones, and the place of the first cell that is neither."""
    out = np.full(len(cells), np.nan)
    for k, cell in enumerate(cells):
        if cell is not None and not is_missing(cell):
            if (text := plain_number(cell, mark)) is None:
                return out, k
            out[k] = float(text)
    return out, None
