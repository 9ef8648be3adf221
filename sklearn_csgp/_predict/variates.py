"""The random numbers behind joint draws. `chosen` are the numbers of some of the draws."""

from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np
from scipy.stats import chi2

from .._linalg import dense
from .._utils.memory import require_memory
from .._utils.typing import Floats, Ints
from .correlation import OutputCorrelation
from .discrepancy import Discrepancy


class Variates(Protocol):
    """For `size` draws of one group's t outputs at m points."""

    @property
    def size(self) -> int: ...

    @property
    def rng(self) -> np.random.Generator: ...

    def chi_squares(self, dof: float, chosen: Ints) -> Floats:
        """(chosen, 1, t or 1)."""

    def process(self, covariance: Floats, chosen: Ints) -> Floats:
        """(chosen, m, t), with this covariance over the points."""

    def noise(self, m: int, chosen: Ints) -> Floats:
        """(chosen, m, t), standard and independent over the points."""

    def discrepancies(self, discrepancy: Discrepancy) -> Floats:
        """(size, m, t)."""


@dataclass(frozen=True)
class IndependentVariates:
    """Each output has its own."""

    size: int
    rng: np.random.Generator
    n_outputs: int

    def chi_squares(self, dof: float, chosen: Ints) -> Floats:
        return self.rng.chisquare(dof, (len(chosen), 1, self.n_outputs))

    def process(self, covariance: Floats, chosen: Ints) -> Floats:
        root = dense.semidefinite_root(covariance)
        return root @ self.noise(root.shape[1], chosen)

    def noise(self, m: int, chosen: Ints) -> Floats:
        return self.rng.standard_normal((len(chosen), m, self.n_outputs))

    def discrepancies(self, discrepancy: Discrepancy) -> Floats:
        roots = map(discrepancy.root, range(self.n_outputs))
        each = [self.rng.standard_normal((self.size, root.shape[1])) @ root.T for root in roots]
        return np.stack(each, axis=2)


@dataclass(frozen=True)
class CorrelatedVariates:
    """Drawn once for all outputs, when the first group asks. A group takes its `columns`."""

    size: int
    rng: np.random.Generator
    correlation: OutputCorrelation
    columns: Ints
    _drawn: dict[object, Floats] = field(default_factory=dict)

    def of(self, columns: Ints) -> Self:
        return replace(self, columns=columns)

    def chi_squares(self, dof: float, chosen: Ints) -> Floats:
        if "quantiles" not in self._drawn:
            self._drawn["quantiles"] = self.rng.random((self.size, 1, 1))
        return chi2.isf(self._drawn["quantiles"][chosen], dof)

    def process(self, covariance: Floats, chosen: Ints) -> Floats:
        normals = self._normals("process", len(covariance))[chosen][:, :, self.columns]
        if len(self.columns) == len(self.correlation.axes):
            root = dense.semidefinite_root(covariance)
            return root @ normals[:, : root.shape[1]]
        # Pivoting would give the same numbers to different points in each group.
        return dense.ordered_root(covariance) @ normals

    def noise(self, m: int, chosen: Ints) -> Floats:
        return self._normals("noise", m)[chosen][:, :, self.columns]

    def discrepancies(self, discrepancy: Discrepancy) -> Floats:
        normals = self._normals("discrepancies", 1 + len(discrepancy.sizes))[:, :, self.columns]
        # The correlation, not the side on which an output was clipped, gives its sign.
        clipped = discrepancy.clipped * np.copysign(1, discrepancy.clipped.sum(axis=0))
        return clipped * normals[:, :1] + discrepancy.loadings @ (
            normals[:, 1:] * discrepancy.sizes
        )

    def _normals(self, purpose: str, count: int) -> Floats:
        if (purpose, count) not in self._drawn:
            shape = (self.size, count, len(self.correlation.axes))
            what, remedy = f"Drawing an array of shape {shape}", "Pass fewer rows or samples."
            require_memory(32.0 * np.prod(shape, dtype=float), what, remedy)
            self._drawn[purpose, count] = self.correlation.mix(self.rng.standard_normal(shape))
        return self._drawn[purpose, count]
