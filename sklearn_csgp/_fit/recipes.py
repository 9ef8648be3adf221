"""The two recipes: the automatic one, and the paper's. All that differs between them is here.

The paper's model stays the paper's. An argument that belongs to it turns off each "auto" that would
change that model, while whatever the user turns on is obeyed by both.
"""

import sys
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._data.observations import Observations
from .._emulator.mixture import MixtureWeights
from .._linalg.registry import EXACT_SOLVERS
from .._model.tallies import Tallies
from .._typing import Floats, Ints
from ..kernels import Anova, RadialKernel
from .advice import warn_of_overfitting
from .budget import monitored
from .schedule import Posterior
from .selection.active_inputs import find_active, may_screen
from .selection.by_evidence import SearchByEvidence
from .selection.grids import Grid, find_grids
from .selection.output_groups import group_by_kernel, group_by_noise
from .selection.paper import SearchByPosterior
from .selection.plan import Plan
from .selection.search import Search, SearchByScore
from .selection.split import Split, split_by_site, split_for_evidence, split_for_validation
from .settings import Effort, Settings
from .thinning import thin, thin_together
from .variances.fitting import ModeFinder, Variances, fit_variances, may_overfit

_FACTOR_CACHE_BYTES = 2e9
_PAPERS_EFFORT = Effort(
    spare_flops=2e11,
    patience=0,
    limits_draws=False,
    insists_on_surrogate=True,
    n_rounds=1,
    most_monitored=sys.maxsize,
    huge_tolerance_per_row=0,
)


def recipe_for(settings: Settings) -> "Recipe":
    """Choose the paper's recipe if any argument belongs to its model, or else the automatic one."""
    is_product = not isinstance(settings.kernel, RadialKernel | Anova | None)
    is_bounded = any(value is not None for value in (settings.C, settings.density, settings.ranges))
    if not (is_product or is_bounded or settings.solver in EXACT_SOLVERS):
        return Recipe(settings)
    off: dict[str, Any] = {
        name: bool(getattr(settings, name)) for name in ("warp", "heteroscedastic", "robust")
    }
    return PapersRecipe(
        replace(settings, **off, expects_inert=False, counts_copies=True, effort=_PAPERS_EFFORT)
    )


@dataclass(frozen=True)
class Recipe:
    """The automatic recipe, which may add maps, checks on held-out sites, and a variance model."""

    settings: Settings

    reads_types: ClassVar[bool] = True  # whether booleans, dtypes and one-hot mark categories
    borrows: ClassVar[bool] = True  # whether outputs may have donors, and levels their own scales
    screens: ClassVar[bool] = True  # whether inert inputs may be left out
    renews: ClassVar[bool] = True  # whether an update may replace a provisional fit
    doubts_warps: ClassVar[bool] = True  # whether stds allow for a warp's course beyond the runs

    def for_a_trial(self) -> "Recipe":
        """The recipe for trial fits, whose scores can compare two links."""
        return self

    def find_active(self, table: Observations) -> np.ndarray:
        """A mask of the coordinates that screening keeps."""
        if self.screens and may_screen(table, self.settings):
            return find_active(table, self.settings)
        return np.ones(table.X.shape[1], bool)

    def group_outputs(self, runs: Observations) -> list[Ints]:
        return group_by_kernel(runs, self.settings)

    def find_grids(self, runs: Observations, n_sites: int) -> dict[int, Grid]:
        return find_grids(runs.without_slopes.X, n_sites, self.settings.embedding)

    def search(
        self, runs: Observations, grid_values: dict[int, Grid], rng: np.random.Generator
    ) -> Search:
        split = split_for_validation(runs, self.settings)
        return SearchByScore(split, grid_values, self.settings, rng)

    def latent_search(
        self,
        runs: Observations,
        seen: Tallies,
        grid_values: dict[int, Grid],
        rng: np.random.Generator,
    ) -> Search:
        split = split_for_evidence(runs, len(seen.total), self.settings)
        return SearchByEvidence(split, grid_values, self.settings, rng, tallies=seen)

    def fit_variances(
        self, plan: Plan, n_sites: int, find_mode: ModeFinder
    ) -> tuple[Plan, Variances]:
        return fit_variances(plan, self.settings, n_sites, find_mode)

    def thin(self, posterior: Posterior) -> tuple[MixtureWeights, Floats | None]:
        """The draws' weights for a new observation, and those for the function if they differ."""
        most = min(_most_factors(posterior), self.settings.effort.most_kept or sys.maxsize)
        noisy, latent = (thin_together(*monitored(posterior.draws, k), most) for k in (True, False))
        return noisy, None if np.array_equal(noisy.means, latent.means) else latent.means


class PapersRecipe(Recipe):
    """The model of Kaufman et al. (2011). With `degree` given too, its std is that model's own."""

    reads_types = borrows = screens = renews = doubts_warps = False

    def for_a_trial(self) -> Recipe:
        return Recipe(self.settings.for_a_trial())

    def group_outputs(self, runs: Observations) -> list[Ints]:
        """With `degree` given, outputs share their ranges, so only their noise can part them."""
        if self.settings.degree is None:
            return super().group_outputs(runs)
        return group_by_noise(runs, self.settings)

    def find_grids(self, runs: Observations, n_sites: int) -> dict[int, Grid]:
        return super().find_grids(runs, n_sites) if self.settings.degree is None else {}

    def search(
        self, runs: Observations, grid_values: dict[int, Grid], rng: np.random.Generator
    ) -> Search:
        if self.settings.demands_neighbours:
            split = split_by_site(runs)
            return SearchByScore(split, grid_values, self.settings, rng, tries_logarithms=False)
        return SearchByPosterior(Split(runs, runs, runs), grid_values, self.settings, rng)

    def latent_search(
        self,
        runs: Observations,
        seen: Tallies,
        grid_values: dict[int, Grid],
        rng: np.random.Generator,
    ) -> Search:
        if self.settings.demands_neighbours:
            split = Split(runs, runs, runs)
            return SearchByEvidence(split, grid_values, self.settings, rng, tries_logarithms=False)
        return self.search(runs, grid_values, rng)

    def fit_variances(
        self, plan: Plan, n_sites: int, find_mode: ModeFinder
    ) -> tuple[Plan, Variances]:
        if not (self.settings.heteroscedastic or may_overfit(plan, self.settings, n_sites)):
            find_mode(plan)
            return plan, Variances()
        plan, found = super().fit_variances(plan, n_sites, find_mode)
        if self.settings.degree is None or found.surface is not None:
            return plan, replace(found, rise=None)
        warn_of_overfitting(found.std_factor(1.0))
        return plan, Variances()

    def thin(self, posterior: Posterior) -> tuple[MixtureWeights, Floats | None]:
        """An exact model keeps one mixture, which reproduces the std with and without noise."""
        if self.settings.demands_neighbours:
            return super().thin(posterior)
        both = zip(*(monitored(posterior.draws, noisy) for noisy in (True, False)), strict=True)
        means, variances = map(np.hstack, both)
        return thin(means, variances, _most_factors(posterior)), None


def _most_factors(posterior: Posterior) -> int:
    return max(1, int(_FACTOR_CACHE_BYTES / posterior.factor_bytes))
