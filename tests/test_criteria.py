"""The criteria of a search, against quadrature and counting."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_csgp._design.criteria import ExpectedFeasibility, ExpectedImprovement, Variance
from sklearn_csgp._design.pareto import hypervolume, is_undominated, reference_point
from sklearn_csgp._design.search import search

NO_LIMITS = np.empty((0, 2))
TABLES = arrays(int, st.tuples(st.integers(1, 8), st.integers(1, 4)), elements=st.integers(0, 5))


def improvement(values, caps, signs=(1, 1), limits=NO_LIMITS, noises=(0, 0)):
    predicted = np.empty((len(signs) + len(limits), 0))
    return ExpectedImprovement(
        limits, *map(np.array, (signs, values, caps)), predicted, np.array(noises)
    )


@given(TABLES)
def test_the_hypervolume_counts_the_dominated_cells(values):
    cells = np.indices([5] * values.shape[1]).reshape(values.shape[1], -1).T
    count = (cells[:, None] >= values).all(axis=2).any(axis=1).sum()
    assert hypervolume(values.astype(float), np.full(values.shape[1], 5.0)) == count


@given(TABLES)
def test_the_front_is_what_nothing_beats(values):
    is_beaten = (
        (values[:, None] >= values).all(axis=2) & (values[:, None] > values).any(axis=2)
    ).any(axis=1)
    assert sorted(map(tuple, values[is_undominated(values)])) == sorted(
        {*map(tuple, values[~is_beaten])}
    )


def test_an_end_that_gains_next_to_nothing_does_not_move_the_reference():
    front = np.array([[0, 1], [0.4, 0.4], [1, 0]])
    assert_allclose(reference_point(front), [1.1, 1.1])
    assert_allclose(reference_point(np.vstack([front, [-1e-4, 9]])), [1.1, 1.1])


@pytest.mark.parametrize("signs", [(1, 1), (1, -1)])
def test_expected_hypervolume_improvement_equals_quadrature_at_half_the_stds(signs):
    front, reference = np.array([[0, 2], [1, 1.2], [2, 0], [2.5, 2.5]]), np.array([3.0, 3.0])
    mean, std = np.array([1.1, 0.9]), np.array([0.6, 0.3])
    draws = stats.qmc.MultivariateNormalQMC(mean, np.diag(std**2), seed=0).random(2048)
    gains = [hypervolume(np.vstack([front, one]), reference) for one in draws]
    criterion = improvement(front * signs, reference * signs, signs)
    found = np.exp(criterion.scores((mean * signs)[:, None], (2 * std[:, None]) ** 2))
    assert_allclose(found, np.mean(gains) - hypervolume(front, reference), rtol=2e-3)


def test_constraints_and_noise_multiply_the_improvement():
    limits, moments = np.array([[0.5, 2.0]]), (np.array([[1.0], [0.2]]), np.array([[4.0], [1.0]]))
    chance = np.diff(stats.norm.cdf(limits[0], 0.2))
    gain = stats.norm(1, 2).expect(lambda y: 0.3 - y, ub=0.3)
    found = improvement([[0.3], [0.8]], [np.inf], [1], limits, [1.0]).scores(*moments)
    assert_allclose(np.exp(found), gain * chance * (1 - 1 / np.sqrt(5)))
    before_any_is_feasible = improvement(np.empty((0, 1)), [np.inf], [1], limits, [1.0])
    assert_allclose(np.exp(before_any_is_feasible.scores(*moments)), chance)


def test_hopeless_constraints_are_still_ranked():
    means = np.array([[0, 0, 0, 0], [-900, -90, 90, 900.0]])
    scores = Variance(np.array([[0.0, 1.0]])).scores(means, np.ones((2, 4)))
    assert_allclose(scores, stats.norm.logsf([900, 90, 89, 899]))


def test_expected_feasibility_equals_quadrature():
    means = np.array([0.5, 1.0, 3.0])
    expected = [
        stats.norm(m, 0.7).expect(lambda y: 1.4 - abs(y - 1), lb=-0.4, ub=2.4, points=[1])
        for m in means
    ]
    found = ExpectedFeasibility(NO_LIMITS, 1.0).scores(means[None], np.full((1, 3), 0.49))
    assert_allclose(np.exp(found), expected, rtol=1e-6)


def test_the_search_climbs_far_beyond_its_first_points():
    top, rng = np.array([0.3, 0.7, 1.0, 0.11]), np.random.default_rng(0)
    points, scores = search(
        lambda u: -np.sum((u - top) ** 2, axis=1), top[None][:0], np.zeros(4, bool), rng
    )
    assert_allclose(points[scores.argmax()], top, atol=2e-3)
