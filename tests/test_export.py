import ctypes
import os
import shutil
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures, StandardScaler

from sklearn_csgp import CompactGPClassifier, CompactGPRegressor, KernelFeatures, kernels
from sklearn_csgp.export import to_c

from .oracle import NO_SEARCH, design, paper_model, problem, wave

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
# A trap compiles sooner than a report. To read what was undefined, leave out the last flag.
SANITISED = ["-fsanitize=address,undefined", "-fsanitize-undefined-trap-on-error"]
DRIVER = """
#include <stdio.h>
#include "model.h"
int main(void)
{
    static double x[MODEL_N_INPUTS], out[3][MODEL_N_OUTPUTS];
    while (fread(x, sizeof x, 1, stdin)) {
        if (model_predict(x, out[0], out[1]) || model_predict(x, out[2], NULL)) return 1;
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""

pytestmark = pytest.mark.skipif(
    not (shutil.which("cc") or os.environ.get("REQUIRE_COMPILERS")), reason="needs a C compiler"
)


def quick(**changes):
    return CompactGPRegressor(**{"inference": "map", "random_state": 0} | changes)


def linked(**changes):
    """For a link or a likelihood, which the C code applies after any model."""
    return quick(**NO_SEARCH | changes)


def noise(n, sd):
    return sd * np.random.default_rng(5).normal(size=n)


def around(X, count=40):
    """Points among the runs, and some beyond them."""
    unit = design(count, X.shape[1], seed=9)
    unit[::4] = 1.6 * unit[::4] - 0.3
    unit[1] = 6
    return np.fmin.reduce(X) + unit * (np.fmax.reduce(X) - np.fmin.reduce(X))


def plain(model, n=60, d=2, of=wave, sd=0.0, **given):
    X = design(n, d)
    y = of(X)
    return model.fit(X, y + (noise(y.shape, sd) if sd else 0), **given), around(X)


def with_categories():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(design(150, 2), columns=["a", "b"])
    X["metal"] = rng.choice(["iron", "tin", "zinc"], 150)
    X["grade"] = pd.Categorical(
        rng.choice(["low", "mid", "high"], 150), ["low", "mid", "high"], True
    )
    X["hot"] = rng.random(150) < 0.5
    y = wave(X.to_numpy()[:, :2].astype(float)) + X.grade.cat.codes + X.hot
    y *= X.metal.map({"iron": 1, "tin": 30, "zinc": 900})
    X.loc[::6, "b"] = np.nan
    points = X[:30].assign(a=X.a[:30] + 0.01, grade=X.grade[:30].astype(object))
    points.loc[1, "a"], points.loc[2, "metal"], points.loc[3, "grade"] = np.nan, "lead", None
    return quick().fit(X, y), points


def one_hot():
    X, levels = design(60, 1), np.eye(3)[np.arange(60) % 3]
    model = quick().fit(np.hstack([X, levels]), wave(X) + levels @ [0, 1, 3] + noise(60, 0.01))
    return model, np.hstack([design(4, 1, seed=3) * 0.9 + 0.03, np.eye(4, 3)])


def wild():
    X, y = problem(80, noise=0.02)
    y[7] += 30
    return quick().fit(X, y), np.vstack([around(X), X[7] + 0.004])


def on_levels():
    X = design(60, 2)
    X[:, 1] = np.round(2 * X[:, 1]) / 2
    return quick().fit(X, wave(X)), around(X)


def over_decades():
    X = 10 ** (5 * design(50, 2))
    return quick().fit(X, wave(np.log10(X) / 5)), 10 ** (5 * design(30, 2, seed=9) + 0.01)


def with_slopes():
    X = design(15, 2)
    slopes = np.column_stack([5 * np.cos(5 * X[:, 0]), 2 * X[:, 1]])
    return quick().fit(X, np.sin(5 * X[:, 0]) + X[:, 1] ** 2, gradient=slopes), around(X)


def fidelities():
    X, level = design(85, 2), np.repeat([0, 1, 2], [50, 22, 13])
    y = wave(X) * (1 + 0.3 * level) + level * X[:, 0] ** 2 + noise(85, 0.01)
    return quick().fit(X, y, fidelity=level), around(X)


def borrowing():
    X, y = problem(70, noise=0.01)
    Y = np.column_stack([y, 2 * wave(X) + X[:, 0] + noise(70, 0.01)])
    Y[14:, 1] = np.nan
    return quick().fit(X, Y), around(X)


def updated():
    (model, points), (X, y) = plain(quick(inference="mcmc"), sd=0.1), problem(25, 2, 0.1, seed=4)
    return model.update(1.1 * X, y), points


def replicated():
    X = design(100, 2).repeat(3, axis=0)
    y = wave(X) + noise(300, 0.4) * X[:, 0]
    return quick(solver="vecchia", n_neighbors=8, heteroscedastic=True).fit(X, y), around(X)


def counts(X):
    return np.random.default_rng(0).negative_binomial(3, 3 / (3 + np.exp(wave(X))))


def curves(X, t):
    return np.sin(4 * X[:, :1] + 3 * np.linspace(0, 1, t) * X[:, 1:])


def paper(kernel, **changes):
    return plain(paper_model(kernel, **{"inference": "fixed", "ranges": 0.4} | changes))


def first(model):
    return model._fitted.emulator.processes[0]


# Each fit, and what shows that it is of the kind that it stands for.
KINDS = {
    "sampled": (lambda: plain(quick(inference="mcmc")), lambda m: len(first(m).draws) > 1),
    "warped": (
        lambda: plain(quick(inference="mcmc", warp=True), of=lambda X: wave(X**3), sd=0.01),
        lambda m: "warp" in m.posterior_,
    ),
    "oblique": (
        lambda: plain(quick(), 120, 3, lambda X: np.sin(9 * X.sum(axis=1)), 0.01),
        lambda m: "metric" in m.pipeline_.named_steps,
    ),
    "additive": (
        lambda: plain(quick(kernel=kernels.Anova()), 80, 4, sd=0.01),
        lambda m: "anova" in m.posterior_,
    ),
    "two scales": (lambda: plain(quick(kernel=kernels.TwoScaleMatern()), sd=0.05), bool),
    "any order": (lambda: plain(quick(kernel=kernels.Matern(1.2)), 25, sd=0.05), bool),
    "screened": (lambda: plain(quick(), 70, 25, sd=0.01), lambda m: not m.active_inputs_.all()),
    "decades": (over_decades, lambda m: first(m).scaling.log_scales.any()),
    "levels": (on_levels, lambda m: len(first(m).gaps.sds)),
    "wild": (wild, lambda m: first(m).doubts),
    "updated": (updated, lambda m: len(m.training_.X) == 85),
    "known noise": (lambda: plain(quick(), sd=0.1, noise_variance=0.01), bool),
    "neighbours": (replicated, lambda m: m.heteroscedastic_ and m.solver_ == "vecchia"),
    "basis": (
        lambda: plain(quick(n_neighbors=6, basis=KernelFeatures(30), degree=2), 400, 9, sd=0.05),
        lambda m: m.solver_ == "vecchia",
    ),
    "sparse": (
        lambda: plain(paper_model(inference="fixed", ranges=0.1, solver="builtin"), 700),
        lambda m: m.density_ < 0.05,
    ),
    "Bohman": (lambda: paper(kernels.Bohman(), whiten=True), bool),
    "Wendland": (lambda: paper(kernels.Wendland(2), nugget=0.1), bool),
    "standard": (lambda: paper(kernels.PowerExponential(), degree=0), bool),
    "groups": (
        lambda: plain(quick(), of=lambda X: np.c_[wave(X), 1e9 * abs(X[:, 0] - 0.5), 0 * X[:, 0]]),
        lambda m: len(m.estimators_) > 1,
    ),
    "field": (
        lambda: plain(quick(), 25, of=lambda X: curves(X, 2100), sd=0.001),
        lambda m: first(m).draws.eigenvectors is not None,
    ),
    "log": (lambda: plain(linked(target_transform="log"), 30, of=lambda X: np.exp(wave(X))), bool),
    "log1p": (lambda: plain(linked(target_transform="log1p"), of=counts), bool),
    "logit": (
        lambda: plain(linked(target_transform="logit"), of=lambda X: wave(X).clip(0, 1)),
        bool,
    ),
    "Poisson": (lambda: plain(linked(likelihood="poisson"), of=counts), bool),
    "dispersed": (lambda: plain(linked(likelihood="negative_binomial"), of=counts), bool),
    "two classes": (
        lambda: plain(CompactGPClassifier(**NO_SEARCH), of=lambda X: wave(X) > 1),
        bool,
    ),
    "three classes": (
        lambda: plain(
            CompactGPClassifier(**NO_SEARCH), of=lambda X: np.digitize(wave(X), [0.5, 1.5])
        ),
        lambda m: len(m.classes_) == 3,
    ),
    "categories": (with_categories, lambda m: m.training_.scaled_by == "metal"),
    "one-hot": (one_hot, lambda m: m.training_.one_hot),
    "slopes": (with_slopes, lambda m: m.training_.n_slopes),
    "fidelities": (fidelities, lambda m: m._fitted.cokriging),
    "borrowing": (borrowing, lambda m: m.training_.donors),
    "pipeline": (
        lambda: plain(make_pipeline(MinMaxScaler((-3, 5)), StandardScaler(), quick()), sd=0.01),
        bool,
    ),
}


def as_codes(model, points):
    if not isinstance(points, pd.DataFrame):
        return np.array(points, float)
    columns = [
        own if labels is None else own.map(lambda one, known=labels: code_of(one, list(known)))
        for (_, own), labels in zip(points.items(), model.categories_, strict=True)
    ]
    return np.array(columns, float).T


def code_of(label, labels):
    return np.nan if pd.isna(label) else [*labels, label].index(label)


def run_in_c(folder, points, flags):
    """(3, point, output): the mean, the std, and the mean alone."""
    (folder / "driver.c").write_text(DRIVER)
    subprocess.run(["cc", *STRICT, *flags, "driver.c", "model.c", "-lm"], cwd=folder, check=True)
    found = subprocess.run(folder / "a.out", input=points.tobytes(), capture_output=True)
    assert (found.returncode, found.stderr.decode()) == (0, "")
    return np.frombuffer(found.stdout).reshape(len(points), 3, -1).swapaxes(0, 1)


def errors_in_stds(model, points, folder, flags=SANITISED, **options):
    to_c(model, folder / "model.c", **options)
    mean, std, alone = run_in_c(folder, as_codes(model, points), flags)
    with warnings.catch_warnings(action="ignore"):
        if hasattr(model, "predict_proba"):
            expected = model.predict_proba(points), 0
            expected = expected[0], np.sqrt(expected[0] * (1 - expected[0]))
        else:
            expected = [
                one.reshape(mean.shape) for one in model.predict(points, return_std=True, **options)
            ]
    return np.abs(np.subtract([mean, std, alone], [*expected, expected[0]])) / (
        expected[1] + 1e-300
    )


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_fit_agrees_with_predict(kind, tmp_path):
    fit, is_of_its_kind = KINDS[kind]
    with warnings.catch_warnings(action="ignore"):
        model, points = fit()
    assert is_of_its_kind(model)
    assert errors_in_stds(model, points, tmp_path).max() < 1e-3


@pytest.mark.parametrize(
    ("kind", "flags"), [("warped", ["-O2"]), ("neighbours", ["-O3", "-ffast-math"])]
)
def test_optimised_and_without_noise(kind, flags, tmp_path):
    model, points = KINDS[kind][0]()
    assert errors_in_stds(model, points, tmp_path, flags, include_noise=False).max() < 1e-3


@pytest.mark.parametrize("kind", ["sampled", "additive"])
def test_each_width_of_vector_agrees(kind, tmp_path):
    model, points = KINDS[kind][0]()
    for lanes in (1, 4):
        flags = [f"-DCSGP_MOST_LANES={lanes}"]
        assert errors_in_stds(model, points, tmp_path, flags).max() < 1e-3


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    X = pd.DataFrame({"*/ oops /* ??/": design(40, 1)[:, 0], "kind\n\\": ["é*/", "b"] * 20})
    model = quick().fit(
        X, pd.Series(np.sin(5 * X.iloc[:, 0]) + (X.iloc[:, 1] == "b"), name="p [Pa]")
    )
    to_c(model, folder / "2nd well.c")
    command = ["cc", *STRICT, "-O1", "-shared", "-fPIC", "2nd well.c", "-lm", "-o", "well.so"]
    subprocess.run(command, cwd=folder, check=True)
    function = ctypes.CDLL(str(folder / "well.so")).emulator_2nd_well_predict

    def call(*x):
        out = np.zeros((2, 1))
        return function(np.array(x, float).ctypes, out[0].ctypes, out[1].ctypes), *out[:, 0]

    return folder, call


def test_the_header_lists_the_columns_and_keeps_them_text(library):
    header = (library[0] / "2nd well.h").read_text(encoding="utf-8")
    assert header.count("*/") == 1
    for line in ("from 0 to 1", "0 = 'b'", "1 = 'é*\\/'", "2 = any other", "mean[0]  'p [Pa]'"):
        assert line in header


@pytest.mark.parametrize("x", [(np.inf, 0), (0.5, -1), (0.5, 3), (0.5, 0.5), (0.5, 1e300)])
def test_bad_input_gives_a_status_and_nan(library, x):
    assert_array_equal(library[1](*x), [1, np.nan, np.nan])


def test_threads_share_nothing(library):
    folder, call = library
    points = design(2000, 1)[:, 0]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda x: call(x, 1), points)) == [call(x, 1) for x in points]
    subprocess.run(["cc", "-c", "-fno-pic", "2nd well.c", "-o", "w.o"], cwd=folder, check=True)
    symbols = subprocess.check_output(["nm", "-P", "w.o"], cwd=folder, text=True).splitlines()
    assert {line.split()[1] for line in symbols} <= set("TtrRU")  # code, constants and imports


@pytest.mark.skipif(
    not (shutil.which("gfortran") or os.environ.get("REQUIRE_COMPILERS")), reason="needs gfortran"
)
def test_the_headers_interface_serves_fortran(tmp_path):
    to_c(model := plain(quick())[0], tmp_path / "well.c")
    lines = [line[3:] for line in (tmp_path / "well.h").read_text().splitlines()]
    interface = lines[lines.index("  interface") : lines.index("  end interface") + 1]
    program = [
        *("use iso_c_binding", *interface, "real(c_double) :: mean(1), std(1)"),
        *("if (well_predict([0.3d0, 0.6d0], mean, std) == 0) print *, mean, std", "end"),
    ]
    (tmp_path / "main.f90").write_text("\n".join(program) + "\n")
    subprocess.run(["gfortran", "main.f90", "well.c"], cwd=tmp_path, check=True)
    found = np.array(subprocess.check_output(tmp_path / "a.out").split(), float)
    mean, std = model.predict([[0.3, 0.6]], return_std=True)
    assert_allclose(found, [*mean, *std], rtol=0, atol=1e-3 * std[0])


class Spherical(kernels.Kernel):
    def correlation(self, t):
        return 1 - 1.5 * t + 0.5 * t**3


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (paper_model(Spherical(), inference="fixed", ranges=0.4), "kernel Spherical"),
        (quick(basis=PolynomialFeatures(2)), "basis PolynomialFeatures"),
        (make_pipeline(PolynomialFeatures(1), quick()), "step PolynomialFeatures"),
    ],
    ids=["kernel", "basis", "step"],
)
def test_a_users_code_is_refused_by_name_and_leaves_old_files(model, name, tmp_path):
    (tmp_path / "well.c").write_text("old")
    with pytest.raises(TypeError, match=name):
        to_c(plain(model, 30)[0], tmp_path / "well.c")
    assert {one.name: one.read_text() for one in tmp_path.iterdir()} == {"well.c": "old"}


def test_bad_names_are_refused(tmp_path):
    model = paper(None)[0]
    with pytest.raises(ValueError, match="must end in"):
        to_c(model, tmp_path / "well.h")
    with pytest.raises(ValueError, match="name must be"):
        to_c(model, tmp_path / "well.c", name="a-b")
