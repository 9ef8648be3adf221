"""The runs' inputs after each candidate's maps, and the means that are built on them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._covariance import Anisotropy, Covariance, Map
from ..._covariance.maps import InputMap, Mixing, Warping
from ..._data.observations import Observations
from ..._numerics.legendre import Legendre
from ..._typing import Floats
from ..settings import Settings
from .grids import Grid, degree_limit, within_groups
from .mean import Mean, build_mean, choose_mean
from .split import Split

# The Legendre terms on all the rows may take 0.8 GB, but so few terms are always allowed.
_MOST_ENTRIES, _FEW_TERMS = 1e8, 20


@dataclass(frozen=True)
class MappedInputs:
    """Fixed maps, and the inputs X after them.

    X is the output of the covariance's own maps divided by `spans`, so that it spans [0, 1] again.
    """

    maps: tuple[InputMap, ...]
    X: Floats
    spans: Floats | float = 1.0

    def then(self, fixed: Warping | Mixing) -> Self:
        """Apply one more map."""
        if isinstance(fixed, Warping):
            return replace(self, maps=(*self.maps, fixed), X=fixed(self.X))
        fixed = Mixing.of(self.X, fixed.matrix)
        return replace(self, maps=(*self.maps, fixed), X=fixed(self.X), spans=fixed.spans)

    def rescaled(self, covariance: Covariance) -> Covariance:
        """The same covariance, with its ranges in the spans of the inputs after these maps."""
        parts = [
            replace(one, spans=one.spans * self.spans) if isinstance(one, Anisotropy) else one
            for one in covariance.parts
        ]
        return replace(covariance, ranges=covariance.ranges / self.spans, parts=tuple(parts))

    def remainder(self, covariance: Covariance) -> Covariance:
        """The same covariance without its maps, for inputs that have been through them."""
        rest = tuple(part for part in covariance.parts if not isinstance(part, Map))
        return replace(covariance, ranges=covariance.ranges / self.spans, parts=rest)


class TransformedInputs:
    """Maps the inputs for each candidate and builds its mean, caching both by the maps.

    `plain` holds the inputs of the shown runs, before any candidate's maps. Means are fitted to the
    first `n_training` runs, and have terms for all that are seen. It `allows_maps` if the intervals
    will account for them, as the `Split` says.
    """

    def __init__(
        self,
        plain: MappedInputs,
        split: Split,
        n_training: int,
        grids: dict[int, Grid],
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self.n_rows, self.rng = len(split.runs), rng
        self.n_values = len(split.runs.values)
        self.samples_maps = split.samples_maps
        self.allows_maps = split.samples_maps or split.n_reserved > 0 or split.needs_no_check
        self.plain, self._is_unchecked = plain, split.samples_maps and not split.n_reserved
        self._runs, self._n_training = split.seen, n_training
        self._grids, self._settings = grids, settings
        self._mapped_inputs: dict[tuple[Map, ...], MappedInputs] = {(): plain}
        self._studied: dict[tuple[Map, ...], Mean] = {}

    def after_maps(self, covariance: Covariance) -> MappedInputs:
        return self._after(covariance.maps)

    def for_mean(self, covariance: Covariance) -> MappedInputs:
        return self._after(self._maps_of_mean(covariance))

    def training(self, covariance: Covariance) -> Observations:
        """The runs to which means are fitted. Least squares could not weigh slopes, so has none."""
        return self._mapped(covariance)[: self._n_training].without_slopes

    def studied_mean(self, covariance: Covariance) -> Mean:
        """The mean that was asked for, or that least squares prefers."""
        if (key := self._maps_of_mean(covariance)) not in self._studied:
            settings = self._settings
            limit = degree_limit(self._grids, self._after(key).maps, settings.embedding)
            most = max(_FEW_TERMS, _MOST_ENTRIES / self.n_rows)
            limit = within_groups(
                replace(limit, terms=most, n_rows=self.n_values), self.training(covariance)
            )
            mean = choose_mean(self.training(covariance), settings, limit, self.rng)
            is_whole = len(mean.terms) == len(self._runs)
            self._studied[key] = (
                mean if is_whole else self.with_basis(covariance, mean, mean.basis.extra)
            )
        return self._studied[key]

    def low_mean(self, covariance: Covariance, degree: int) -> Mean:
        """A constant or a plane. It carries the study of the unmapped inputs."""
        studied = self.studied_mean(replace(covariance, parts=()))
        runs, settings = self._mapped(covariance), self._settings
        legendre = Legendre.complete(runs.X.shape[1], degree, settings.max_interaction or 1)
        return build_mean(runs, legendre, None, studied.study, settings)

    def with_basis(self, covariance: Covariance, mean: Mean, basis: Any) -> Mean:
        """The Legendre terms of `mean`, followed by those of a fitted transformer."""
        return build_mean(
            self._mapped(covariance), mean.basis.legendre, basis, mean.study, self._settings
        )

    def _mapped(self, covariance: Covariance) -> Observations:
        return self._runs.at(self.for_mean(covariance).X[: len(self._runs)])

    def _maps_of_mean(self, covariance: Covariance) -> tuple[Map, ...]:
        """The maps before the mean's terms: none with a sampled warp and no reserved sites.

        The terms stay fixed while the warp is sampled. Through them its many parameters would fit
        the runs outside the posterior, and the intervals would be several times too narrow.
        """
        return () if self._is_unchecked and "warp" in covariance.names else covariance.maps

    def _after(self, maps: tuple[Map, ...]) -> MappedInputs:
        if maps not in self._mapped_inputs:
            self._mapped_inputs[maps] = self._after(maps[:-1]).then(maps[-1].fixed)
        return self._mapped_inputs[maps]
