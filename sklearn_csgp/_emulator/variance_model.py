"""The variance of a prediction's error, in units of the process variance:

    c^2 (s(x)^2 latent + (h(x) nugget + known) / count)

`latent` is what kriging leaves of the function, and `count` the rows that are averaged. With
c = s = h = 1 it is the stationary model's own. `discrepancy` adds what no run can show.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._data.fields import is_field
from .._typing import Floats, Ints
from .variance_surface import AnchoredSurface


@dataclass(frozen=True)
class Factors:
    """At m points. `function` is s^2 and `noise` is h, each of shape (m, t or 1).

    s may also `rise` at points that the runs pin down less well than they do each other: beyond
    their rim, or in a new group. That is a broken line, whose rows are log latent and log s^2.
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
        """(m, t or 1), for a `latent` of shape (m,). The others are columns, or numbers.

        `latent` and `nugget` may both have a first axis for the draws, as the result then does.
        """
        return self.of_function(latent) * latent[..., None] + self.row_noise(nugget, known) / count

    def of_function(self, latent: Floats) -> Floats:
        """c^2 s^2."""
        out = self.c**2 * self.function
        return out if self.rise is None else out * self._rises(latent)[..., None]

    def mixed(self, latent: Floats, variances: Floats) -> Floats:
        """c^2 s^2 `latent` (draw, m) times `variances` (draw, t), summed over the draws."""
        if not is_field(variances.shape[1]):
            return (self.of_function(latent) * latent[..., None] * variances[:, None]).sum(axis=0)
        # A field would not hold that product of all three axes in the cache.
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
    """Without a `surface`, s and h are 1 everywhere."""

    c: float = 1.0
    surface: AnchoredSurface | None = None
    rise: Floats | None = None

    @property
    def is_constant(self) -> bool:
        return self.surface is None and self.rise is None

    def at(self, X: Floats, around: Floats | None = None) -> Factors:
        """For new points. They may take their nearest sites from others `around` which they lie."""
        both = np.ones((2, len(X), 1)) if self.surface is None else self.surface.at(X, around)
        return Factors(both[0], both[1], self.c, self.rise)

    def at_runs(self, X: Floats) -> Factors:
        """For all the runs. None of the factors depends on its own run's error."""
        if self.surface is None:
            return self.at(X)
        both = self.surface.at_runs()
        if len(added := X[both.shape[1] :]):
            both = np.concatenate([both, self.surface.at(added)], axis=1)
        return Factors(both[0], both[1], self.c, self.rise)
