"""The error at each site when it is kriged from its nearest neighbours, on any solver's model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._linalg.interface import with_least_jitter
from .._linalg.sites import Sites
from .._linalg.vecchia.batch import Batch
from .._linalg.vecchia.nearest import NearestTree
from .._linalg.vecchia.sample import conditional_errors
from .._model.likelihood import Model, Parameters
from .._utils.typing import Floats, Ints

_NEIGHBOURS = 40
_SITES_PER_CHUNK = 2**16
_HARMLESS = 1.002  # how much the plain RMSE may grow, where those that count more shrink
_REPEATS_PER_SITE = 0.5
_LEVELS = np.linspace(-0.6, 0.9, 6)  # in log variance
_COPIES = 1e-20  # a scatter this small comes from rows that were copied, and says nothing of noise
TAILS = 6.0  # errors are scored as Student's t with these degrees of freedom, so that none rules


@dataclass(frozen=True)
class Errors:
    """At m sites, in units of each output's process variance or of its root."""

    values: Floats  # (m, t): of the mean of the site's rows
    latent: Floats  # (m,): the function's part of their variance
    learned: Floats  # (m,): the nugget's noise in one row
    known: Floats  # (m,): the known noise in one row
    counts: Floats  # (m,)
    scatter: Floats  # (m, t)

    @property
    def repeats(self) -> Floats:
        """The degrees of freedom in the scatter."""
        return (self.counts - 1) * (self.scatter.max(axis=1) > _COPIES)

    @property
    def has_replicates(self) -> bool:
        """Whether there are enough of them to show the noise by itself."""
        return bool(self.repeats.sum() >= _REPEATS_PER_SITE * len(self.counts))

    @property
    def noise_share(self) -> float:
        """The nugget's, in the variance of a typical new row."""
        return float(np.median(self.learned / (self.latent + self.learned + self.known + 1e-100)))

    def first(self, count: int) -> Self:
        """A random sample, since the sites are in random order."""
        return replace(self, **{name: values[:count] for name, values in vars(self).items()})

    def joined(self, more: Self) -> Self:
        pairs = zip(vars(self).values(), vars(more).values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))

    def is_beaten_by(self, other: Self, logs: Floats, sure: float) -> bool:
        """Whether the other's values are smaller by `sure` standard errors.

        Each counts in the std that the trend `logs` gives it.
        """
        std = np.sqrt(self.variances(logs[:, :, None])[0])
        old, new = np.abs(self.values), np.abs(other.values)
        gains = np.mean((old - new) / std, axis=1)
        is_harmless = np.linalg.norm(new) < _HARMLESS * np.linalg.norm(old)
        return bool(is_harmless and gains.mean() > sure * gains.std() / np.sqrt(len(gains)))

    def variances(self, logs: Floats) -> tuple[Floats, Floats]:
        """Those of the values and of one row's noise, given both log factors (2, m, t or 1)."""
        function, noise = np.exp(logs)
        in_rows = noise * self.learned[:, None] + self.known[:, None] + 1e-100
        return function * self.latent[:, None] + in_rows / self.counts[:, None], in_rows

    def scores(self, logs: Floats) -> Floats:
        """Each site's log density but for a constant, averaged over the outputs."""
        (of_values, in_rows), repeats = self.variances(logs), self.repeats[:, None]
        between = _log_t(self.values**2, of_values, 1.0)
        return np.mean(between + (repeats > 0) * _log_t(self.scatter, in_rows, repeats), axis=1)


def best_scores(errors: list[Errors], logs: list[Floats]) -> Floats:
    """The scores of several sets of errors under their log factors, at the best common level."""
    at_levels = [
        np.concatenate([one.scores(own + by) for one, own in zip(errors, logs, strict=True)])
        for by in _LEVELS
    ]
    return max(at_levels, key=np.sum)


def t_divisor(count: Floats | float) -> Floats:
    """Scales the t so that it recovers about the variance of `count` normal errors."""
    return TAILS - 2 / np.maximum(count, 1)


def _log_t(squares: Floats, variance: Floats, count: Floats | float) -> Floats:
    """Of `count` errors that share one t's scale, and have this sum of squares."""
    misfit = np.log1p(squares / (t_divisor(count) * variance))
    return -(count * np.log(variance) + (TAILS + count) * misfit) / 2


@dataclass(frozen=True)
class Among:
    """Some of the sites, in rising order, and a tree of their points."""

    sites: Ints
    tree: NearestTree

    def nearest(self, points: Floats, queries: Ints, count: int) -> Ints:
        """For each of the sites `queries`, up to `count` of these, other than itself."""
        places = np.minimum(np.searchsorted(self.sites, queries), len(self.sites) - 1)
        own = np.where(self.sites[places] == queries, places, -1)
        return self.sites[self.tree.others(points[queries], own, min(count, len(self.sites) - 1))]


class Kriger:
    """For a model at some parameters, with its coefficients and process variances `scale`.

    A site stands for its first run: it has others only if their known noise differs.
    """

    def __init__(self, model: Model, parameters: Parameters, coef: Floats, scale: Floats) -> None:
        self.sites, self.parameters, self.scale = Sites(model.solver.X), parameters, scale
        runs, self._kernel = self.sites.first, model.solver.kernel
        self.X, self._noise = model.solver.X[runs], model.noise[runs]
        self.points = self.X / parameters.ranges
        self._residuals = (model.y - model.terms @ coef)[runs] / np.sqrt(scale)

    @cached_property
    def everywhere(self) -> Among:
        return self.among(np.arange(len(self.X)))

    def among(self, sites: Ints) -> Among:
        return Among(sites, NearestTree(self.points[sites]))

    def errors(
        self,
        sites: Ints,
        among: Among | None = None,
        shape: Floats | None = None,
        count: int = _NEIGHBOURS,
    ) -> Errors:
        """Krige each of `sites` from the others, or from those `among` some.

        A `shape` for the noise at all the sites replaces the model's own.
        """
        among = among or self.everywhere
        noise = self._noise if shape is None else replace(self._noise, shape=shape)
        diagonal, parts = self.parameters.diagonal(noise), []
        order = np.arange(len(sites))
        if len(sites) > _SITES_PER_CHUNK:  # nearby sites then find their neighbours in cache
            order = np.argsort(np.argsort(self.everywhere.tree.order)[sites])
        for some in np.array_split(sites[order], 1 + len(sites) // _SITES_PER_CHUNK):
            others = among.nearest(self.points, some, count)
            parts.append(self._krige(np.column_stack([others, some]).astype(np.int32), diagonal))
        back = np.argsort(order)
        values, variances = (np.concatenate(same)[back] for same in zip(*parts, strict=True))
        return self.observed(sites, values, np.maximum(variances - diagonal[sites], 0))

    def observed(self, sites: Ints, values: Floats, latent: Floats) -> Errors:
        """Errors that were found some other way, with what is known of the noise at their sites."""
        noise, parameters = self._noise[sites], self.parameters
        known = np.zeros(len(sites)) if noise.known is None else noise.known / parameters.variance
        learned, scatter = np.full(len(sites), parameters.nugget), noise.scatter / self.scale
        return Errors(values, latent, learned, known, noise.counts.astype(float), scatter)

    def _krige(self, sets: Ints, diagonal: Floats) -> tuple[Floats, Floats]:
        def attempt(jitter: float) -> tuple[Floats, Floats]:
            batch = Batch(self._kernel, self.points, diagonal + jitter, sets)
            return conditional_errors(batch, self._residuals)

        return with_least_jitter(attempt, self._kernel)[0]
