"""What is kept of the user's table beside the groups' own runs."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._utils.typing import Floats, Ints
from .._utils.validation import check_fidelity


@dataclass(frozen=True)
class Ledger:
    """Rows are numbered over `fit` and all updates, with those that stand for slopes.

    A row that some group lacks is predicted from its inputs, so those are kept.
    """

    n_rows: int
    slopes: Ints  # the numbers of the rows that are not the user's own
    kept: Ints  # with levels of fidelity, all the rows
    inputs: Floats  # (kept, d)
    fidelity: Floats | None  # (n_rows,)
    levels: Floats  # in rising order
    gains: Floats  # (level but the last, output): how much of each carries over to the next
    outliers: Ints  # among the user's own rows
    noise_powers: Floats  # (output,): for known noise under a logarithm, see `in_logarithms`
    is_robust: bool

    @classmethod
    def empty(
        cls, n_inputs: int, fidelity: Floats | None, gains: Floats, powers: Floats, is_robust: bool
    ) -> Self:
        """For a table with these levels."""
        none, levels = np.empty(0, int), np.unique(0.0 if fidelity is None else fidelity)
        inputs, fidelity = np.empty((0, n_inputs)), None if fidelity is None else np.empty(0)
        return cls(0, none, none, inputs, fidelity, levels, gains, none, powers, is_robust)

    def extended(
        self,
        X: Floats,
        y: Floats,
        is_slope: np.ndarray,
        fidelity: Floats | None,
        is_wild: np.ndarray,
    ) -> Self:
        """With further rows. `is_wild` has one for each that is no slope."""
        is_kept = (np.isnan(y).any(axis=1) & ~is_slope) | (fidelity is not None)
        wild = self.n_rows - len(self.slopes) + np.flatnonzero(is_wild.any(axis=1))
        if self.fidelity is not None and fidelity is not None:
            fidelity = np.append(self.fidelity, fidelity)
        return replace(
            self,
            n_rows=self.n_rows + len(X),
            slopes=np.append(self.slopes, self.n_rows + np.flatnonzero(is_slope)),
            kept=np.append(self.kept, self.n_rows + np.flatnonzero(is_kept)),
            inputs=np.vstack([self.inputs, X[is_kept]]),
            fidelity=fidelity,
            outliers=np.append(self.outliers, wild),
        )

    def places_of(self, fidelity: Any, n_rows: int, is_required: bool = False) -> Ints:
        """For each row, its place among the `levels`. None means the highest."""
        if fidelity is None:
            if is_required and len(self.levels) > 1:
                raise ValueError(
                    "The emulator was fitted to several levels of fidelity, so the new rows need "
                    f"theirs. Pass fidelity, as any of {self.levels.tolist()}."
                )
            return np.full(n_rows, len(self.levels) - 1)
        if self.fidelity is None:
            raise ValueError(
                "The emulator was fitted without fidelity, so it has no levels. Leave it out, or "
                "call fit with all the rows and their levels."
            )
        values = check_fidelity(fidelity, n_rows)
        if len(unknown := np.setdiff1d(values, self.levels)):
            raise ValueError(
                f"fidelity={unknown[0]:g} is none of the levels that were fitted, which are "
                f"{self.levels.tolist()}. Use one of those, or call fit with runs at the new level."
            )
        return np.searchsorted(self.levels, values)
