"""How long automatic chains run."""

from types import SimpleNamespace

import numpy as np
import pytest

from sklearn_csgp._covariance import Covariance
from sklearn_csgp._fit.budget import SamplingBudget
from sklearn_csgp._linalg.interface import Cost
from sklearn_csgp._linalg.vecchia.solver import flops_per_site
from sklearn_csgp.inspection import summary
from sklearn_csgp.kernels import Matern

from ..oracle import default_fit, problem


def test_the_parameters_converge_even_where_no_likelihood_is_cheap(monkeypatch):
    monkeypatch.setattr("sklearn_csgp._fit.budget.SPARE_FLOPS", 0)  # as on a large table
    model = default_fit(*problem(600, noise=0.1), solver="vecchia", degree=0, warp=False)
    assert model.diagnostics_.ess.min() >= 50
    assert model.diagnostics_.r_hat.max() <= 1.1
    assert "?" not in summary(model)


@pytest.mark.parametrize(
    ("n", "q", "draws"), [(20_000, 1, 64), (15 * 10**5, 1, 50), (10**7, 1, 16), (20_000, 2000, 16)]
)
def test_very_many_rows_or_terms_get_fewer_draws(n, q, draws):
    covariance = Covariance(Matern(), np.ones(3))
    plain = flops_per_site(covariance, 30) * n
    solver = SimpleNamespace(
        neighbourhood=SimpleNamespace(in_fit=30), cost=lambda *_: Cost(plain, 0)
    )
    model = SimpleNamespace(solver=solver, terms=np.broadcast_to(0, (n, q)))
    plan = SimpleNamespace(model=model, start=SimpleNamespace(covariance=covariance))
    budget = SamplingBudget.of(
        plan,
        plain + n * q * q,
        SimpleNamespace(n_chains=1, n_draws=None, n_warmup=None),
    )
    assert budget.first_draws(1) == draws
