"""Counts beside GPBoost, and classes beside scikit-learn's Gaussian-process classifier."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import gmean
from sklearn.gaussian_process import GaussianProcessClassifier, kernels
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.utils import Bunch

from sklearn_csgp import CompactGPClassifier, CompactGPRegressor
from sklearn_csgp.metrics import crps, interval_coverage

from .discrete_problems import CLASSES, COUNTS, friedman, two_classes
from .harness import Table, isolated, load_compiled_code, quiet_fit, timed
from .peers import Prediction

MANY_ROWS = 100_000


def our_counts(data: Bunch) -> Prediction:
    """The expected count, and its own std."""
    model = CompactGPRegressor(likelihood=data.likelihood, random_state=0)
    quiet_fit(model, data.X_train, data.y_train)
    return model.predict(data.X_test, return_std=True, include_noise=False)


def gpboost_counts(data: Bunch) -> Prediction:
    """A Matérn 5/2 kernel with a range for each input, and an intercept. Exact up to 1,000 rows."""
    import gpboost

    n, m = len(data.y_train), len(data.X_test)
    model = gpboost.GPModel(
        gp_coords=data.X_train,
        likelihood=data.likelihood,
        cov_function="matern_ard",
        cov_fct_shape=2.5,
        **({"gp_approx": "vecchia"} if n > 1000 else {}),
    )
    model.fit(y=data.y_train, X=np.ones((n, 1)))
    found = model.predict(
        gp_coords_pred=data.X_test, X_pred=np.ones((m, 1)), predict_var=True, predict_response=False
    )
    mean = np.exp(found["mu"] + found["var"] / 2)
    return mean, mean * np.sqrt(np.expm1(found["var"]))


def our_classifier(d: int) -> Any:
    return CompactGPClassifier(random_state=0)


def peer_classifier(d: int) -> Any:
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(d), nu=2.5)
    return make_pipeline(MinMaxScaler(), GaussianProcessClassifier(kernel))


def logistic(d: int) -> Any:
    return make_pipeline(
        StandardScaler(), LogisticRegressionCV(scoring="neg_log_loss", max_iter=2000)
    )


def score_counts(method: Callable[[Bunch], Prediction], data: Bunch) -> tuple[float, float, float]:
    """The RMSE of the expected count, the coverage of its intervals, and the seconds."""
    _warm_up()
    seconds, (mean, std) = timed(lambda: method(data))
    error = np.sqrt(np.mean((mean - data.expected) ** 2))
    return float(error), interval_coverage(data.expected, mean, std), seconds


def score_classes(make: Callable[[int], Any], data: Bunch) -> tuple[float, float]:
    """The log loss, and the seconds."""
    _warm_up()
    with warnings.catch_warnings(action="ignore"):
        model = make(data.X_train.shape[1])
        seconds, found = timed(
            lambda: model.fit(data.X_train, data.y_train).predict_proba(data.X_test)
        )
    return float(log_loss(data.y_test, found)), seconds


def _warm_up() -> None:
    load_compiled_code()
    our_counts(COUNTS["waves, 150"](0))


def run_counts(options: Namespace) -> None:
    table, ratios = Table(options.output / "counts.csv", keys=("problem",)), []
    for name in [one for one in COUNTS if one in (options.problems or COUNTS)]:
        data = COUNTS[name](options.first_seed)
        ours, peer = (isolated(score_counts, one, data)[0] for one in (our_counts, gpboost_counts))
        ratios.append([ours[0] / peer[0], ours[1], peer[1], ours[2] / peer[2]])
        table.add(_count_row(name, data.likelihood.replace("_", " "), ratios[-1]))
    if len(ratios) == len(COUNTS):
        table.add(_count_row("geometric mean", "", gmean(ratios).tolist()))


def _count_row(name: str, likelihood: str, figures: list[float]) -> dict[str, Any]:
    headings = ("RMSE over GPBoost's", "coverage", "GPBoost's coverage", "time over GPBoost's")
    return {"problem": name, "likelihood": likelihood, **dict(zip(headings, figures, strict=True))}


def run_classes(options: Namespace) -> None:
    table, found = Table(options.output / "classes.csv", keys=("problem",)), []
    headings = ("log loss", "scikit-learn's GP", "logistic regression", "time over that GP's")

    def add(name: str, data: Bunch) -> list[float]:
        methods = (our_classifier, peer_classifier, logistic)
        ours, peer, linear = (score_classes(one, data) for one in methods)
        figures = [ours[0], peer[0], linear[0], ours[1] / peer[1]]
        table.add({"problem": name, **dict(zip(headings, figures, strict=True))})
        return figures

    for name in [one for one in CLASSES if one in (options.problems or CLASSES)]:
        found.append(add(name, CLASSES[name](options.first_seed)))
    if len(found) == len(CLASSES):
        means = dict(zip(headings, gmean(found).tolist(), strict=True))
        table.add({"problem": "geometric mean", **means})
    if (data := _real(options, "climate_crashes")) is not None:
        add("climate_crashes", data)


def run_others(options: Namespace) -> None:
    table = Table(options.output / "discrete.csv", keys=("problem", "measure"))
    if (data := _real(options, "birth_death")) is not None:
        for likelihood in ("gaussian", "negative_binomial"):
            model = CompactGPRegressor(likelihood=likelihood, random_state=0)
            found = quiet_fit(model, data.X_train, data.y_train).predict(data.X_test, True)
            value = crps(data.y_test, *found)
            table.add({"problem": "birth_death", "measure": f"CRPS, {likelihood}", "value": value})
    if "many rows" in (options.problems or ["many rows"]):
        data = two_classes(friedman, MANY_ROWS, 6, 3, 0, options.first_seed)
        memory = isolated(score_classes, our_classifier, data)[1]
        table.add({"problem": f"{MANY_ROWS:,} classes", "measure": "GB", "value": memory})


def _real(options: Namespace, name: str) -> Bunch | None:
    path = options.data_dir and options.data_dir / f"{name}.npz"
    is_wanted = path and path.exists() and name in (options.problems or [name])
    return Bunch(**np.load(path)) if is_wanted else None


def run(options: Namespace) -> None:
    for part in (run_counts, run_classes, run_others):
        part(options)
