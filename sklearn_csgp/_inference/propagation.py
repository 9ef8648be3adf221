"""Bring the pseudo-observations of a latent process, and its parameters, into agreement.

Each sweep takes every site's cavity from one factor, by leaving it out, and renews all the sites at
once. Where they agree with their cavities, the Gaussian likelihood of the pseudo-observations has
the gradient of the approximate evidence (Seeger 2005), so the usual optimiser serves in between.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._data.observations import Observations
from .._model.kriging import Kriging
from .._model.likelihood import Fit, Model, Parameters
from .._model.split import condition
from .._model.tallies import Tallies
from .._model.tilted import PseudoObservations, Tilted
from .._model.validation import Validator
from .._typing import Floats

# The share of a step that is taken, and the factor by which it shrinks if a sweep gains nothing.
_DAMPED, _DAMPING = 0.8, 0.7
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
        return tilted_under(self.tallies, condition(self.model, self.parameters))

    def log_evidence(self) -> float:
        """Less the constants of the tallies and of the normal density."""
        fit = condition(self.model, self.parameters)
        return fit.log_likelihood + correction(self.tallies, fit)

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


def tilted_under(tallies: Tallies, fit: Fit) -> Tilted:
    """With neighbours, the cavities take the mean's coefficients as known."""
    model, near, sites = fit.model, fit.model.solver.neighbourhood, np.arange(len(fit.model.y))
    if near is None:
        errors, variances = Kriging.of(fit).leave_out(sites)
        latent = np.maximum(variances - fit.diagonal, 0)
    else:
        found = Validator(model, fit.parameters, np.ones(1), sites, fit, near.in_fit).residuals(
            sites
        )
        errors, latent = found.errors, found.latent
    return Tilted(tallies, (model.y - errors)[:, 0], fit.parameters.variance * latent)


def correction(tallies: Tallies, fit: Fit) -> float:
    """From the log likelihood of the pseudo-observations to the evidence of the tallies.

    Each one's probability under its cavity is exchanged for that of its site's rows. That also
    holds back parameters so far from the mode that the pseudo-observations no longer suit them.
    """
    tilted, runs = tilted_under(tallies, fit), fit.model.runs
    variances = tilted.variance + runs.row_noise(0, 1)
    misfits = (runs.y[:, 0] - tilted.mean) ** 2 / variances + np.log(2 * np.pi * variances)
    return float(np.sum(tilted.log_mass + misfits / 2))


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
