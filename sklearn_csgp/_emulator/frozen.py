"""The fitted emulator as plain arrays, which never change, and which are also what is saved.

Output j at the fidelity level l is, before any link, a sum of independent Gaussian processes:

    f[l, j] = coefficients[l - 1, j] f[l - 1, j] + (the process of fidelity l that has output j)

An output that was seldom measured may have one more fidelity, `DONOR`, below the lowest: a copy of
the process of a related output. Each process is conditioned on its own rows, less what the lower
fidelities predict of them. `cokriging` then accounts for the errors of that prediction.

In this package, `level` is the position of a fidelity in `Emulator.levels`, and a "run" of a
process is one observation of its model: the mean of some replicate rows, or a slope.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._covariance import Covariance
from .._covariance.maps import InputMap, Scaling, Subset
from .._data.observations import Observations
from .._data.schema import Schema
from .._data.sites import Sites
from .._data.validation import check_fidelity
from .._linalg.interface import Neighbourhood
from .._model.likelihood import degrees_of_freedom
from .._model.terms import Basis
from .._typing import Floats, Ints
from .bounds import PredictionBounds
from .discrepancy import Doubts, LevelGaps
from .link import Link
from .mixture import MixtureWeights
from .variance_surface import VarianceSurface

DONOR = -1
_FEWEST_LACKING = 12  # rows that must lack an input to show what its absence does to the outputs


@dataclass(frozen=True, eq=False)
class Draws:
    """The k posterior draws that prediction keeps, for n runs, q terms and t outputs.

    Kriging is linear in y. So a field with more outputs than runs keeps `coef` and
    `residual_weights` only for the n `eigenvectors` of y y', of which every output is a sum.
    """

    ranges: Floats  # (k, coordinate)
    parts: dict[str, Floats]  # (k, parameter), for each part of the covariance
    nugget: Floats  # (k,)
    variance: Floats  # (k, t): the process variance
    coef: Floats  # (k, q, t)
    residual_weights: Floats  # (k, n, t): the solver's weights for y - F b
    mean_weights: Floats  # (k,): each draw's weight among the conditional means
    variance_weights: Floats  # (k,): each draw's weight among the conditional variances
    latent_weights: Floats | None = None  # (k,): replace both, in predictions without noise
    updated_weights: Floats | None = None  # (k,): replace all weights, if an update moved them
    log_likelihoods: Floats | None = None  # (k,): on the runs of the fit
    # (k, q, q): each `Draw.coef_root`. Without them, the first std takes a pass over all the runs.
    coef_roots: Floats | None = None
    # The last `n_refits` entries are not draws but the modes of refitted folds. They have no
    # weight, and the spread of their means joins the discrepancy.
    n_refits: int = 0
    # (n, n). Unit vectors would serve too, but their weights are huge under a smooth kernel, and
    # rounding would spoil the sum. Those of the eigenvectors are huge only where y has no part.
    eigenvectors: Floats | None = None

    def __len__(self) -> int:
        return len(self.nugget)

    def mixture(self, noisy: bool) -> MixtureWeights:
        """The weights for a new observation if `noisy`, and otherwise for the function.

        The reported mean always takes the weights for a new observation.
        """
        if self.updated_weights is not None:
            return MixtureWeights(self.updated_weights, self.updated_weights)
        if noisy or self.latent_weights is None:
            return MixtureWeights(self.mean_weights, self.variance_weights)
        return MixtureWeights(self.latent_weights, self.latent_weights)


@dataclass(frozen=True, eq=False)
class RowIndex:
    """Ties a process's runs to the table: row `numbers[i]` was pooled into the run `runs[i]`."""

    numbers: Ints
    runs: Ints
    deviations: Floats | None = None  # each row less its run's mean; None if no rows were pooled

    def values(self, runs: Observations) -> Floats:
        """Each row's outputs, standardised as those of the runs are."""
        return runs.y[self.runs] + (0 if self.deviations is None else self.deviations)


