"""What a fit leaves behind: plain arrays, which never change, and which are also what is saved.

Output j at the level of fidelity l is, before any link, a sum of independent Gaussian processes:

    f[l, j] = coefficients[l - 1, j] f[l - 1, j] + (the process of level l that has output j)

An output that was seldom measured may have one more level, `DONOR`, below the lowest: a copy of the
process of a related output. Each process is conditioned on its own rows, less what the levels below
predict of them. `cokriging` then accounts for the errors of that prediction.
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
_FEWEST_LACKING = 12  # runs


@dataclass(frozen=True, eq=False)
class Draws:
    """The k posterior draws that prediction keeps, for n runs, q terms and t outputs.

    Kriging is linear in y. So a field with more outputs than runs keeps `coef` and
    `residual_weights` only for the n `eigenvectors` of y y', of which every output is a sum.
    """

    ranges: Floats  # (k, coordinate)
    parts: dict[str, Floats]  # (k, parameter), for each part of the covariance
    nugget: Floats  # (k,)
    variance: Floats  # (k, t): the process's
    coef: Floats  # (k, q, t)
    residual_weights: Floats  # (k, n, t): the solver's weights for y - F b
    mean_weights: Floats  # (k,): each draw's weight among the conditional means
    variance_weights: Floats  # (k,): and among the conditional variances
    latent_weights: Floats | None = None  # (k,): both weights, where the function needs its own
    updated_weights: Floats | None = None  # (k,): replaces all weights, if added runs moved them
    log_likelihoods: Floats | None = None  # (k,): on the runs of the fit
    # (k, q, q): each `Draw.coef_root`. Without them, the first std takes a pass over all the runs.
    coef_roots: Floats | None = None
    # The last so many are no draws, and have no weight. They are the modes of refitted folds, and
    # the spread of their means joins the discrepancy.
    n_refits: int = 0
    # (n, n). Unit vectors would serve too, but their weights are huge under a smooth kernel, and
    # rounding would spoil the sum. Those of the eigenvectors are huge only where y has no part.
    eigenvectors: Floats | None = None

    def __len__(self) -> int:
        return len(self.nugget)

    def mixture(self, noisy: bool) -> MixtureWeights:
        """The weights for a new observation, which also give the mean; or for the function."""
        if self.updated_weights is not None:
            return MixtureWeights(self.updated_weights, self.updated_weights)
        if noisy or self.latent_weights is None:
            return MixtureWeights(self.mean_weights, self.variance_weights)
        return MixtureWeights(self.latent_weights, self.latent_weights)


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The table's row `numbers[i]` is in the run `runs[i]`, and deviates so much from its mean."""

    numbers: Ints
    runs: Ints
    deviations: Floats | None = None  # None if no rows were pooled

    def values(self, runs: Observations) -> Floats:
        """The rows' own outputs, in the units of the runs'."""
        return runs.y[self.runs] + (0 if self.deviations is None else self.deviations)


