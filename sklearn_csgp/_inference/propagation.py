"""Bring the pseudo-observations of a latent process, and its parameters, into agreement.

Each sweep takes every site's cavity from one factor, by leaving it out, and renews all the sites at
once. Where they agree with their cavities, the Gaussian likelihood of the pseudo-observations has the
gradient of the approximate evidence (Seeger 2005), so the usual optimiser serves in between.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._data.observations import Observations
from .._model.likelihood import Model, Parameters
from .._model.split import condition
from .._model.tallies import Tallies
from .._model.tilted import PseudoObservations, Tilted
from .._model.validation import Validator
from .._typing import Floats

_DAMPED, _DAMPING = (
    0.8,
    0.7,
)  # the share of a step that is taken; it shrinks if a sweep gains nothing
MOST_SWEEPS = 60
_FIRST_VARIANCE = 1.0  # of the cavities from which the first pseudo-observations are made


@dataclass(frozen=True)
class LatentModel:
    """A model whose runs are the pseudo-observations of these tallies, one at each site."""

    model: Model
    parameters: Parameters
    tallies: Tallies

    @property
    def pseudo(self) -> PseudoObservations:
        assert self.model.runs.known_noise is not None
        return PseudoObservations(self.model.y[:, 0], 1 / self.model.runs.known_noise)

    def tilted(self) -> Tilted:
        """With neighbours, the cavities take the mean's coefficients as known."""
        model, near = self.model, self.model.solver.neighbourhood
        fit, sites = condition(model, self.parameters), np.arange(len(model.y))
        validator = Validator(model, self.parameters, np.ones(1), sites, fit, near and near.in_fit)
        left_out = validator.residuals(sites)
        mean = (model.y - left_out.errors)[:, 0]
        return Tilted(self.tallies, mean, self.parameters.variance * left_out.latent)

    def propagated(
        self, tolerance: float, most_sweeps: int = MOST_SWEEPS, matches_moments: bool = True
    ) -> tuple[Self, Tilted]:
        """Until a sweep moves the posterior by less than so many sds. Also the last cavities."""
        out, last = self, np.inf
        is_exact = self.model.solver.neighbourhood is None
        share = _DAMPED if matches_moments and is_exact else 1.0
        for _ in range(most_sweeps):
            tilted, old = out.tilted(), out.pseudo
            new = tilted.pseudo_observations(matches_moments)
            change = _distance(old, new, tilted)
            share, last = share * (_DAMPING if change > last else 1), change
            runs = with_pseudo(out.model.runs, old.towards(new, share))
            out = replace(out, model=replace(out.model, runs=runs))
            if change < tolerance:
                break
        return out, tilted


def first_pseudo(tallies: Tallies, level: float) -> PseudoObservations:
    """For a function about which nothing is known but that it is roughly at this level."""
    ones = np.ones(len(tallies.total))
    return Tilted(tallies, level * ones, _FIRST_VARIANCE * ones).pseudo_observations(False)


def with_pseudo(runs: Observations, pseudo: PseudoObservations) -> Observations:
    return replace(runs, y=pseudo.values[:, None], noise_variance=1 / pseudo.precisions[:, None])


def posterior(pseudo: PseudoObservations, cavities: Tilted) -> tuple[Floats, Floats]:
    """The mean and the variance of f at each site."""
    variance = 1 / (1 / cavities.variance + pseudo.precisions)
    return cavities.mean + variance * pseudo.precisions * (pseudo.values - cavities.mean), variance


def _distance(old: PseudoObservations, new: PseudoObservations, cavities: Tilted) -> float:
    """The root mean square change in the sites' pulls on f, each in its own sds.

    Many sites that each say little can move the posterior together, so their own posteriors would
    not show it.
    """
    f, precisions = posterior(new, cavities)[0], old.precisions + new.precisions
    pulls = [one.precisions * (one.values - f) for one in (old, new)]
    changes = np.subtract(*pulls) ** 2 + (old.precisions - new.precisions) ** 2 / 2
    return float(np.sqrt(changes.sum() / precisions.sum()))
