"""The score of a fitted candidate, as a log density. Higher is better.

For N sites it is a weighted mean of two estimates of how well new runs will be predicted,

    the log likelihood    and    -N log(cross-validated error) - optimism,

less the Occam factor of the covariance's parts, and a price for the arithmetic. The error is the
geometric mean of the CRPS and the RMSE. The likelihood is the steadier estimate, and has half of
the weight if the errors are normal. Cross-validation does not assume that the model is right."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..._covariance import Part
from ..._emulator.variance_model import Factors
from ..._model.likelihood import Parameters
from ..._model.priors import NUGGET_FLOOR
from ..._model.validation import Residuals
from ..._numerics.statistics import TINY, normal_crps
from ..._typing import Floats
from ...kernels import Anova, Matern

_PRICE = 0.03  # for each site, and each factor of e in the cost: twice the time must gain 2%
ROUNDING = 1e-10  # of the outputs' sd; smaller errors say nothing of the model
RESOLUTION = NUGGET_FLOOR**0.5  # smaller errors say more of the nugget's floor than of the kernel
# A kernel that is too smooth is sure and wrong, where a rough one is only vague. So these orders
# are less likely a priori, by so much in log density.
SMOOTHNESS_PENALTIES = {4.5: 0.75, np.inf: 1.5}


@dataclass(frozen=True)
class Complexity:
    """The complexity of a covariance's part at its mode, per site and output of the likelihood.

    `occam` is the Occam factor, which Laplace's approximation takes from the log evidence.
    `n_effective` is the effective number of parameters (MacKay 1992). It makes cross-validation
    optimistic, by the factor of generalised cross-validation.
    """

    occam: float
    n_effective: float

    @classmethod
    def of(cls, part: Part, information: Floats, n_values: float) -> Self:
        """The part's values must be the free ones, which `information` is about."""
        gains = np.maximum(np.linalg.eigvalsh(information), 0) * part.prior_sd**2
        occam = (np.sum((part.values / part.prior_sd) ** 2) + np.log1p(gains).sum()) / 2
        return cls(float(occam) / n_values, float(np.sum(gains / (1 + gains))) / n_values)


@dataclass(frozen=True)
class Merit:
    """What a candidate's score is computed from, on `n_sites` sites in any `n_groups` site groups.

    `log_posterior` is per output. `apart` says that the cross-validated sites had no part in
    fitting the parameters. `trust` is shared by all the candidates of a search: see
    `trust_in_likelihood`.
    """

    log_posterior: float = np.nan
    complexities: dict[str, Complexity] = field(default_factory=dict)
    n_sites: int = 0
    n_groups: int | None = None
    apart: bool = False
    crps: float = np.nan
    rmse: float = np.nan
    trust: float | None = None

    def score(self, parameters: Parameters, flops: float) -> float:
        """The score of the module's docstring. `flops` is the candidate's cost, in any unit."""
        assert self.trust is not None
        n, parts = self.n_sites, self.complexities.values()
        # Half of the error may be measured on whole site groups, each of which is only one trial.
        n_trials, effective = min(n, self.n_groups or n), n * sum(p.n_effective for p in parts)
        counts = [n_trials] * (n_trials < n) if self.apart else [n, n_trials]
        left_over = np.prod([max(1 - effective / count, 1 / n) for count in counts])
        error = np.sqrt(np.sqrt(np.pi) * self.crps * self.rmse / left_over)
        validated = -n * np.log(error + RESOLUTION)
        fit = validated + self.trust / 2 * (self.log_posterior - validated)

        # Site groups make up a quarter of the score. They are few, so chance counts for more there.
        by_chance = self._by_chance(parameters) * (3 + n / n_trials) / 4
        occam = sum(part.occam for part in parts) * (self.trust / 2 if self.apart else 1)
        return float(fit - by_chance - n * (occam + _PRICE * np.log(flops)))

    def evidence(self, parameters: Parameters) -> float:
        """The score without cross-validation or cost: an approximate log evidence."""
        occam = self.n_sites * sum(part.occam for part in self.complexities.values())
        return self.log_posterior - self._by_chance(parameters) - occam

    def _by_chance(self, parameters: Parameters) -> float:
        """The penalty for what a candidate gains by chance, and for a very smooth kernel.

        Each part, and each prior variance of the mean's coefficients, gains about 1.
        """
        kernel = parameters.covariance.kernel
        kernel = kernel._inner if isinstance(kernel, Anova) else kernel
        penalty = SMOOTHNESS_PENALTIES.get(kernel.nu, 0) if isinstance(kernel, Matern) else 0
        return len(self.complexities) + len(parameters.scales) + penalty


def trust_in_likelihood(table: Residuals) -> float:
    """The power, at most 1, that corrects a normal likelihood ratio for the errors' tails.

    It is the information over the variance of the score, which for a variance parameter is
    2 / (kurtosis - 1).
    """
    squares = table.errors**2 / (_variance(table) + TINY)
    return float(min(1, 2 * squares.mean() ** 2 / (squares.var() + TINY)))


def cross_validated(tables: list[Residuals], scale: Floats) -> tuple[float, float]:
    """The CRPS and the RMSE, each as a geometric mean over the outputs and the tables."""
    losses = [
        [
            normal_crps(table.errors, np.sqrt(_variance(table)) + TINY).mean(axis=0),
            np.sqrt(np.mean(table.errors**2, axis=0)),
        ]
        for table in tables
    ]
    crps, rmse = np.exp(np.log(np.multiply(losses, np.sqrt(scale)) + ROUNDING).mean(axis=(0, 2)))
    return float(crps), float(rmse)


def _variance(table: Residuals) -> Floats:
    """The variance that the stationary model gives each error."""
    stationary = Factors(*np.ones((2, len(table), 1)))
    return stationary.variance(table.latent, table.nugget, table.known, table.counts)
