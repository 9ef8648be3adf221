"""The search for a latent process. It has the usual moves, and compares them by their evidence.

The errors at held-out pseudo-observations are nearly all noise, and could not tell candidates apart.
"""

from dataclasses import dataclass, replace

from ..._covariance.maps import InputMap
from ..._model.likelihood import Fit
from . import moves
from .candidate import Candidate
from .moves import Move
from .score import Merit
from .search import SearchByScore
from .selector import Selector

_NEED_HELD_OUT_ERRORS = (moves.radial_basis, moves.compact_kernel, moves.more_neighbours)


class SelectorByEvidence(Selector):
    def _validate(self, candidate: Candidate, fit: Fit, merit: Merit) -> Candidate:
        return replace(candidate, merit=merit, score=merit.evidence(candidate.parameters))


@dataclass(frozen=True)
class SearchByEvidence(SearchByScore):
    selector_kind = SelectorByEvidence

    @property
    def moves(self) -> list[Move]:
        return [moves.plane, *(one for one in moves.MOVES if one not in _NEED_HELD_OUT_ERRORS)]

    def first_maps(self) -> tuple[tuple[InputMap, ...], dict[str, float]]:
        """Whitening is judged by least squares, which would not know how much each run counts."""
        return (self._scaling(bool(self.settings.whiten), self._log_scales()),), {}
