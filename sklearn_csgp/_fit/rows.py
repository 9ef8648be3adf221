"""The user's table as one value."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from .._utils.typing import Floats, Ints


@dataclass(frozen=True)
class Rows:
    """Checked, with any categories encoded. An output that is NaN is missing.

    A known slope is a further row, which its owner comes before: see `slopes`.
    """

    X: Floats  # (n, d)
    y: Floats  # (n, t)
    noise_variance: Floats | None = None  # (n, t)
    fidelity: Floats | None = None  # (n,)
    given_numbers: Ints | None = None  # (n,): see `numbers`
    owners: Ints | None = None  # (n,): with slopes, the number of each one's owner; else its own

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: np.ndarray) -> Self:
        """Those of a mask, or of positions in rising order."""
        if len(self.numbers[rows]) == len(self):
            return self
        whole = replace(self, given_numbers=self.numbers)
        columns = {field.name: getattr(whole, field.name) for field in fields(self)}
        return replace(self, **{k: v[rows] for k, v in columns.items() if v is not None})

    @property
    def numbers(self) -> Ints:
        """Each row's place in the whole table, which an update continues."""
        return np.arange(len(self)) if self.given_numbers is None else self.given_numbers

    @property
    def is_slope(self) -> np.ndarray:
        return np.zeros(len(self), bool) if self.owners is None else self.owners != self.numbers

    @property
    def without_slopes(self) -> Self:
        return self if self.owners is None else replace(self[~self.is_slope], owners=None)

    def of_outputs(self, columns: np.ndarray) -> Self:
        noise = None if self.noise_variance is None else self.noise_variance[:, columns]
        return replace(self, y=self.y[:, columns], noise_variance=noise)

    def by_fidelity(self) -> list[Self]:
        """From the lowest."""
        if self.fidelity is None:
            return [self]
        return [self[self.fidelity == level] for level in np.unique(self.fidelity)]
