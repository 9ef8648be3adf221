"""The variance of a prediction's error, in units of the process variance:

    c^2 (s(x)^2 latent + (h(x) nugget + known) / count)

`latent` is the kriging variance of the function, `known` is any noise beside the nugget, and
`count` is the number of rows that are averaged. c, s and h correct the stationary model by its
held-out errors, and with c = s = h = 1 this is that model's own variance. `discrepancy` adds what
no run can show.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._data.fields import is_field
from .._typing import Floats, Ints
from .variance_surface import AnchoredSurface


@dataclass(frozen=True)
class Factors:
    """The factors at m points. `function` is s^2 and `noise` is h, each of shape (m, t or 1).

    s may also `rise` at points that the runs pin down less well than they do each other: beyond
    their rim, or in a new site group. The further factor is piecewise linear in logarithms, and the
    two rows of `rise` hold its knots: log latent, and the log of the factor on s^2.
    """

    function: Floats
    noise: Floats
    c: float = 1.0
    rise: Floats | None = None

    def variance(
        self,
        latent: Floats,
        nugget: Floats | float,
        known: Floats | float = 0.0,
        count: Floats | Ints | float = 1,
    ) -> Floats:
        """The module's formula (m, t or 1), for `latent` (m,). The others are columns or numbers.

        `latent` and `nugget` may both have a first axis for the draws, as the result then does.
        """
        return self.of_function(latent) * latent[..., None] + self.row_noise(nugget, known) / count

    def of_function(self, latent: Floats) -> Floats:
        """c^2 s^2, with any rise at this `latent`."""
        out = self.c**2 * self.function
        return out if self.rise is None else out * self._rises(latent)[..., None]

    def mixed(self, latent: Floats, variances: Floats) -> Floats:
        """c^2 s^2 `latent` (draw, m) times `variances` (draw, t), summed over the draws."""
        if not is_field(variances.shape[1]):
            return (self.of_function(latent) * latent[..., None] * variances[:, None]).sum(axis=0)
        # For a field, an array with all three axes would not fit in the processor's cache.
        shapes = latent if self.rise is None else latent * self._rises(latent)
        return np.einsum("km,kt->mt", self.c**2 * shapes, variances) * self.function

    def row_noise(self, nugget: Floats | float, known: Floats | float = 0.0) -> Floats:
        return self.c**2 * (self.noise * nugget + known)

    def without_noise(self, kept_share: float = 0.0) -> "Factors":
        return replace(self, noise=kept_share * self.noise)

    def __getitem__(self, points: Ints) -> "Factors":
        return replace(self, function=self.function[points], noise=self.noise[points])

    def _rises(self, latent: Floats) -> Floats:
        assert self.rise is not None
        return np.exp(np.interp(np.log(np.maximum(latent, np.finfo(float).tiny)), *self.rise))


@dataclass(frozen=True)
class VarianceModel:
    """Gives the `Factors` at any points. Without a `surface`, s and h are 1 but for any `rise`."""

    c: float = 1.0
    surface: AnchoredSurface | None = None
    rise: Floats | None = None

    @property
    def is_constant(self) -> bool:
        return self.surface is None and self.rise is None

    def at(self, X: Floats, around: Floats | None = None) -> Factors:
        """The factors at new points, with the sites nearest to them, or to the points `around`."""
        both = np.ones((2, len(X), 1)) if self.surface is None else self.surface.at(X, around)
        return Factors(both[0], both[1], self.c, self.rise)

    def at_runs(self, X: Floats) -> Factors:
        """The factors at all the runs X. None depends on its own run's error."""
        if self.surface is None:
            return self.at(X)
        both = self.surface.at_runs()
        if len(added := X[both.shape[1] :]):
            both = np.concatenate([both, self.surface.at(added)], axis=1)
        return Factors(both[0], both[1], self.c, self.rise)
