"""A candidate of model selection: a covariance and a mean, with their score once fitted."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._covariance import Covariance
from ..._model.likelihood import Parameters
from ...features import InducingFeatures
from .mean import Mean
from .score import Merit


@dataclass(frozen=True, eq=False)
class Candidate:
    """The `mean` is built on the inputs after the covariance's maps: see `TransformedInputs`.

    A provisional candidate lacks a mean that the winner must have. It cannot win, but moves may
    build on it.
    """

    parameters: Parameters
    mean: Mean
    is_provisional: bool = False
    n_prediction_neighbours: int | None = None  # None for the usual number
    # What `Selector.consider` finds. A new candidate has the merit of the one it came from.
    merit: Merit = field(default_factory=Merit)
    score: float = -np.inf

    @property
    def covariance(self) -> Covariance:
        return self.parameters.covariance

    @cached_property
    def description(self) -> str:
        """A name for the structure, which is its key in `Selector.candidates` and in reports."""
        legendre, more = self.mean.basis.legendre, self.n_prediction_neighbours
        added = self.mean.terms.shape[1] - len(legendre.powers)
        kind = "inducing" if isinstance(self.mean.basis.extra, InducingFeatures) else "more"
        phrases = [
            repr(self.covariance.base_kernel),
            " and ".join(self.covariance.names),
            f"degree {legendre.degree}" + f" and {added} {kind} terms" * (added > 0),
        ]
        return "; ".join(phrases + [f"{more} neighbours"] * bool(more))

    def with_covariance(self, **changes: Any) -> Self:
        return replace(self, parameters=self.parameters.with_covariance(**changes))

    def beats(self, other: Self) -> bool:
        """Whether its score is higher. There is no margin, since the score has every penalty."""
        return self.score > other.score
