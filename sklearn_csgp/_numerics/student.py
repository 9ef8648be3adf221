"""The multivariate Student t, which is the heavy-tailed proposal of the samplers.

SciPy's version is not used, because it checks its matrix at every call.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Floats

_TAIL_DOF = 6.0


@dataclass(frozen=True)
class MultivariateT:
    """Its scale matrix is `root` @ `root`.T, where `root` is a lower triangle."""

    centre: Floats
    root: Floats

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        normal = rng.standard_normal((size, len(self.centre)))
        widths = np.sqrt(_TAIL_DOF / rng.chisquare(_TAIL_DOF, (size, 1)))
        return self.centre + (normal * widths) @ self.root.T

    def log_density(self, z: Floats) -> Floats:
        """The log density of each row of z, up to a constant."""
        squares = np.square((z - self.centre) @ self._whitener).sum(axis=1)
        return -(_TAIL_DOF + len(self.centre)) / 2 * np.log1p(squares / _TAIL_DOF)

    @cached_property
    def _whitener(self) -> Floats:
        return np.linalg.inv(self.root.T)