@dataclass(frozen=True, eq=False)
class Process:
    """One Gaussian process, for the `outputs` that share its covariance at one level of fidelity.

    Its `runs` are in its own units: their inputs have been through the `maps`, and their outputs
    are (y - y_mean) / y_scale. The maps of its `covariance` are sampled, and come after those.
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
    anchor: Floats | None  # one run, before the maps
    gaps: LevelGaps
    # The variance model. Its surface was learned from the first `n_fitted` runs.
    std_factor: float
    surface: VarianceSurface | None
    rise: Floats | None
    n_fitted: int
    # For the estimator's attributes alone: the sampled maps where the search left them, and the
    # attributes that follow from nothing else here.
    modal_maps: tuple[InputMap, ...]
    report: dict[str, Any]
    # (run, output), in the user's units: the estimated errors of the levels below, which were also
    # taken from its rows.
    offsets: Floats | None = None
    doubts: Doubts | None = None
    # Of the noise: the share that may be the function's own, along inputs that were screened out.
    omitted_share: float = 0.0
    has_inducing_points: bool = False  # whether the basis's extra terms are those of its kernel
    doubts_its_warp: bool = False  # see `edges`; False before format 7, and in the paper's model

    @property
    def scaling(self) -> Scaling:
        assert isinstance(self.maps[0], Scaling)
        return self.maps[0]

    @property
    def subset(self) -> Subset:
        """The coordinates that it uses."""
        every = Subset(np.ones(len(self.scaling.origin), bool))
        return next((one for one in self.maps if isinstance(one, Subset)), every)

    @property
    def dof(self) -> float:
        """Those of its Student t distributions. They are normal where the process variance is not
        estimated from the runs: under known noise, and on two or three runs.
        """
        dof = degrees_of_freedom(self.runs.n_rows, self.scale_index)
        return dof if dof > 2 and self.runs.noise_variance is None else np.inf

    @property
    def main_draw(self) -> int:
        """The one that counts most."""
        return int(np.argmax(self.draws.mixture(noisy=True).variances))

    @property
    def varies(self) -> bool:
        """Constant outputs have processes of their own."""
        return bool(self.runs.y.any() or self.runs.scatter.any())

    def to_user(self, y: Floats) -> Floats:
        return y * self.y_scale + self.y_mean

    def of_eigenvectors(self) -> Self:
        """With those of its draws in the place of its outputs. It serves only for kriging."""
        runs, draws, n = self.runs, self.draws, len(self.runs)
        assert draws.eigenvectors is not None
        return replace(
            self,
            outputs=np.arange(n),
            runs=replace(runs, y=draws.eigenvectors, scatter=np.zeros((n, n))),
            draws=replace(draws, variance=draws.variance[:, :1].repeat(n, 1), eigenvectors=None),
        )

    def of_outputs(self, places: Ints | slice) -> Self:
        """For those at these places among its own. A slice copies nothing."""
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
    """For each output: the one that it borrows from, or -1; the coefficient, or 0; and its sd."""

    outputs: Ints
    coefficients: Floats
    sds: Floats

    def of_outputs(self, columns: Ints) -> Self:
        """An output whose donor is not among them keeps its copy as it is."""
        places = np.full(len(self.outputs) + 1, -1)
        places[columns] = np.arange(len(columns))
        own = places[self.outputs[columns]], self.coefficients[columns], self.sds[columns]
        return type(self)(*own)


@dataclass(frozen=True, eq=False)
class Emulator:
    """`table` has every row given to `fit` and `update` as it was read, and a row for each slope.

    The `processes` go from the lowest level. Within a level, their order numbers the groups.
    """

    schema: Schema
    table: Observations
    processes: tuple[Process, ...]
    levels: Floats  # of fidelity, in rising order
    coefficients: Floats  # (level but the last, output): autoregressive, from each to the next
    link: Link | None  # None if the processes describe y itself
    is_robust: bool
    outliers: Ints  # rows of the table
    draws_apart: bool = False  # whether outputs are drawn independently, as before format 4
    # How far each of the `coefficients` may be off. Before format 6, the levels' errors just add.
    coefficient_sds: Floats | None = None
    donors: Donors | None = None
    failed: Ints = field(default_factory=lambda: np.empty(0, int))  # rows whose run failed
    failures: "Emulator | None" = None  # the classifier of those, if there are any

    @classmethod
    def without_processes(cls, schema: Schema, table: Observations, link: Link | None) -> Self:
        levels = np.unique(0.0 if table.fidelity is None else table.fidelity)
        none, rows = np.empty((0, table.y.shape[1])), np.empty(0, int)
        return cls(schema, table, (), levels, none, link, False, rows, coefficient_sds=none)

    @property
    def top(self) -> int:
        """The highest level's place."""
        return len(self.levels) - 1

    @property
    def own_rows(self) -> np.ndarray:
        """A mask of the table's rows that are the user's, up to the highest level."""
        fidelity = self.table.fidelity
        return self.table.is_value & (True if fidelity is None else fidelity <= self.levels[-1])

    @cached_property
    def runs_by_level(self) -> dict[int, Ints]:
        """For each category, by position: the distinct runs (2, its level, output), at any fidelity
        and at the highest.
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
        """The inputs that so few runs lacked that they cannot show what that does to the outputs.

        One that every run at some level of a category lacks is absent from that design.
        """
        X, out = self.table.without_slopes.X, []
        for k in np.flatnonzero(~np.isnan(self.schema.embedding.fills)):
            lacks = np.isnan(X[:, k])
            others = (X[:, j] for j in np.flatnonzero(self.schema.is_categorical) if j != k)
            is_absent = any(not np.isin(codes[lacks], codes[~lacks]).any() for codes in others)
            out += [k] * bool(lacks.sum() < _FEWEST_LACKING and not is_absent)
        return np.array(out, int)

    def at_level(self, level: int) -> list[Process]:
        return [process for process in self.processes if process.level == level]

    def level_weights(self, level: int) -> Floats:
        """(level, output): how much of each one's own process there is in this level.

        A last row is for the level `DONOR`.
        """
        steps = np.vstack([self.coefficients[:level], np.ones(len(self.schema.outputs))])
        own = np.cumprod(steps[::-1], axis=0, dtype=float)[::-1]
        return np.vstack([own, own[0] * (self.donors.coefficients if self.donors else 0)])

    def up_to(self, level: int) -> Self:
        """Without the levels above."""
        processes = tuple(process for process in self.processes if process.level <= level)
        levels, coefficients = self.levels[: level + 1], self.coefficients[:level]
        sds = None if self.coefficient_sds is None else self.coefficient_sds[:level]
        return replace(
            self, processes=processes, levels=levels, coefficients=coefficients, coefficient_sds=sds
        )

    def of_outputs(self, columns: Ints) -> Self:
        """For some of them, in rising order."""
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
        """With the rows that its groups, each made by `of_outputs`, have since been given."""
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
        """For each row, its place among the `levels`. None means the highest."""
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
