"""What the user asked of the model."""

from dataclasses import dataclass
from typing import Any

from .._linalg.registry import EXACT_SOLVERS
from .._model.priors import NUGGET, SIMULATOR_NUGGET, ScalarPrior
from .._utils.typing import Floats
from ..kernels import Kernel


@dataclass(frozen=True)
class Request:
    """The arguments of `CompactGPRegressor` that selection reads, with None for each "auto"."""

    kernel: Kernel | None
    C: float | None
    density: float | None
    range_prior: str
    degree: int | None
    max_interaction: int | None
    basis: Any
    coef_prior: str | None
    whiten: bool | None
    nugget: float | None
    inference: str
    ranges: Floats | None
    solver: str | None
    verbose: int
    n_neighbors: int | None
    warp: bool | None

    @property
    def names_released_model(self) -> bool:
        """Whether an argument belongs to the paper's model, which turns off what it lacks."""
        given = (self.C, self.density, self.ranges)
        is_product = self.kernel is not None and not self.kernel._is_radial
        return is_product or self.solver in EXACT_SOLVERS or any(v is not None for v in given)

    @property
    def spells_out_released_model(self) -> bool:
        """Whether the mean is given too, so that the std must be that model's own."""
        return self.names_released_model and self.degree is not None

    @property
    def nugget_prior(self) -> ScalarPrior:
        return SIMULATOR_NUGGET if self.C is None else NUGGET

    @property
    def demands_neighbours(self) -> bool:
        return self.solver == "vecchia" or self.n_neighbors is not None
