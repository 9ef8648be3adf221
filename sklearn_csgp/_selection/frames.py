"""Turn a covariance's fitted maps into steps of the pipeline, and build means after them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._covariance import Anisotropy, Covariance, Map, Warp
from .._model.observations import Observations
from .._predict.points import Points
from .._utils.typing import Floats
from .._utils.validation import as_matrix
from ..features import InputWarp, ObliqueMetric
from .levels import Levels, degree_limit, within_groups
from .mean import Mean, build_mean, choose_mean, lowered, wants_kernel_features
from .request import Request
from .reserve import Division

_MOST_ENTRIES, _FEW_TERMS = 1e8, 20  # the Legendre terms on all the rows may take 0.8 GB


def frozen_maps(covariance: Covariance) -> tuple[Map, ...]:
    """The leading maps, as far as the pipeline has steps for them. They are not sampled."""
    has_step = [isinstance(one, Warp | Anisotropy) for one in covariance.maps]
    return covariance.maps[: [*has_step, False].index(False)]


@dataclass(frozen=True)
class Frame:
    """The pipeline's maps by name, and the inputs after them, which span [0, 1] again.

    That takes dividing the output of the covariance's own maps by `spans`.
    """

    maps: dict[str, Any]
    X: Floats
    spans: Floats

    @classmethod
    def after(cls, maps: dict[str, Any], inputs: Floats) -> Self:
        """Before any of the covariance's own maps."""
        return cls(maps, Points.through(list(maps.values()), inputs).X, np.ones(inputs.shape[1]))

    def rescaled(self, covariance: Covariance) -> Covariance:
        """The same covariance, with its ranges in the spans of the inputs after these maps."""
        parts = [
            replace(one, spans=self.spans) if isinstance(one, Anisotropy) else one
            for one in covariance.parts
        ]
        return replace(covariance, ranges=covariance.ranges / self.spans, parts=tuple(parts))

    def remainder(self, covariance: Covariance) -> Covariance:
        """The same covariance, for inputs that have been through these maps."""
        rest = tuple(part for part in covariance.parts if part.name not in self.maps)
        return replace(covariance, ranges=covariance.ranges / self.spans, parts=rest)


class Frames:
    """`plain` holds the inputs of the shown runs, as every candidate gets them.

    Means are fitted to the first `n_training` runs, and have terms for all that are seen.
    """

    def __init__(
        self,
        plain: Frame,
        division: Division,
        n_training: int,
        levels: dict[int, Levels],
        request: Request,
        rng: np.random.Generator,
    ) -> None:
        self.n_rows, self.rng = len(division.runs), rng
        self.n_values = len(division.runs.values)
        self.samples_maps = division.samples_maps
        self.allows_maps = division.samples_maps or division.n_reserved > 0
        self._plain, self._is_unchecked = plain, division.samples_maps and not division.n_reserved
        self._runs, self._n_training = division.seen, n_training
        self._levels, self._request = levels, request
        self._frames: dict[tuple[Map, ...], Frame] = {(): self._plain}
        self._studied: dict[tuple[Map, ...], Mean] = {}

    def frame(self, covariance: Covariance) -> Frame:
        return self._after(frozen_maps(covariance))

    def frame_of_mean(self, covariance: Covariance) -> Frame:
        return self._after(self._maps_of_mean(covariance))

    def training(self, covariance: Covariance) -> Observations:
        """A slope's row is too like its run's to be held out from it, so those are left out."""
        return self._mapped(covariance)[: self._n_training].without_slopes

    def studied_mean(self, covariance: Covariance) -> Mean:
        """The mean that was asked for, or that least squares prefers."""
        if (key := self._maps_of_mean(covariance)) not in self._studied:
            request = self._request
            limit = degree_limit(self._levels, self._after(key).maps, request.ties)
            limit = within_groups(limit, self.training(covariance))
            adds_basis = request.preset.is_sparse and covariance.kernel.compact
            adds_basis &= wants_kernel_features(len(self._runs), request)
            if not request.preset.is_sparse:
                most = max(_FEW_TERMS, _MOST_ENTRIES / self.n_rows)
                limit = replace(limit, terms=most, n_rows=self.n_values)
            mean = choose_mean(self.training(covariance), request, limit, self.rng, adds_basis)
            is_whole = len(mean.terms) == len(self._runs)
            self._studied[key] = mean if is_whole else self.with_basis(covariance, mean, mean.extra)
        return self._studied[key]

    def low_mean(self, covariance: Covariance, degree: int) -> Mean:
        """A constant or a plane. It carries the study of the unmapped inputs."""
        studied = self.studied_mean(replace(covariance, parts=()))
        return lowered(self._mapped(covariance), studied.study, degree, self._request)

    def with_basis(self, covariance: Covariance, mean: Mean, basis: Any) -> Mean:
        return build_mean(self._mapped(covariance), mean.legendre, basis, mean.study, self._request)

    def _mapped(self, covariance: Covariance) -> Observations:
        return self._runs.at(self.frame_of_mean(covariance).X[: len(self._runs)])

    def _maps_of_mean(self, covariance: Covariance) -> tuple[Map, ...]:
        """None after a sampled warp, unless reserved sites will check the intervals.

        The terms stay fixed while the warp is sampled. Through them its many parameters would fit
        the runs outside the posterior, and the intervals would be several times too narrow.
        """
        return () if self._is_unchecked and "warp" in covariance.names else frozen_maps(covariance)

    def _after(self, frozen: tuple[Map, ...]) -> Frame:
        if frozen not in self._frames:
            self._frames[frozen] = _freeze(self._plain, frozen)
        return self._frames[frozen]


def _freeze(plain: Frame, frozen: tuple[Map, ...]) -> Frame:
    maps, X, spans = dict(plain.maps), plain.X, plain.spans
    for one in frozen:
        if isinstance(one, Warp):
            maps[one.name] = InputWarp(one.knots, one.slopes).fit(X)
        else:
            assert isinstance(one, Anisotropy)
            maps[one.name] = ObliqueMetric(one.matrix).fit(X)
            spans = maps[one.name].spans_
        X = as_matrix(maps[one.name].transform(X))
    return Frame(maps, X, spans)
