"""Simulation-based calibration: values drawn from a part's prior rank evenly among its draws."""

import numpy as np
import pytest
from scipy.stats import kstest

from sklearn_csgp._covariance import Anisotropy, AnovaWeights, Covariance, Warp
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._inference.hamiltonian import Hamiltonian
from sklearn_csgp._inference.target import Target
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.likelihood import FLAT, Model, Parameters
from sklearn_csgp._model.priors import NUGGET
from sklearn_csgp._runtime.progress import silent
from sklearn_csgp.kernels import Anova, Matern

from ..oracle import correlation, design

X, RANGES, NOISE = design(30, 2), np.array([0.4, 0.6]), 0.01
REPLICATIONS, DRAWS = 40, 16


def ranks(covariance, rng):
    """Of the first true value and of its likelihood, which feels all the values, in (0, 1).

    The chain starts at the prior's mean, and the mean and variance of y do not matter.
    """
    part = covariance.parts[0]
    truth = covariance.at({part.name: rng.normal(0, part.prior_sd, len(part.values))})
    mapped = truth.transform(X)
    matrix = correlation(truth.kernel, mapped, mapped, RANGES) + NOISE * np.eye(len(X))
    runs = Observations.of_single_rows(X, np.linalg.cholesky(matrix) @ rng.normal(size=(len(X), 1)))
    model = Model(make_solver("dense", X), runs, np.ones((len(X), 1)), np.array([FLAT]))
    target = Target(model, Parameters(covariance, NOISE), (part.name,))

    start = target(target.start(), gradient=True)
    sampler = Hamiltonian(target, target.prior(None, NUGGET), start, 1, None, rng)
    sampler.warm_up(6, silent)
    sampler.sample(DRAWS, silent)
    drawn = np.array([(one.x[0], one.value) for one in sampler.chains[0].draws])
    true = truth.parts[0].values
    below = np.sum(drawn < [true[0], target(true).value], axis=0)
    return (below + rng.random(2)) / (DRAWS + 1)


@pytest.mark.parametrize(
    "covariance",
    [
        Covariance(Anova(Matern()), RANGES, (AnovaWeights.halfway(2),)),
        Covariance(Matern(), RANGES, (Warp.identity(X),)),
        Covariance(Matern(), RANGES, (Anisotropy.identity(RANGES),)),
    ],
    ids=["anova", "warp", "metric"],
)
def test_true_values_rank_evenly(covariance):
    found = [ranks(covariance, rng) for rng in np.random.default_rng(0).spawn(REPLICATIONS)]
    for column in np.transpose(found):
        assert kstest(column, "uniform").pvalue > 0.01
