"""Expectation propagation, and Laplace's approximation, for a latent process of classes or counts.

Each site's likelihood is replaced by a Gaussian pseudo-observation. Its cavity is the distribution
of the latent function there, given all the other sites. A sweep takes every cavity from one factor,
and renews all the pseudo-observations at once. At convergence their Gaussian likelihood has the
gradient of the approximate evidence (Seeger 2005), so the usual optimiser serves between sweeps.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._data.observations import Observations
from .._model.blockwise import condition
from .._model.kriging import Kriging
from .._model.likelihood import Fit, Model, Parameters
from .._model.tallies import Tallies
from .._model.tilted import PseudoObservations, Tilted
from .._model.validation import Validator
from .._typing import Floats

# The share of an update that expectation propagation takes on an exact model, and the factor by
# which any share shrinks when a sweep asks for a larger change than the last.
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

    def log_evidence(self) -> float:
        """The approximate log evidence, less the constants of the tallies and the normal law."""
        fit = condition(self.model, self.parameters)
        return fit.log_likelihood + correction(self.tallies, fit)

    def propagated(
        self, tolerance: float, most_sweeps: int = MOST_SWEEPS, matches_moments: bool = True
    ) -> tuple[Self, Tilted]:
        """Sweep until the posterior moves by under `tolerance` sds. Also return the last cavities.

        Without `matches_moments`, this gives Laplace's approximation.
        """
        out, last = self, np.inf
        is_exact = self.model.solver.neighbourhood is None
        share = _DAMPED if matches_moments and is_exact else 1.0
        for _ in range(most_sweeps):
            tilted = tilted_under(out.tallies, condition(out.model, out.parameters))
            old, new = out.pseudo, tilted.pseudo_observations(matches_moments)
            change = _distance(old, new, tilted)
            share, last = share * (_DAMPING if change > last else 1), change
            runs = with_pseudo(out.model.runs, old.towards(new, share))
            out = replace(out, model=replace(out.model, runs=runs))
            if change < tolerance:
                break
        return out, tilted


def tilted_under(tallies: Tallies, fit: Fit) -> Tilted:
    """Each site's cavity under this fit, with its tallies.

    With neighbours, the cavities take the mean's coefficients as known.
    """
    model, near, sites = fit.model, fit.model.solver.neighbourhood, np.arange(len(fit.model.y))
    if near is None:
        errors, variances = Kriging.of(fit).leave_out(sites)
        latent = np.maximum(variances - fit.diagonal, 0)
    else:
        validator = Validator(model, fit.parameters, np.ones(1), sites, fit, near.in_fit)
        found = validator.residuals(sites)
        errors, latent = found.errors, found.latent
    return Tilted(tallies, (model.y - errors)[:, 0], fit.parameters.variance * latent)


def correction(tallies: Tallies, fit: Fit) -> float:
    """What the log likelihood of the pseudo-observations lacks of the tallies' log evidence.

    Each pseudo-observation's probability under its cavity is exchanged for that of its site's rows.
    That also penalises parameters so far from the mode that the pseudo-observations do not suit
    them.
    """
    tilted, runs = tilted_under(tallies, fit), fit.model.runs
    variances = tilted.variance + runs.row_noise(0, 1)
    misfits = (runs.y[:, 0] - tilted.mean) ** 2 / variances + np.log(2 * np.pi * variances)
    return float(np.sum(tilted.log_mass + misfits / 2))


def first_pseudo(tallies: Tallies, mean: float) -> PseudoObservations:
    """Pseudo-observations for a latent function of which only the rough `mean` is known."""
    ones = np.ones(len(tallies.total))
    return Tilted(tallies, mean * ones, _FIRST_VARIANCE * ones).pseudo_observations(False)


def with_pseudo(runs: Observations, pseudo: PseudoObservations) -> Observations:
    return replace(runs, y=pseudo.values[:, None], noise_variance=1 / pseudo.precisions[:, None])


def posterior(pseudo: PseudoObservations, cavities: Tilted) -> tuple[Floats, Floats]:
    """The mean and the variance of the latent function at each site."""
    variance = 1 / (1 / cavities.variance + pseudo.precisions)
    return cavities.mean + variance * pseudo.precisions * (pseudo.values - cavities.mean), variance


def _distance(old: PseudoObservations, new: PseudoObservations, cavities: Tilted) -> float:
    """The root mean square change in the pseudo-observations' natural parameters, in their sds.

    Many sites that each say little can move the posterior together, so the change in any one site's
    posterior would not show it.
    """
    f, precisions = posterior(new, cavities)[0], old.precisions + new.precisions
    pulls = [one.precisions * (one.values - f) for one in (old, new)]
    changes = np.subtract(*pulls) ** 2 + (old.precisions - new.precisions) ** 2 / 2
    return float(np.sqrt(changes.sum() / precisions.sum()))
