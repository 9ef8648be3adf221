"""Read `bounds`: the distribution of each input, for every tool that takes one."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._data.frames import column_names, columns_of, is_frame
from .._data.labels import is_text
from .._data.names import Names
from .._typing import Floats
from .input_table import InputTable

_CHOICES = (
    "a pair (low, high) that is finite and rises, a SciPy distribution, or one number to hold it "
    "fixed; and for a category, a label or a list of labels"
)
# A table with one of these labels holds moments, not bounds.
_SPREADS = ("sd", "std", "stdev", "sigma", "scale", "var", "variance", "cv", "cov")
_EDGE = 1e-15  # at a probability of 0, a discrete distribution gives a value that it never takes


@dataclass(frozen=True)
class Marginal:
    """One input's distribution. For a category, `codes` are those of equally likely labels."""

    quantile: Callable[[Floats], Floats]
    is_bounded: bool = True
    is_fixed: bool = False
    codes: Floats | None = None
    share_present: float = 1.0  # at higher probabilities the input is missing

    @classmethod
    def of_values(cls, values: Floats) -> Self:
        """Interpolate these sorted values as quantiles. The share that is NaN stays missing."""
        present = values[~np.isnan(values)]
        if not len(present):
            return cls(lambda p: np.full(np.shape(p), np.nan), is_fixed=True)
        share = len(present) / len(values)
        probabilities = np.linspace(0, share, len(present))
        return cls(
            lambda p: np.interp(p, probabilities, present, right=np.nan),
            is_fixed=values[0] == values[-1],
            share_present=share,
        )

    @classmethod
    def of_quantile(cls, quantile: Callable[[Floats], Floats], is_bounded: bool = False) -> Self:
        """Wrap a quantile function so that it is never evaluated at exactly 0 or 1."""
        return cls(lambda p: quantile(np.clip(p, _EDGE, 1 - _EDGE)), is_bounded)

    @classmethod
    def of_codes(cls, codes: Floats) -> Self:
        def quantile(p: Floats) -> Floats:
            return codes[np.minimum((p * len(codes)).astype(int), len(codes) - 1)]

        return cls(quantile, is_fixed=codes.min() == codes.max(), codes=codes)

    def grid(self, size: int) -> Floats:
        """Evenly spaced quantiles. A rare label gets as many points as a common one."""
        own = self if self.codes is None else self.of_codes(np.unique(self.codes))
        margin = 0 if self.is_bounded else 1 / (2 * size)
        return own.quantile(np.linspace(margin, self.share_present - margin, size))


def read_bounds(
    bounds: Any, inputs: InputTable, skipped: Collection[int] = (), argument: str = "bounds"
) -> list[Marginal]:
    """The marginal of each input but the `skipped` ones, which need no entry.

    A table may have a column for each input, or a row, perhaps with the input's name first.
    """
    every = inputs.names.tolist()
    places = [k for k in range(len(every)) if k not in skipped]
    names = Names("input", every, [every[k] for k in places])
    _reject_moments(bounds, every, argument)
    if not is_frame(bounds):
        entries = names.entries(bounds, argument)
    elif names.are_among(column_names(bounds)):
        entries = [values for _, values in columns_of(names.columns(bounds, argument))]
    elif names.are_among(first := columns_of(bounds)[0][1].tolist()):
        rows = zip(*(values for _, values in columns_of(bounds)[1:]), strict=True)
        entries = names.entries(dict(zip(first, rows, strict=True)), argument)
    else:
        entries = np.asarray(names.rows(bounds, argument))
    if not (np.iterable(entries) and len(entries := list(entries)) in (len(places), len(every))):
        raise ValueError(
            f"{argument} must have an entry for each of the inputs {names.wanted}: {_CHOICES}; got "
            f"{bounds!r}."
        )
    given = list(entries)
    entries = given if len(given) == len(places) else [given[k] for k in places]
    return [
        _read(entry, every[k], inputs, k, argument)
        for k, entry in zip(places, entries, strict=True)
    ]


def _reject_moments(table: Any, names: list[str], argument: str) -> None:
    """Raise for a table of means and sds, which would pass for the two ends of intervals."""
    labels = [*(column_names(table) or []), *getattr(table, "index", [])] if is_frame(table) else []
    if found := [one for one in labels if one not in names and str(one).lower() in _SPREADS]:
        raise ValueError(
            f"{argument} has the label {found[0]!r}, but a table gives each input's (low, high). "
            "For a mean and an sd, give a dict with scipy.stats.norm(mean, sd) for each input."
        )


def marginals_of(rows: Floats, inputs: InputTable) -> list[Marginal]:
    """The empirical distribution of each column of these rows of numbers."""
    return [
        (Marginal.of_codes if k in inputs.labels else Marginal.of_values)(column)
        for k, column in enumerate(np.sort(rows, axis=0).T)
    ]


def quantile_function(distribution: Any) -> Any:
    """The `ppf` or the `icdf` of a SciPy distribution, or None for anything else."""
    return getattr(distribution, "ppf", getattr(distribution, "icdf", None))


def _read(entry: Any, name: str, inputs: InputTable, k: int, argument: str) -> Marginal:
    error = ValueError(f"The entry of {argument} for {name!r} must be {_CHOICES}; got {entry!r}.")
    quantile = quantile_function(entry)
    is_label = isinstance(entry, str | bytes) or not np.iterable(entry)
    is_label |= any(isinstance(one, tuple) and one == entry for one in inputs.labels.get(k, []))
    entry = entry.to_pylist() if hasattr(entry, "to_pylist") else entry
    values = np.fromiter([entry] if is_label else entry, object)
    if k not in inputs.labels and not all(np.ndim(one) == 0 for one in values):
        raise error
    if k in inputs.labels or is_text(values):
        if quantile or not (len(values) and all(isinstance(one, Hashable) for one in values)):
            raise error
        return Marginal.of_codes(inputs.codes(k, values.tolist()))
    try:
        ends = quantile(np.array([0.0, 1.0])) if quantile else np.full(2, values.astype(float))
    except (TypeError, ValueError):
        raise error from None
    if is_label and quantile is None and np.isnan(ends).all():
        return Marginal.of_values(ends)
    is_bounded = bool(np.isfinite(ends).all())
    if not (ends[0] <= ends[1] and (is_bounded or quantile)):
        raise error
    if quantile is None:
        return Marginal.of_values(ends)
    return Marginal.of_quantile(quantile, is_bounded)
