"""Read and check the labels of a category in X.

The checks catch text that is really numbers, dates or identifiers, and labels that are misspelt.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime.remarks import remark
from .validation import is_missing, reads_as_number

MOST_LEVELS = 255  # of one category, since each level takes a coordinate
_SHOWN = 3  # the most labels that a message lists

# Digits with any separators, between an optional sign, comparison or currency and a short unit.
_NUMBER = re.compile(
    r"[<>=~(\u2248\u2264\u2265$\u20ac\u00a3\u00a5\s]*[-+\u2212]?[$\u20ac\u00a3]?[.,]?\d[\d\s.,']*"
    r"([eEdD][-+]?\d+)?\s*([^\d\s_-][^\d]{0,9}[23]?)?"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{4}}[-/]\d\d?\b|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d|\d\d?[-.\s]+{_MONTH}\b"
    rf"|(\w+,\s)?{_MONTH}[-.\s]+\d",
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2}(_\d{3})+(\.\d*)?\s*")
_IF_MEANT = "If it does hold categories, name it in categorical_features."


def distinct_labels(name: Any, column: np.ndarray) -> list[Any]:
    """The column's labels, sorted, with one for all the Unicode forms of the same text.

    None stands for whatever marks a missing value, and comes last.
    """
    labels = set(map(_or_none, values := column.tolist()))
    if any(map(_is_blank, labels)):
        row = next(row for row, value in enumerate(values) if _is_blank(value))
        raise ValueError(
            f"X holds blank text in column {name!r}, row {row}. If the label is missing, put "
            "None or NaN there."
        )
    ordered = sorted(
        labels - {None}, key=lambda one: (isinstance(one, str | bytes), _sort_key(one))
    )
    return [*{composed(label): label for label in ordered}.values(), *labels & {None}]


def composed(label: Any) -> Any:
    """Text in Unicode's composed form (NFC), in which an accented letter has only one code."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def codes_among(levels: Sequence[Any], labels: list[Any]) -> list[int]:
    """Each label's position among the levels. A new label gets the number of levels."""
    labels = list(map(_or_none, labels))
    places = {composed(level): k for k, level in enumerate(levels)}
    places |= {level: k for k, level in enumerate(levels)}
    codes = {one: places.get(one, places.get(composed(one), len(levels))) for one in set(labels)}
    return [codes[label] for label in labels]


def is_text(column: np.ndarray) -> bool:
    """Whether the column holds any text that is not just a number."""
    return column.dtype.kind in "OSUT" and any(
        isinstance(value, str | bytes) and not _is_number(value) for value in column
    )


def reject_disguises(name: Any, column: np.ndarray) -> None:
    """Raise if half of the labels or more are dates, or numbers, that were left as text."""
    texts = [_as_text(label).strip() for label in distinct_labels(name, column)]
    if 2 * len(dates := list(filter(_DATE.match, texts))) >= len(texts):
        raise ValueError(
            f"X holds a date or time as text in column {name!r}, such as {dates[0]!r}. Convert it "
            f"to a number, such as days elapsed. {_IF_MEANT}"
        )
    if 2 * sum(bool(_NUMBER.fullmatch(one)) or _is_number(one) for one in texts) >= len(texts):
        unread = [text for text in texts if not _is_number(text)]
        raise ValueError(
            f"X holds numbers as text (string), such as {listed(unread)} in column {name!r}, row "
            f"{[_as_text(value).strip() for value in column].index(unread[0])}. "
            "Convert it to numbers, with a point for decimals and no units, and drop or impute the "
            f"rows without one. {_IF_MEANT}"
        )


def reject_identifier(name: Any, labels: list[Any], n_rows: int) -> None:
    """Raise if the labels hardly repeat, since they can then predict nothing."""
    if 2 * len(labels) > n_rows:
        raise ValueError(
            f"Column {name!r} of X looks like an identifier: {len(labels):,} different labels in "
            f"{n_rows:,} rows, such as {labels[0]!r}. Drop it. {_IF_MEANT}"
        )


def reject_too_many(name: Any, labels: list[Any]) -> None:
    if len(labels) > MOST_LEVELS:
        raise ValueError(
            f"Column {name!r} of X has {len(labels):,} levels, and a category may have "
            f"{MOST_LEVELS}. Drop it if it is an identifier; otherwise merge its rare levels."
        )


def warn_of_near_twins(name: Any, labels: list[Any]) -> None:
    """Warn of labels that differ only in case, or in the spaces around them."""
    alike = defaultdict(list)
    for label in labels:
        alike[unicodedata.normalize("NFKC", _as_text(label)).strip().casefold()].append(label)
    if not (twins := [same for same in alike.values() if len(same) > 1]):
        return
    remark(
        f"Column {name!r} has labels that differ only in case or spaces: "
        f"{'; '.join(' and '.join(map(repr, same)) for same in twins)}. They were taken for "
        "different levels. If they are the same, spell them alike and refit."
    )


def warn_of_merged_labels(name: Any, column: np.ndarray) -> None:
    """Warn if different texts are read as one number, as the versions "1.1" and "1.10" are."""
    alike = defaultdict(list)
    for text in sorted({_as_text(one).strip() for one in column if isinstance(one, str | bytes)}):
        alike[float(text)].append(text)
    if merged := [same for same in alike.values() if len(same) > 1]:
        remark(
            f"Column {name!r} holds text that was read as numbers, so that {listed(merged[0])} "
            f"became the same. {_IF_MEANT}"
        )


def warn_of_stored_index(names: Sequence[Any] | None, argument: str) -> None:
    if found := [name for name in names or [] if str(name).startswith("__index_level_")]:
        remark(
            f"Column {found[0]!r} of {argument} is the index that pandas stored, and was fitted as "
            "data. Drop it, or convert the frame with preserve_index=False."
        )


def listed(labels: list[Any]) -> str:
    """The first few labels and a count of the rest, for a message."""
    more = len(labels) - _SHOWN
    return ", ".join(map(repr, labels[:_SHOWN])) + f" and {more:,} more" * (more > 0)


def _is_number(text: str | bytes) -> bool:
    """Whether the text is a number. Python reads "1_11" as one; here "_" must mark thousands."""
    plain = _as_text(text)
    return reads_as_number(text) and ("_" not in plain or bool(_THOUSANDS.fullmatch(plain)))


def _is_blank(label: Any) -> bool:
    return isinstance(label, str | bytes) and not label.strip()


def _or_none(label: Any) -> Any:
    return None if is_missing(label) or label != label else label


def _as_text(label: Any) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _sort_key(label: Any) -> tuple[float, str]:
    return (float(label), "") if isinstance(label, int | float) else (0.0, _as_text(label))
