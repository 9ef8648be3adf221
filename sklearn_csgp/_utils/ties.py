"""Columns that share their parameters, as the indicators of one category do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Ties:
    """Columns with the same label, from 0, have one range between them."""

    labels: Ints

    @cached_property
    def matrix(self) -> Floats:
        """(column, label): 1 where the column has the label."""
        return np.eye(self.labels.max() + 1)[self.labels]

    @cached_property
    def is_indicator(self) -> np.ndarray:
        return np.bincount(self.labels)[self.labels] > 1

    def fold(self, values: Floats) -> Floats:
        """The mean over the columns of each label."""
        return values @ self.matrix / self.matrix.sum(axis=0)


def numeric_columns(ties: Ties | None) -> Ints | None:
    """Those that are no indicators; None stands for all."""
    return None if ties is None else np.flatnonzero(~ties.is_indicator)
