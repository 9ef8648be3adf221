import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_csgp import metrics

from .oracle import paper_model, problem


def test_crps_is_its_defining_integral():
    cdf = stats.norm(0.3, 2).cdf
    below = integrate.quad(lambda v: cdf(v) ** 2, -np.inf, 1.5)[0]
    above = integrate.quad(lambda v: (1 - cdf(v)) ** 2, 1.5, np.inf)[0]
    assert metrics.crps([1.5], [0.3], [2]) == pytest.approx(below + above)
    assert metrics.crps([1.5], [0.3], [0]) == pytest.approx(1.2)


def test_density_and_coverage():
    y, mean, std = [0, 3.9, -4, 1], [0, 0, 0, 1], [1, 2, 2, 5]
    assert metrics.log_predictive_density(y, mean, std) == pytest.approx(
        stats.norm(mean, std).logpdf(y).mean()
    )
    assert [metrics.interval_coverage(y, mean, std, level) for level in (0.5, 0.95)] == [0.5, 0.75]
    with pytest.raises(ValueError, match="same shape"):
        metrics.crps(y, mean, [1])


@pytest.mark.parametrize(
    ("scorer", "score", "sign"),
    [
        (metrics.neg_crps_scorer, metrics.crps, -1),
        (metrics.log_predictive_density_scorer, metrics.log_predictive_density, 1),
        (metrics.coverage_scorer, metrics.interval_coverage, 1),
    ],
)
def test_scorers_at_the_end_of_a_pipeline(scorer, score, sign):
    X, y = problem(noise=0.1)
    model = paper_model(inference="fixed", ranges=0.5, nugget=0.05)
    found = cross_val_score(make_pipeline(StandardScaler(), model), X, y, scoring=scorer, cv=2)
    train, test = next(KFold(2).split(X))
    direct = model.fit(X[train], y[train]).predict(X[test], return_std=True)
    assert found[0] == pytest.approx(sign * score(y[test], *direct))


def test_a_search_by_density_prefers_the_right_noise():
    X, y = problem(noise=0.2)
    model, scorer = (
        paper_model(inference="fixed", ranges=0.8),
        metrics.log_predictive_density_scorer,
    )
    search = GridSearchCV(model, {"nugget": [0, 0.1, 1000]}, scoring=scorer, cv=3).fit(X, y)
    assert search.best_params_ == {"nugget": 0.1}
    assert scorer(search, X, y) == scorer(search.best_estimator_, X, y)
