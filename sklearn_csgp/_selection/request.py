"""What the user asked of the model."""

from dataclasses import dataclass
from typing import Any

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
