"""Against the R package of the paper's authors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp.kernels import Bohman, TruncatedPower

from ..oracle import DATA, SOLVERS, paper_model

KERNELS = {
    "bohman": Bohman(),
    "power_1": TruncatedPower(1),
    "power_3_2": TruncatedPower(1.5),
    "power_5_3": TruncatedPower(5 / 3),
}


def read(name):
    return pd.read_csv(DATA / "reference" / f"{name}.csv")


def fit(kernel, **settings):
    train = read("train").to_numpy()
    return paper_model(kernel, degree=3, **settings).fit(train[:, :3], train[:, 3])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", KERNELS)
def test_likelihood_and_mean(name, solver):
    model = fit(KERNELS[name], solver=solver, inference="fixed", ranges=[0.375, 0.4375, 0.3125])
    table = read("log_likelihood").query("kernel == @name")
    found = [
        model.log_marginal_likelihood(row) for row in table[["tau1", "tau2", "tau3"]].to_numpy()
    ]
    assert_allclose(found, table.log_likelihood, rtol=0, atol=1e-7)
    means = read("predictive_mean")
    assert_allclose(model.predict(means.to_numpy()[:, :3]), means[name], rtol=0, atol=1e-8)


@pytest.mark.parametrize(("inference", "n_draws"), [("mcmc", 600), ("adaptive_metropolis", 2500)])
def test_posterior(inference, n_draws):
    with pytest.warns(UserWarning, match="pressed against the bound set by C=1.3"):
        model = fit(KERNELS["power_3_2"], C=1.3, inference=inference, n_draws=n_draws)
    draws, found, expected = model.posterior_["ranges"][0], model.diagnostics_, read("posterior")
    errors = expected.sd * np.sqrt(1 / found.ess + 1 / expected.ess)
    assert np.all(np.abs(draws.mean(axis=0) - expected["mean"]) < 3.5 * errors)
    assert_allclose(draws.std(axis=0), expected.sd, rtol=0.2)
    assert draws.sum(axis=1).max() <= 1.3
    if inference == "mcmc":
        assert found.ess.min() > 0.25 * (found.n_factorizations - found.n_warmup_factorizations)
    else:
        assert 0.15 < found.acceptance_rate < 0.33  # it tends to 0.234
