"""What selection hands to inference."""

from dataclasses import dataclass, replace
from typing import Any

from ..._covariance.maps import InputMap
from ..._inference.range_bound import RangeBound
from ..._model.likelihood import Model, Parameters
from ..._model.tallies import Tallies
from ..._typing import Ints
from .mean import Mean


@dataclass(frozen=True)
class Plan:
    """A model without any "auto" left, where to start fitting it, and why it was chosen.

    `maps` give the model's inputs. `modal_maps` are the further maps that the posterior will
    sample, at their starting values. `score` is the winner's score per site. No choice has seen the
    last `n_reserved` sites. If none were reserved and held-out errors chose the winner, those
    errors have a selection bias. `n_factorizations` counts the factorisations of all the runs so
    far.
    """

    maps: tuple[InputMap, ...]
    modal_maps: tuple[InputMap, ...]
    mean: Mean
    model: Model
    start: Parameters
    bound: RangeBound
    report: dict[str, Any]
    score: float
    n_reserved: int
    has_selection_bias: bool
    site_groups: Ints | None
    n_factorizations: int
    tallies: Tallies | None = None  # of a latent process, whose runs are pseudo-observations

    def having_spent(self, n_factorizations: int) -> "Plan":
        return replace(self, n_factorizations=self.n_factorizations + n_factorizations)
