"""What the user asked of the model, and the preset that follows from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from .._linalg.registry import EXACT_SOLVERS
from .._model.priors import NUGGET, SIMULATOR_NUGGET, ScalarPrior
from .._utils.ties import Ties
from .._utils.typing import Floats
from ..kernels import Anova, Kernel, RadialKernel


@dataclass(frozen=True)
class Preset:
    """What the arguments leave to "auto". The paper's model stays the paper's."""

    # No argument belongs to the paper's model, so "auto" may add what that model lacks: maps,
    # checks on held-out rows, and corrections of the variance.
    is_adaptive: bool
    # The paper's model with an exact solver: product kernels, compared by their posterior alone.
    is_sparse: bool
    # The paper's model with its mean given too, so that the std must be that model's own.
    is_literal: bool
    nugget_prior: ScalarPrior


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
    heteroscedastic: bool | None
    ties: Ties | None  # not an argument: it follows from the categories

    @cached_property
    def preset(self) -> Preset:
        is_product = not isinstance(self.kernel, RadialKernel | Anova | None)
        is_given = any(value is not None for value in (self.C, self.density, self.ranges))
        is_papers = is_product or is_given or self.solver in EXACT_SOLVERS
        # A point estimate has no prior. The paper's then only guides its search, under any bound.
        is_bounded = self.C is not None or (self.density is not None and self.inference == "map")
        return Preset(
            is_adaptive=not is_papers,
            is_sparse=is_papers and not self.demands_neighbours,
            is_literal=is_papers and self.degree is not None,
            nugget_prior=NUGGET if is_bounded else SIMULATOR_NUGGET,
        )

    def unbound(self) -> Self:
        """Without whatever asks for the paper's model, whose scores cannot judge a map."""
        if self.preset.is_adaptive:
            return self
        cleared: dict[str, Any] = dict.fromkeys(("kernel", "C", "density", "ranges", "solver"))
        return replace(self, **cleared, inference="map")

    @property
    def has_given_basis(self) -> bool:
        return not isinstance(self.basis, str | None)

    @property
    def fixes_mean(self) -> bool:
        """Whether the score may not choose the mean's terms. A flat prior gives no evidence."""
        return self.degree is not None or self.has_given_basis or self.coef_prior == "flat"

    @property
    def demands_neighbours(self) -> bool:
        return self.solver == "vecchia" or self.n_neighbors is not None