@dataclass(frozen=True, eq=False)
class Process:
    """One Gaussian process, for the `outputs` that share its covariance at one fidelity.

    Its `runs` are standardised: their inputs have been through the `maps`, and their outputs are (y
    - y_mean) / y_scale. The maps of its `covariance` are sampled, and come after those `maps`.
    """

    outputs: Ints
    level: int
    maps: tuple[InputMap, ...]
    y_mean: Floats
    y_scale: Floats
    runs: Observations
    rows: RowIndex
    covariance: Covariance  # at the values by which neighbours are found
    basis: Basis
    scale_index: Ints  # (q,): each term's entry in `coef_variances`, or -1 for a flat prior
    coef_variances: Floats  # relative to the process variance
    draws: Draws
    solver: str
    neighbourhood: Neighbourhood | None
    bounds: PredictionBounds
    anchor: Floats | None  # one run's inputs before the maps, from which `domain` measures steps
    gaps: LevelGaps
    # The arguments of `VarianceModel`. The surface was learned from the first `n_fitted` runs.
    std_factor: float
    surface: VarianceSurface | None
    rise: Floats | None
    n_fitted: int
    # For the estimator's attributes alone: the sampled maps where the search left them, and the
    # attributes that follow from nothing else here.
    modal_maps: tuple[InputMap, ...]
    report: dict[str, Any]
    # (run, output), not standardised: the estimated errors of the lower fidelities' prediction.
    # They were subtracted from the rows along with that prediction.
    offsets: Floats | None = None
    doubts: Doubts | None = None
    # The share of the noise that may really be the effect of inputs that were screened out.
    omitted_share: float = 0.0
    has_inducing_points: bool = False  # whether the basis's extra terms are those of its kernel
    doubts_its_warp: bool = False  # see `edges`; False before format 7, and in the paper's model

    @property
    def scaling(self) -> Scaling:
        assert isinstance(self.maps[0], Scaling)
        return self.maps[0]

    @property
    def subset(self) -> Subset:
        """The coordinates that screening kept, which are all of them if there was no screening."""
        every = Subset(np.ones(len(self.scaling.origin), bool))
        return next((one for one in self.maps if isinstance(one, Subset)), every)

    @property
    def dof(self) -> float:
        """The degrees of freedom of the predictive Student t distributions.

        They are infinite where the process variance is not estimated from the runs: under known
        noise, and on two or three runs.
        """
        dof = degrees_of_freedom(self.runs.n_rows, self.scale_index)
        return dof if dof > 2 and self.runs.noise_variance is None else np.inf

    @property
    def main_draw(self) -> int:
        """The number of the draw with the largest weight in the predictive variance."""
        return int(np.argmax(self.draws.mixture(noisy=True).variances))

    @property
    def varies(self) -> bool:
        """Whether its outputs vary at all. Constant outputs have processes of their own."""
        return bool(self.runs.y.any() or self.runs.scatter.any())

    def unstandardised(self, y: Floats) -> Floats:
        """Undo the standardisation of the outputs. Any link is still to be undone."""
        return y * self.y_scale + self.y_mean

    def of_eigenvectors(self) -> Self:
        """A copy whose outputs are `draws.eigenvectors`. It serves only for kriging."""
        runs, draws, n = self.runs, self.draws, len(self.runs)
        assert draws.eigenvectors is not None
        return replace(
            self,
            outputs=np.arange(n),
            runs=replace(runs, y=draws.eigenvectors, scatter=np.zeros((n, n))),
            draws=replace(draws, variance=draws.variance[:, :1].repeat(n, 1), eigenvectors=None),
        )

    def of_outputs(self, places: Ints | slice) -> Self:
        """A copy for the outputs at these positions in `outputs`. A slice copies no arrays."""
        if not isinstance(places, slice) and np.array_equal(places, np.arange(len(self.outputs))):
            return self

        def cut(value: Any, *names: str, **changes: Any) -> Any:
            found = ((name, getattr(value, name)) for name in names)
            return replace(
                value, **{k: v[..., places] for k, v in found if v is not None}, **changes
            )

        surface, trend = self.surface, self.bounds.trend
        of_each = ("coef", "residual_weights") if self.draws.eigenvectors is None else ()
        if surface is not None and surface.smoother is not None:
            surface = replace(surface, smoother=cut(surface.smoother, "sizes", "overall"))
        return cut(
            self,
            *("outputs", "y_mean", "y_scale", "offsets"),
            runs=self.runs.of_outputs(places),
            rows=cut(self.rows, "deviations"),
            draws=cut(self.draws, "variance", *of_each, log_likelihoods=None),
            bounds=cut(
                self.bounds, "limits", "margin", trend=None if trend is None else trend[places]
            ),
            gaps=cut(self.gaps, "sds"),
            doubts=self.doubts and cut(self.doubts, "sds"),
            surface=surface,
        )


