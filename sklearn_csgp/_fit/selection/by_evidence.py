"""The search for a latent process. It compares the candidates by their evidence.

The errors at held-out pseudo-observations are nearly all noise, and could not tell candidates
apart.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._covariance.maps import InputMap
from ..._data.observations import Observations
from ..._inference.propagation import LatentModel
from ..._model.likelihood import Fit, Parameters
from ..._model.tallies import Tallies
from . import moves
from .candidate import Candidate
from .inputs import MappedInputs
from .moves import Move
from .score import Merit
from .search import SearchByScore
from .selector import Selector
from .trials import SampledTerms, Trials, WholeData

_SWEEPS = 2  # of propagation, which adapt the pseudo-observations to each candidate
# These moves need held-out errors, or look for finer detail than classes and counts can show.
_UNSUITABLE = (
    moves.two_scales,
    moves.anova_on_many_runs,
    moves.radial_basis,
    moves.compact_kernel,
    moves.more_neighbours,
)


class SelectorByEvidence(Selector):
    """Scores by the evidence. On `WholeData`, each candidate gets its own pseudo-observations."""

    def __init__(self, *arguments: Any, tallies: Tallies | None) -> None:
        super().__init__(*arguments)
        self._tallies = tallies if isinstance(self.trials, WholeData) else None

    def _validate(self, candidate: Candidate, fit: Fit, merit: Merit) -> Candidate:
        score = merit.evidence(candidate.parameters)
        if self._tallies:
            own = LatentModel(fit.model, fit.parameters, self._tallies).propagated(0, _SWEEPS)[0]
            score += own.log_evidence() - fit.log_likelihood
        return replace(candidate, merit=merit, score=score)


@dataclass(frozen=True)
class SearchByEvidence(SearchByScore):
    tallies: Tallies | None = None  # of the sites that are seen

    def _with_neighbours(self, seen: Observations) -> Trials:
        return SampledTerms(seen, self.settings.n_neighbors, is_whole=True)

    def _selector(self, *arguments: Any) -> Selector:
        return SelectorByEvidence(*arguments, tallies=self.tallies)

    @property
    def moves(self) -> list[Move]:
        """A plane, and then those of the usual moves that suit classes and counts.

        An oblique metric needs an event for each of its parameters. Vecchia's approximation is poor
        for such weak runs, and a polynomial would only make up for that, which inducing points do
        better.
        """
        skipped, d = list(_UNSUITABLE), len(self.settings.embedding.numeric)
        n_events = np.inf if self.tallies is None else self.tallies.events.sum()
        skipped += [moves.anisotropy] * bool(n_events < d * (d - 1) / 2)
        if not (self._is_exact or self.settings.fixes_mean):
            skipped += [moves.polynomial, moves.plane]
        return [one for one in (moves.plane, *moves.MOVES) if one not in skipped]

    def _begin(self, plain: MappedInputs, start: Parameters) -> tuple[Selector, Candidate]:
        selector, first = super()._begin(plain, start)
        is_provisional = first.is_provisional and self.settings.fixes_mean
        return selector, replace(first, is_provisional=is_provisional)

    def first_maps(self) -> tuple[tuple[InputMap, ...], dict[str, float]]:
        """Whitening is never tried, since least squares would ignore the runs' weights."""
        return (self._scaling(bool(self.settings.whiten), self._log_scales()),), {}
