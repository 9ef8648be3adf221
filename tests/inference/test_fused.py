"""The compiled likelihood is the general one, which `tests/model` checks against dense formulas."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_csgp._covariance import Anisotropy, AnovaWeights, Covariance, Warp
from sklearn_csgp._data.embedding import Embedding
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._inference.leapfrog import CompiledLeapfrog, GeneralLeapfrog, leapfrog
from sklearn_csgp._inference.target import Monitor, Target
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.likelihood import FLAT, Model, Parameters
from sklearn_csgp._model.priors import SIMULATOR_NUGGET, RangePrior
from sklearn_csgp.kernels import Anova, Matern, TwoScaleMatern, Wendland

CASES = {
    "plain": {},
    "cusp with copies": {"kernel": Matern(0.5), "copies": True},
    "two scales": {"kernel": TwoScaleMatern(), "parts": "warp"},
    "metric": {"kernel": Matern(np.inf), "parts": "metric"},
    "both maps": {"parts": "warp metric", "n": 101},
    "held maps": {"parts": "warp metric", "held": "warp metric ranges"},
    "held warp": {"parts": "warp metric", "held": "warp nugget scales"},
    "anova": {"kernel": Anova(Matern(4.5)), "parts": "warp anova"},
    "given weights": {"kernel": Anova(Matern(1.5), [1.0, 0.3, 0.01])},
    "outputs and replicates": {"t": 5, "replicates": True, "parts": "warp"},
    "levels": {"levels": True, "parts": "warp metric"},
    "levels in anova": {"levels": True, "kernel": Anova(), "parts": "anova"},
}


def target_for(kernel=None, parts="", held="", n=29, t=1, **kinds):
    rng = np.random.default_rng(0)
    X, embedding = rng.random((n + 7, 3)), Embedding.of_numbers(3)
    if kinds.get("levels"):
        embedding = Embedding.of([0, 3, 0], np.full(3, np.nan), [])
        X = embedding(np.column_stack([X[:, 0], rng.integers(3, size=len(X)), X[:, 2]]))
    if kinds.get("copies"):
        X[1] = X[0]
    X[-1, 0], d = 1.3, X.shape[1]  # beyond the knots of a warp
    runs = Observations.of_single_rows(X[:n], np.sin(X[:n] @ rng.normal(0, 2, (d, t))))
    if kinds.get("replicates"):
        counts = rng.integers(1, 4, n)
        scatter = 0.01 * rng.random((n, t)) * (counts > 1)[:, None]
        runs = replace(runs, counts=counts, scatter=scatter, noise_shape=0.5 + rng.random(n))
    metric = Anisotropy.identity(0.5 + rng.random(d), embedding.numeric)
    known = {
        "warp": Warp.identity(X[:n] ** 2, embedding.numeric),
        "metric": replace(metric, spans=1 + rng.random(d)),
        "anova": AnovaWeights.halfway(d),
    }
    own = tuple(known[k].at(rng.normal(0, 0.3, len(known[k].values))) for k in parts.split())
    covariance = Covariance(kernel or Matern(), np.full(d, 0.7), own, embedding)
    terms = np.column_stack([np.ones(len(X)), X[:, [0, -1]], X[:, [0, -1]] ** 2])
    solver = make_solver("dense", runs.X)
    model = Model(solver, runs, terms[:n], np.array([FLAT, 0, 0, 1, 1]), power=1 / t)
    free = tuple(k for k in (*covariance.names, "nugget", "scales") if k not in held.split())
    monitor = Monitor(X[n:], terms[n:], solver.index(np.ones(d)), slice(None, None, 2))
    return Target(model, Parameters(covariance, 1e-3, np.array([2.0, 0.1])), free, monitor, True)


def general(target):
    """A correction, even of nothing, is for the general way alone."""
    return replace(target, correction=lambda _: 0.0)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_it_equals_the_general_likelihood(case):
    target = target_for(**case)
    assert target.fused is not None
    assert general(target).fused is None
    for seed in range(2):  # the second call finds the arrays as the first left them
        x = target.start() + np.random.default_rng(seed).normal(0, 0.2, len(target.start()))
        found, wanted = target(x, gradient=True), general(target)(x, gradient=True)
        assert_allclose([found.value, target(x).value], wanted.value, rtol=1e-10)
        assert_allclose(found.gradient, wanted.gradient, rtol=1e-7, atol=1e-8)
        assert_allclose(found.information, wanted.information, rtol=1e-7, atol=1e-8)
        for name in ("coef", "weights", "scale", "mean", "spread", "noise", "log_likelihood"):
            both = (getattr(one.payload, name) for one in (found, wanted))
            assert_allclose(*both, rtol=1e-7, atol=1e-10, err_msg=name)


def test_other_models_take_the_general_way():
    plain = target_for()
    assert target_for(Wendland()).fused is None
    assert target_for(Matern(1.0)).fused is None
    assert target_for(Anova(), "metric anova").fused is None
    assert replace(plain, base=replace(plain.base, nugget=0.0), free=("ranges",)).fused is None


def test_a_matrix_that_fails_gets_the_general_way_with_its_jitter():
    target = target_for(copies=True)
    runs = replace(target.model.runs, noise_shape=np.full(29, 1e-30))
    target = replace(target, model=replace(target.model, runs=runs))
    found = target(target.start())
    assert found.payload.jitter > 0
    assert found.value == general(target)(target.start()).value


def test_it_reaches_a_worker_without_its_arrays():
    target = target_for(n=101)
    size, value = len(pickle.dumps(target)), target(target.start()).value
    assert len(pickle.dumps(target)) < size + 8 * 101**2
    assert pickle.loads(pickle.dumps(target))(target.start()).value == value


@pytest.mark.parametrize("tunes", [False, True])
@pytest.mark.parametrize("cube", [False, True])
def test_a_compiled_trajectory_is_the_general_one(tunes, cube):
    """The longest steps leave the prior's support."""
    target, rng = target_for(parts="warp metric"), np.random.default_rng(0)
    prior = target.prior(RangePrior(0.9 if cube else 2.6, np.ones(3), cube, 3.0), SIMULATOR_NUGGET)
    start, size = target(target.start(), gradient=True), len(target.start())
    axes, n_left = 0.1 * np.triu(rng.normal(size=(size, size))), 0
    pair = [leapfrog(one, prior, 4, tunes) for one in (target, general(target))]
    assert [type(one) for one in pair] == [CompiledLeapfrog, GeneralLeapfrog]
    for one in pair:
        one.begin(start, axes)
    for step in (0.01, 0.03, 5.0, 0.02):
        momentum = rng.standard_normal(size)
        found, wanted = (one.propose(momentum, step)[0] for one in pair)
        assert found == pytest.approx(wanted, abs=1e-6)
        n_left += np.isinf(wanted)
        if np.isfinite(wanted):
            found, wanted = (one.accept() for one in pair)
            assert_allclose(found.x, wanted.x, atol=1e-7)
            assert_allclose(found.information, wanted.information, rtol=1e-5, atol=1e-6)
            assert (found.payload is None) == (wanted.payload is None) == tunes
    assert n_left == 1
