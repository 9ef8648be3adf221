"""The manual against the code and the results. `make docs` runs its snippets and examples."""

import ast
import inspect
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_classifier

import sklearn_csgp
from docs.roles import figure
from sklearn_csgp import CompactGPClassifier, CompactGPRegressor, features, plots

ROOT = Path(__file__).parents[1]
ESTIMATORS = (CompactGPRegressor, CompactGPClassifier)
MODULES = "calibration datasets design features inspection kernels metrics plots sensitivity"
MODULES += " export uncertainty"
PUBLIC = {
    name: getattr(module, name)
    for module in [sklearn_csgp, *(import_module(f"sklearn_csgp.{one}") for one in MODULES.split())]
    for name in module.__all__
}


def page(name):
    return " ".join((ROOT / name).read_text(encoding="utf-8").split())


def described(thing, section):
    """The names that a section of its docstring lists."""
    found = re.search(rf"^{section}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", inspect.getdoc(thing), re.M | re.S)
    heads = re.findall(r"^(\w[\w, ]*?)(?: :|$)", found[1], re.M) if found else []
    return {name for head in heads for name in head.split(", ")}


def callables():
    """Each public class and function, and the estimators' own methods."""
    own = {
        f"{kind.__name__}.{name}": method
        for kind in ESTIMATORS
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if method.__module__.startswith("sklearn_csgp")
    }
    return {name: one for name, one in (PUBLIC | own).items() if "._" not in name}


@pytest.mark.parametrize("name", callables())
def test_every_parameter_is_documented(name):
    thing = callables()[name]
    parameters = set(inspect.signature(thing).parameters) - {"self"}
    assert described(thing, "Parameters") == parameters


@pytest.mark.parametrize("name", plots.__all__)
def test_every_parameter_of_a_displays_methods_is_documented(name):
    shared = set(", ".join(plots.__doc__.splitlines()).split(", "))
    for label, method in inspect.getmembers(PUBLIC[name], inspect.isroutine):
        if not label.startswith("_"):
            found = inspect.signature(method).parameters.values()
            named = {one.name for one in found if not one.kind.name.startswith("VAR_")}
            assert named - {"self"} <= shared | described(method, "Parameters"), label


@pytest.mark.parametrize("kind", [one.__name__ for one in ESTIMATORS])
def test_every_method_is_in_the_reference(kind):
    methods = [name.split(".")[1] for name in callables() if name.startswith(f"{kind}.")]
    listed = re.search(rf"{kind} :members: (.*?) \.\.", page("docs/api.rst"))[1]
    assert sorted(listed.split(", ")) == sorted(methods)


@pytest.fixture(scope="module")
def table():
    X = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["a", "b"])
    return X, np.sin(4 * X["a"]) + X["b"]


@pytest.mark.parametrize(
    "estimator",
    [
        CompactGPRegressor(inference="map"),
        CompactGPClassifier(inference="map"),
        features.InputScaler(),
        features.InputWarp(np.tile([0.0, 1.0], (2, 1)), np.ones((2, 2))),
        features.ObliqueMetric(np.eye(2)),
        features.LegendreFeatures(),
        features.KernelFeatures(5),
        features.InducingFeatures(),
    ],
    ids=lambda one: type(one).__name__,
)
def test_every_fitted_attribute_is_documented(estimator, table):
    X, y = table
    fitted = clone(estimator).fit(X, y > 1 if is_classifier(estimator) else y)
    attributes = {name for name in dir(fitted) if re.fullmatch(r"[^_]\w*_", name)}
    assert described(type(fitted), "Attributes") == attributes


def test_every_diagnostic_is_in_the_guide(table):
    model = CompactGPRegressor(inference="map").fit(*table)
    text = page("docs/guide.rst").split("Reading the diagnostics")[1]
    rows = " ".join(re.findall(r"\* - (.*?) - ", text))
    assert set(re.findall(r"``(\w+)``", rows)) == {"diagnostics_", *model.diagnostics_}