@dataclass(frozen=True, eq=False)
class Donors:
    """The related outputs from which seldom measured outputs borrow, as from a lower fidelity."""

    outputs: Ints  # for each output, the one that it borrows from, or -1
    coefficients: Floats  # the autoregressive coefficient of that donor, or 0
    sds: Floats  # the sd of that coefficient

    def of_outputs(self, columns: Ints) -> Self:
        """An output whose donor is not among the columns keeps its copy of the donor's process."""
        places = np.full(len(self.outputs) + 1, -1)
        places[columns] = np.arange(len(columns))
        own = places[self.outputs[columns]], self.coefficients[columns], self.sds[columns]
        return type(self)(*own)


@dataclass(frozen=True, eq=False)
class Emulator:
    """All that a fit leaves.

    `table` has every row given to `fit` and `update` as it was read, and a row for each slope. The
    `processes` go from the lowest fidelity. Within a fidelity, their order numbers the output
    groups.
    """

    schema: Schema
    table: Observations
    processes: tuple[Process, ...]
    levels: Floats  # the user's values of the fidelity, in rising order
    coefficients: Floats  # (fidelity but the last, output): autoregressive, from each to the next
    link: Link | None  # None if the processes describe y itself
    is_robust: bool  # whether wild values are looked for
    outliers: Ints  # rows of the table
    draws_apart: bool = False  # whether outputs are drawn independently, as before format 4
    # The sds of the `coefficients`. Files before format 6 have none, and so get no co-kriging.
    coefficient_sds: Floats | None = None
    donors: Donors | None = None
    failed: Ints = field(default_factory=lambda: np.empty(0, int))  # rows whose run failed
    failures: "Emulator | None" = None  # the classifier of failed runs, if there are any

    @classmethod
    def without_processes(cls, schema: Schema, table: Observations, link: Link | None) -> Self:
        levels = np.unique(0.0 if table.fidelity is None else table.fidelity)
        none, rows = np.empty((0, table.y.shape[1])), np.empty(0, int)
        return cls(schema, table, (), levels, none, link, False, rows, coefficient_sds=none)

    @property
    def top(self) -> int:
        """The position of the highest fidelity in `levels`."""
        return len(self.levels) - 1

    @property
    def own_rows(self) -> np.ndarray:
        """A mask of the table's rows that are not slopes, nor of a fidelity above `top`."""
        fidelity = self.table.fidelity
        return self.table.is_value & (True if fidelity is None else fidelity <= self.levels[-1])

    @cached_property
    def runs_by_level(self) -> dict[int, Ints]:
        """For each categorical input, by position: the number of sites, as (2, its level, output).

        The first count is over all fidelities, and the second at the highest alone.
        """
        table, out = self.table.without_slopes, {}
        for k, column in self.schema.categories.items():
            sites = Sites.of(self.schema.embedding(table.X))
            is_top = True if table.fidelity is None else table.fidelity[:, None] == self.levels[-1]
            has = np.zeros((len(sites), 2, table.y.shape[1]), bool)
            is_there = ~np.isnan(table.y)
            np.logical_or.at(has, sites.of_rows, np.stack([is_there, is_there & is_top], axis=1))
            codes = table.X[sites.first, k] == np.arange(len(column.levels))[:, None]
            out[k] = np.tensordot(codes.astype(int), has, 1).swapaxes(0, 1)
        return out

    @cached_property
    def seldom_missing(self) -> Ints:
        """The inputs that so few rows lacked that they cannot show what that does to the outputs.

        An input is not listed if each row that lacks it is at a level of some category that never
        has it, since it then does not apply at that level.
        """
        X, out = self.table.without_slopes.X, []
        for k in np.flatnonzero(~np.isnan(self.schema.embedding.fills)):
            lacks = np.isnan(X[:, k])
            others = (X[:, j] for j in np.flatnonzero(self.schema.is_categorical) if j != k)
            is_absent = any(not np.isin(codes[lacks], codes[~lacks]).any() for codes in others)
            if lacks.sum() < _FEWEST_LACKING and not is_absent:
                out.append(k)
        return np.array(out, int)

    def at_level(self, level: int) -> list[Process]:
        return [process for process in self.processes if process.level == level]

    def level_weights(self, level: int) -> Floats:
        """(fidelity, output): the weight of each fidelity's own process in the one at `level`.

        A last row is for `DONOR`, so that a process's `level` always indexes its row.
        """
        steps = np.vstack([self.coefficients[:level], np.ones(len(self.schema.outputs))])
        own = np.cumprod(steps[::-1], axis=0, dtype=float)[::-1]
        return np.vstack([own, own[0] * (self.donors.coefficients if self.donors else 0)])

    def up_to(self, level: int) -> Self:
        """A copy without the fidelities above `level`."""
        processes = tuple(process for process in self.processes if process.level <= level)
        levels, coefficients = self.levels[: level + 1], self.coefficients[:level]
        sds = None if self.coefficient_sds is None else self.coefficient_sds[:level]
        return replace(
            self, processes=processes, levels=levels, coefficients=coefficients, coefficient_sds=sds
        )

    def of_outputs(self, columns: Ints) -> Self:
        """A copy for the outputs at these positions, which must be in rising order."""
        found = ((one, np.flatnonzero(np.isin(one.outputs, columns))) for one in self.processes)
        kept = [one.of_outputs(places) for one, places in found if len(places)]
        outputs = [self.schema.outputs[k] for k in columns]
        return replace(
            self,
            schema=replace(self.schema, outputs=outputs, is_vector=False),
            table=self.table.of_outputs(columns),
            processes=tuple(replace(p, outputs=np.searchsorted(columns, p.outputs)) for p in kept),
            coefficients=self.coefficients[:, columns],
            coefficient_sds=None
            if self.coefficient_sds is None
            else self.coefficient_sds[:, columns],
            donors=self.donors and self.donors.of_outputs(columns),
            link=self.link and self.link.of_outputs(columns),
        )

    def with_groups(self, groups: Sequence[Self]) -> Self:
        """A copy with the rows that were added to the emulators of its output groups.

        Each of those `groups` was made by `of_outputs`, and may since have been updated by itself.
        """
        table, outliers, processes, n = self.table, [self.outliers], [], len(self.table)
        if all(len(group.table) == n for group in groups):
            return self
        for old, group in zip(self.at_level(self.top), groups, strict=True):
            shift = len(table) - n
            table = table.followed_by(group.table[n:].among_outputs(old.outputs, table.y.shape[1]))
            outliers.append(group.outliers[group.outliers >= n] + shift)
            for one in group.processes:
                rows = replace(one.rows, numbers=one.rows.numbers + shift * (one.rows.numbers >= n))
                processes.append(replace(one, outputs=old.outputs[one.outputs], rows=rows))
        in_order = tuple(sorted(processes, key=lambda one: one.level))
        return replace(self, table=table, processes=in_order, outliers=np.concatenate(outliers))

    def places_of(self, fidelity: Any, n_rows: int) -> Ints:
        """Each row's position in `levels`, from the user's `fidelity`. None means the highest."""
        if fidelity is None:
            return np.full(n_rows, self.top)
        if self.table.fidelity is None:
            raise ValueError(
                "The emulator was fitted without fidelity, so it has no levels. Leave it out, or "
                "call fit with all the rows and their levels."
            )
        values = check_fidelity(fidelity, n_rows)
        if len(unknown := np.setdiff1d(values, self.levels)):
            raise ValueError(
                f"fidelity={unknown[0]:g} is none of the levels that were fitted, which are "
                f"{self.levels.tolist()}. Use one of those, or call fit with runs at the new level."
            )
        return np.searchsorted(self.levels, values)
