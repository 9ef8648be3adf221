"""The samplers on known distributions, with no Gaussian process behind them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from sklearn_csgp._inference import hamiltonian, multiple_try
from sklearn_csgp._inference.hamiltonian import Hamiltonian, Stride
from sklearn_csgp._inference.interface import Evaluation
from sklearn_csgp._inference.leapfrog import leapfrog
from sklearn_csgp._inference.metropolis import AdaptiveMetropolis
from sklearn_csgp._inference.multiple_try import MultipleTryIndependence
from sklearn_csgp._inference.surrogate import Surrogate
from sklearn_csgp._model.priors import NUGGET, JointPrior, RangePrior, normal_penalty
from sklearn_csgp._numerics.convergence import convergence


def silent(steps):
    pass


def dirichlet_likelihood(x, gradient=False, floor=-np.inf, curvature=True):
    """With the simplex prior, ranges / C follow Dirichlet(3, ..., 3, 1).

    Its derivatives are reported wrongly, so that the surrogate is poor.
    """
    return Evaluation(
        x, 2 * x[:-1].sum(), np.append(np.full(len(x) - 1, 1.5), 0.2), 0.1 * np.eye(len(x))
    )


@pytest.mark.parametrize(("d", "n_warmup"), [(2, 0), (2, 30), (11, 60)])
def test_multiple_try_is_exact_despite_a_wrong_surrogate(d, n_warmup):
    prior, start = (
        JointPrior(RangePrior(2.0, np.ones(d)), (NUGGET,)),
        np.append(np.full(d, -np.log(d)), 0),
    )
    sampler = MultipleTryIndependence(
        dirichlet_likelihood, prior, dirichlet_likelihood(start), 2, None, np.random.default_rng(0)
    )
    sampler.warm_up(n_warmup, n_warmup, 1.0, silent)
    sampler.sample(2000 if n_warmup else 4000, silent)
    check_dirichlet(sampler.chains, d)


def test_adaptive_metropolis_on_a_known_distribution():
    prior = JointPrior(RangePrior(2.0, np.ones(2)), (NUGGET,))
    start = dirichlet_likelihood(np.array([-1.0, -1.0, 0.0]))
    sampler = AdaptiveMetropolis(
        dirichlet_likelihood, prior, start, 2, None, np.random.default_rng(0)
    )
    sampler.warm_up(500, silent)
    sampler.sample(5000, silent)
    check_dirichlet(sampler.chains, 2)


def test_hamiltonian_on_a_known_distribution():
    """A range x with the density Beta(3, 4) under its bound of 1, a logistic, and a normal."""

    def likelihood(x, gradient=True, floor=-np.inf, curvature=True):
        size = np.exp(x[0])
        value = 2 * x[0] + 3 * np.log1p(-size) - 3 * (x[2] - 1) ** 2 / 2
        slopes = np.array([2 - 3 * size / (1 - size), 0, 3 * (1 - x[2])])
        return Evaluation(x, value, slopes, np.diag([5.0, 0, 3]))

    prior = JointPrior(RangePrior(1.0, np.ones(1)), (NUGGET, normal_penalty(1.0)))
    start = likelihood(np.array([-1.0, 0, 0]))
    sampler = Hamiltonian(
        likelihood, prior, start, 2, None, np.random.default_rng(0), Stride(nugget=(1, NUGGET))
    )
    sampler.warm_up(40, silent)
    sampler.sample(1000, silent)
    x = np.array([[draw.x for draw in chain.draws] for chain in sampler.chains]).T
    laws = (
        stats.beta(3, 4).cdf(np.exp(x[0])),
        stats.logistic.cdf(x[1]),
        stats.norm(0.75, 0.5).cdf(x[2]),
    )
    check_uniform(np.transpose(laws))


def test_a_trajectory_is_the_textbook_leapfrog():
    """On a standard normal, which makes it a power of a matrix. A lopsided one is not exact."""

    def likelihood(x, gradient=True, floor=-np.inf, curvature=True):
        return Evaluation(x, 0.0, np.zeros(1))

    prior, step = JointPrior(RangePrior(1.0, np.ones(0)), (normal_penalty(1.0),)), 0.3
    kick, drift = np.array([[1, 0], [-step / 2, 1]]), np.array([[1, step], [0, 1]])
    start = np.array([0.7, -1.2])
    end = np.linalg.matrix_power(kick @ drift @ kick, hamiltonian.LEAPS) @ start
    integrator = leapfrog(likelihood, prior, hamiltonian.LEAPS, tunes=False)
    integrator.begin(likelihood(start[:1]), np.eye(1))
    gain, found = integrator.propose(start[1:], step)[0], integrator.accept()
    assert (found.x[0], gain) == pytest.approx((end[0], (start @ start - end @ end) / 2), abs=1e-6)


def check_dirichlet(chains, d):
    x = np.array([[draw.x for draw in chain.draws] for chain in chains])
    shares = np.exp(x[..., :d]) / 2
    uniform = np.stack(
        [
            stats.beta(3, 3 * d - 2).cdf(shares[..., 0]),
            stats.beta(3 * d, 1).cdf(shares.sum(axis=-1)),
            stats.logistic.cdf(x[..., d]),
        ],
        axis=-1,
    )
    check_uniform(uniform)


def check_uniform(uniform):
    ess, r_hat = convergence(uniform)
    assert ess.min() > 100
    assert r_hat.max() < 1.05
    for values, size in zip(uniform.reshape(-1, 3).T, ess, strict=True):
        assert stats.kstest(values, "uniform").statistic < 1.8 / np.sqrt(size)


def test_multiple_try_is_exact_when_the_pools_weight_varies(monkeypatch):
    """Large pools weigh nearly the same, which hides their term in the acceptance ratio.

    Pools of two, under a surrogate far narrower than its envelope, do not.
    """
    monkeypatch.setattr(multiple_try, "_POOL", 2)
    prior = JointPrior(RangePrior(2.0, np.ones(2)), (NUGGET,))
    start = dirichlet_likelihood(np.log([0.5, 0.5, 1]))
    sampler = MultipleTryIndependence(
        dirichlet_likelihood, prior, start, 2, None, np.random.default_rng(0)
    )
    surrogate = sampler._surrogate
    surrogate.envelope = replace(surrogate.envelope, root=1.5 * surrogate.envelope.root)
    sampler.warm_up(0, 0, 1.0, silent)
    sampler.sample(3000, silent)
    check_dirichlet(sampler.chains, 2)


def test_the_random_walk_alone_is_exact():
    """Every pick is refused, so only the swaps and the single and joint steps move the chain."""
    prior = JointPrior(RangePrior(2.0, np.ones(2)), (NUGGET,))
    rng, start = np.random.default_rng(0), dirichlet_likelihood(np.log([0.5, 0.5, 1]))
    surrogate, z = Surrogate(start, prior, rng), prior.unconstrain(start.x)
    hopeless = multiple_try._Pick(z, 0.0, Evaluation(start.x, -np.inf))
    state = multiple_try._Pick(z, 0.0, start)
    chain = multiple_try._advance(dirichlet_likelihood, surrogate, state, [hopeless] * 1500, rng)[1]
    check_dirichlet([chain], 2)


def test_a_ridge_with_a_long_tail_is_learned():
    """The curvature at the mode says nothing of the exponential tail along (1, 1, 1)."""
    along = np.ones(3) / 3
    across = 900 * (np.eye(3) - np.outer(along, np.ones(3)))

    def likelihood(x, gradient=False, floor=-np.inf, curvature=True):
        fall = np.exp(-4 * along @ x)
        value = -x @ across @ x / 2 - 7 * along @ x - fall
        slope = -across @ x + (4 * fall - 7) * along
        return Evaluation(x, value, slope, across + 16 * fall * np.outer(along, along))

    # The prior adds 3 to the slope, which makes exp(-4 mean(x)) a standard exponential.
    prior, tails = JointPrior(RangePrior(1e4, np.ones(3))), []
    for seed in range(7):  # in about one of ten, the miss is above 1
        rng = np.random.default_rng(seed)
        sampler = MultipleTryIndependence(likelihood, prior, likelihood(np.zeros(3)), 2, None, rng)
        sampler.warm_up(0, 50, 0.0, silent)
        far = np.full((1, 3), -np.log(stats.expon.ppf(0.005)) / 4)
        tails.append(sampler._surrogate.log_likelihood(far)[0] - likelihood(far[0]).value)
    assert np.median(np.abs(tails)) < 0.6


def test_a_swap_is_its_own_way_back(monkeypatch):
    monkeypatch.setattr(multiple_try, "_SWAPS", 1.0)
    prior = JointPrior(RangePrior(2.0, np.ones(2)), (NUGGET,))
    rng, start = np.random.default_rng(0), dirichlet_likelihood(np.log([0.5, 0.5, 1]))
    surrogate = Surrogate(start, prior, rng)
    for z in np.array([[1.0, 2, 3], [2, 1, 3]]).repeat(5, axis=0):
        assert multiple_try._stride(z, surrogate, rng).tolist() == [z[1], z[0], 3]


def test_after_a_walk_a_pick_is_judged_against_where_it_ended():
    """The walk goes from a hopeless place to a good one, which a poor pick must not displace."""
    prior = JointPrior(RangePrior(2.0, np.ones(2)), (NUGGET,))
    rng, good = np.random.default_rng(0), dirichlet_likelihood(np.log([0.5, 0.5, 1]))
    surrogate, z = Surrogate(good, prior, rng), prior.unconstrain(good.x)
    start, worst, poor = (
        multiple_try._Pick(z, 0.0, Evaluation(good.x, value)) for value in (-200, -300, -100)
    )
    steps = iter([good])

    def likelihood(x, floor):
        return next(steps, Evaluation(x, -np.inf))

    chain = multiple_try._advance(likelihood, surrogate, start, [worst, poor], rng)[1]
    assert [draw.value for draw in chain.draws] == [good.value] * 2