def test_the_page_of_warnings_quotes_real_messages():
    trees = (ast.parse(path.read_text("utf-8")) for path in ROOT.glob("sklearn_csgp/**/*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree))
    strings = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    quotes = re.findall(r"^``(.*)``$", (ROOT / "docs/warnings.rst").read_text("utf-8"), re.M)
    assert quotes
    assert [quote for quote in quotes if quote not in strings] == []


def crps_ratio(problem):
    return f"accuracy; {problem}; CRPS ratio; .2f"


# Words of the README, and the addresses of the figures that fill their gaps.
HEADLINES = {
    "Satellite drag 7,981 {}": [crps_ratio("satdrag_hst_O2")],
    "Borehole 4,000 {}": [crps_ratio("borehole 4,000")],
    "Robot arm 10,000 {}": [crps_ratio("robot arm")],
    "kin40k 20,000 {}": [crps_ratio("kin40k")],
    "cloud gaps 105,569 **{}**": [crps_ratio("modis_temperature")],
    "redshifts 20,000 {}": [crps_ratio("galaxies")],
    "function 1,500 **{}**": [crps_ratio("Friedman")],
    "is {} on 300 exact runs, {} on ten runs for each input, and {} on 300 noisy": [
        f"suite; {setting}; its median; .2f" for setting in ("small", "tiny", "noisy")
    ],
    "{} large problems we take a median of {} of GPBoost's time, and at worst {}, with up to {}": [
        "speed_summary; ; problems",
        "speed_summary; ; median time ratio; .2f",
        "speed_summary; ; worst time ratio; .2f",
        "speed_summary; ; worst memory ratio; .1f",
    ],
    "3 inputs in {} seconds and {} GB": [
        "scale; 10,000,000; fit seconds",
        "scale; 10,000,000; GB; .1f",
    ],
    "in {} seconds, and its 90% intervals hold the truth {}": [
        "inverse; seconds for one; cosmo_pk_class; .0f",
        "inverse; 90% intervals that hold the truth; cosmo_pk_class; .0%",
    ],
    "ends with {} of BoTorch's regret; on Levy's in ten, with **{}**": [
        f"study; {problem}; ratio; .2f" for problem in ("Hartmann", "Levy")
    ],
    "95% intervals covered {} in the median and {} at worst; on 100 runs, {}.": [
        "few_runs; 40 runs, defaults; coverage; .0%",
        "few_runs; 40 runs, defaults; least coverage; .0%",
        "few_runs; 100 runs, defaults; coverage; .0%",
    ],
    "Of {} small random problems, {} had over twice": [
        "small; all; problems",
        "small; all; wrong, unwarned",
    ],
    "90% intervals are only roughly right: they held {} and {}": [
        f"inverse; 90% intervals that hold the truth; {case}; .0%"
        for case in ("cosmo_hacc_pk", "class, little noise")
    ],
    "an ESS of 50 on only {} of the {} large": [
        "speed_summary; ; with an ESS of 50",
        "speed_summary; ; problems",
    ],
    "which is {} to {} times": [
        f"everyday; fit and predict, {size}; median ratio; .0f" for size in ("small", "tiny")
    ],
}


def test_the_readmes_figures_are_those_of_the_results():
    rest = page("README.rst").split(".. results")[1]
    for words, addresses in HEADLINES.items():
        claim = words.format(*map(figure, addresses))
        assert f" {claim}" in rest
        rest = rest.replace(f" {claim}", " ")
    assert re.findall(r"\d\.\d+|\d+%", rest) == [], "these figures are tied to no result"


@pytest.mark.parametrize(
    ("name", "words", "constant"),
    [
        ("README.rst", "exact up to {:,} rows", "_fit.selection.search.MOST_FOR_EXACT"),
        ("docs/exact.rst", "Exact up to {:,} distinct", "_fit.selection.search.MOST_FOR_EXACT"),
        ("docs/exact.rst", "zeros, up to {} rows", "_fit.selection.paper._MOST_FOR_DENSE"),
        ("docs/exact.rst", "as many, up to {}.", "_linalg.vecchia.counts._MOST_IN_PREDICTION"),
        ("docs/exact.rst", "From {:,} rows, a", "_fit.selection.mean._ROWS_FOR_KERNEL_FEATURES"),
        ("docs/guide.rst", "exact up to {:,} distinct", "_fit.selection.search.MOST_FOR_EXACT"),
        ("docs/guide.rst", "and warn above {}.", "_fit.budget.HARMFUL_ERROR"),
        ("docs/large.rst", "Up to {:,}, counting", "_fit.sizes._MOST_INPUTS"),
        ("docs/method.rst", "Exact up to {:,} sites", "_fit.selection.search.MOST_FOR_EXACT"),
        ("docs/method.rst", "On up to {} runs, with", "_inference.quick.MOST_FOR_WHOLE"),
        ("docs/method.rst", "the {} nearest earlier", "_linalg.vecchia.counts._USUAL"),
        ("docs/method.rst", r"- {} \, N \log", "_fit.selection.score._PRICE"),
        ("docs/method.rst", "N / (N + {})", "_fit.variances.width._SITES_TO_TRUST"),
        ("docs/method.rst", "From {} rows, ``hetero", "_fit.variances.fitting._FEWEST_ROWS"),
        ("docs/computation.rst", "first {:,} shuffled", "_fit.selection.split.MOST_SEEN"),
        ("docs/computation.rst", "to {:,} terms of", "_fit.selection.trials._FEWEST_TERMS"),
        ("docs/tables.rst", "then have {} levels", "_data.labels.MOST_LEVELS"),
    ],
)
def test_the_thresholds_are_those_of_the_code(name, words, constant):
    module, attribute = f"sklearn_csgp.{constant}".rsplit(".", 1)
    assert words.format(getattr(import_module(module), attribute)) in page(name)
