"""The score of a fitted candidate, as a log density. Higher is better.

For N sites it is the mean of two estimates of how well new runs will be predicted,

    log evidence    and    -N log(cross-validated CRPS) - optimism,

less a price for the arithmetic. The evidence is the steadier of the two, and cross-validation
does not assume that the model is right. In the paper's model, the posterior decides alone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._covariance import Part
from .._model.likelihood import Parameters
from .._model.validation import Residuals
from .._predict.variance_model import Factors
from .._utils.statistics import TINY, normal_crps
from .._utils.typing import Floats
from ..kernels import Anova, Matern

_PRICE = 0.01  # for each site, and each factor of e in the cost: twice the time must gain 0.7%
ROUNDING = 1e-10  # of the outputs' sd; smaller errors say nothing of the model
# A kernel that is too smooth is sure and wrong, where a rough one is only vague. So these orders
# are less likely a priori, by so much in log density.
_SMOOTHNESS_PENALTIES = {4.5: 0.75, np.inf: 1.5}


@dataclass(frozen=True)
class Complexity:
    """Of a part at its mode, for each site in the likelihood that found it.

    Laplace's approximation takes `occam` from the evidence. The effective number of parameters
    makes cross-validation optimistic, by the factor of generalised cross-validation.
    """

    occam: float
    n_effective: float

    @classmethod
    def of(cls, part: Part, information: Floats, n_sites: int) -> Self:
        gains = np.maximum(np.linalg.eigvalsh(information), 0) * part.prior_sd**2
        occam = (np.sum((part.values / part.prior_sd) ** 2) + np.log1p(gains).sum()) / 2
        return cls(float(occam) / n_sites, float(np.sum(gains / (1 + gains))) / n_sites)


@dataclass(frozen=True)
class Evidence:
    """On `n_sites` sites, which may come in groups. `log_posterior` is that of one output."""

    log_posterior: float
    crps: float
    complexities: dict[str, Complexity]
    n_sites: int
    n_groups: int | None = None

    def score(self, parameters: Parameters, flops: float) -> float:
        """`flops` is what the candidate would cost, in any fixed unit."""
        n, kernel, parts = self.n_sites, parameters.covariance.kernel, self.complexities.values()
        log_evidence = self.log_posterior - n * sum(part.occam for part in parts)
        # Half of the CRPS may be at whole groups, each of which is only one new trial.
        n_trials, effective = min(n, self.n_groups or n), n * sum(p.n_effective for p in parts)
        left_over = np.prod([max(1 - effective / count, 1 / n) for count in (n, n_trials)])
        validated = -n * np.log(self.crps / np.sqrt(left_over))
        # Each part, and each prior variance of the mean's coefficients, gains about 1 by chance.
        by_chance = len(parts) + len(parameters.scales)
        kernel = kernel._inner if isinstance(kernel, Anova) else kernel
        by_chance += _SMOOTHNESS_PENALTIES.get(kernel.nu, 0) if isinstance(kernel, Matern) else 0
        # The groups make up a quarter of the score, in which chance counts for more.
        penalty = by_chance * (3 + n / n_trials) / 4 + _PRICE * n * np.log(flops)
        return float((log_evidence + validated) / 2 - penalty)


def cross_validated_crps(tables: list[Residuals], scale: Floats) -> float:
    """The geometric mean, over the outputs and the tables, of the mean CRPS."""
    logs = []
    for table in tables:
        stationary = Factors(*np.ones((2, len(table), 1)))
        std = np.sqrt(stationary.variance(table.latent, table.nugget, table.known, table.counts))
        each = normal_crps(table.errors, std + TINY).mean(axis=0) * np.sqrt(scale)
        logs.append(np.log(each + ROUNDING).mean())
    return float(np.exp(np.mean(logs)))
