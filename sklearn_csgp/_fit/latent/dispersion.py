"""Learn a negative binomial's dispersion, and how it varies with the inputs and the mean.

The objective is the sum of the sites' log probabilities under their cavities, which has the
gradient of the evidence. It is tabulated once, so that several priors can be compared. Under each,
the log dispersion has a normal constant, and other normal coefficients that share one sd.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from ..._covariance.maps import Scaling
from ..._emulator.discrete import Dispersion
from ..._emulator.latent import SiteSums
from ..._model.tallies import Tallies, count_constants
from ..._model.tilted import Tilted
from ..._numerics.legendre import Legendre
from ..._typing import Floats

_MOST_SITES = 4000
_CONSTANT_MEAN, _CONSTANT_SD = -1.0, 4.0  # the prior of the log dispersion's constant
_SDS = (0.15, 0.4, 1.0)  # the prior sds that are tried for its other coefficients
# The coefficient of f has so many times that sd: the dispersion most often varies with the mean.
_WIDER_FOR_F = 3
_EVIDENCE_TO_VARY = 1.0  # in log density; the best of several priors gains about so much by chance
_LEAST_EXCESS = 0.003  # the lower limit of the dispersion times the largest mean count
_LARGEST_DISPERSION = 100.0
_DEGREE = 2  # of the log dispersion in each input
# The term in f is scaled to at least this span. A site's cavity is a little lower for lacking the
# site's own events, and the dispersion must not read those events from so small a difference.
_LEAST_SPAN = 4.0


def first_dispersion(sums: SiteSums) -> Dispersion:
    """The constant dispersion from which a fit starts."""
    legendre = Legendre.complete(sums.inputs.shape[1], _DEGREE, 1)
    coef = np.append(_CONSTANT_MEAN, np.zeros(len(legendre.powers)))
    limits = np.log([_LEAST_EXCESS / max(1, np.max(sums.total / sums.count)), _LARGEST_DISPERSION])
    return Dispersion(Scaling.of(sums.inputs), legendre, np.array([-1.0, 1.0]), coef, limits)


def learn_dispersion(
    old: Dispersion, sums: SiteSums, cavities: Tilted, varies: bool | None
) -> Dispersion:
    """The dispersion at its mode, under the prior with the best evidence.

    `varies` is the argument `heteroscedastic`. The sites are shuffled, so the first are a sample.
    """
    cavities, sums = cavities[:_MOST_SITES], sums[:_MOST_SITES]
    low, high = cavities.mode.min(), cavities.mode.max()
    new = replace(old, span_of_f=(low + high + max(high - low, _LEAST_SPAN) * np.r_[-1, 1]) / 2)
    terms, table = new.terms(sums.inputs, cavities.mean), _tabulate(sums, cavities, old.limits)
    constant, evidence = _fit(table, terms[:, :1], np.array([_CONSTANT_SD]), old.coef[:1])
    best = np.append(constant, np.zeros(terms.shape[1] - 1))
    evidence = -np.inf if varies else evidence + _EVIDENCE_TO_VARY
    for sd in _SDS if varies is not False else ():
        sds = np.append(_CONSTANT_SD, np.full(terms.shape[1] - 1, sd))
        sds[-1] *= _WIDER_FOR_F
        coef, rival = _fit(table, terms, sds, best)
        best, evidence = (coef, rival) if rival > evidence else (best, evidence)
    return replace(new, coef=best)


def _tabulate(sums: SiteSums, cavities: Tilted, limits: Floats) -> CubicSpline:
    """Each site's log probability, as a function of the log dispersion."""
    grid, rows = np.linspace(limits[0], limits[1], int(np.ptp(limits)) + 2), []
    total, count = sums.total, sums.count
    for logs in np.outer(grid, np.ones(len(total))):
        tilted = Tilted(Tallies.of_counts(total, count, logs), cavities.mean, cavities.variance)
        rows.append(tilted.log_mass + count_constants(sums.y, sums.sites, logs))
    return CubicSpline(grid, np.array(rows))


def _fit(table: CubicSpline, terms: Floats, sds: Floats, start: Floats) -> tuple[Floats, float]:
    """The coefficients at their mode, and Laplace's approximation of the evidence."""
    centre, scaled = _CONSTANT_MEAN * (np.arange(len(sds)) == 0), terms * sds

    def loss(z: Floats) -> tuple[float, Floats]:
        values, slopes, _ = _at(table, _CONSTANT_MEAN + scaled @ z)
        return z @ z / 2 - values.sum(), z - slopes @ scaled

    found = minimize(loss, (start - centre) / sds, jac=True, method="L-BFGS-B")
    information = -scaled.T * _at(table, _CONSTANT_MEAN + scaled @ found.x)[2] @ scaled
    occam = np.log1p(np.maximum(np.linalg.eigvalsh(information), 0)).sum() / 2
    return centre + sds * found.x, float(-found.fun - occam)


def _at(table: CubicSpline, logs: Floats) -> tuple[Floats, Floats, Floats]:
    """Each site's spline and its two derivatives, at that site's `logs`; flat beyond the grid."""
    inside = np.clip(logs, table.x[0], table.x[-1])
    piece = np.minimum(np.searchsorted(table.x, inside, "right"), len(table.x) - 1) - 1
    (a, b, c, d), t = table.c[:, piece, np.arange(len(logs))], inside - table.x[piece]
    slopes, bends = (3 * a * t + 2 * b) * t + c, 6 * a * t + 2 * b
    return ((a * t + b) * t + c) * t + d, slopes * (inside == logs), bends * (inside == logs)
