"""Random awkward tables, each fitted under random options.

For a long sweep, run ``python -m tests.tables.awkward FIRST_SEED LAST_SEED``.
"""

import sys
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

import sklearn_csgp
from sklearn_csgp import CompactGPRegressor
from sklearn_csgp.kernels import Anova, Matern, TruncatedPower, Wendland

# Numbers of rows at which a fit changes its method. Tables fall on both sides of each.
THRESHOLDS = (5, 12, 20, 50, 100, 200, 500, 520, 625, 1000, 2000, 4000, 5000)
OPTIONS = {
    "kernel": [Matern(0.5), Matern(np.inf), Anova(Matern()), Wendland(), TruncatedPower(1.5)],
    "C": [0.5, 3.0],
    "density": [0.05, 0.5],
    "degree": [0, 1, 3],
    "max_interaction": [1, 3],
    "basis": ["legendre"],
    "coef_prior": ["flat", "shrinkage"],
    "whiten": [True, False],
    "nugget": [0, 1e-3],
    "ranges": [0.5],
    "n_chains": [2],
    "solver": ["dense", "builtin", "vecchia"],
    "n_neighbors": [3, 20],
    "warp": [True, False],
    "heteroscedastic": [True, False],
    "target_transform": ["auto"],
    "robust": [True, False],
}
MOST_ROWS_IF_EXACT = 700
OF_THE_PAPER = {"kernel", "C", "density", "ranges", "solver"}


def column(rng, n, earlier):
    """Of a random kind. Some kinds follow one of the `earlier` columns of numbers."""
    other, few = earlier[rng.integers(len(earlier))], rng.integers(rng.integers(2, 10), size=n)
    kinds = [
        lambda: rng.random(n),
        lambda: rng.normal(size=n) * 10.0 ** rng.integers(-9, 10),
        lambda: 1e9 + rng.random(n),
        lambda: np.full(n, rng.choice([0, 0.998, 288])),
        lambda: other.copy(),
        lambda: other * rng.normal() + other.std() * 10.0 ** -rng.integers(1, 13) * rng.random(n),
        lambda: np.abs(other) ** rng.uniform(0.5, 3) * (1 + 0.01 * rng.random(n)),
        lambda: few,
        lambda: (np.arange(n) == 1) * 1.0,
        lambda: np.arange(n),
        lambda: 10 ** rng.uniform(-8, 8, n),
        lambda: rng.standard_cauchy(n),
        lambda: few == 0,
        lambda: np.array(list("ABCDEFGHIJ"))[few],
        lambda: np.array(["same"] * n),
        lambda: pd.Categorical(few * 10),
    ]
    return kinds[rng.integers(len(kinds))]()


def output(rng, numbers):
    ranks = pd.DataFrame(numbers).T.rank(pct=True).to_numpy()
    index = ranks @ (rng.normal(size=len(numbers)) * (rng.random(len(numbers)) < 0.7))
    kinds = [np.sin(3 * index), index, np.exp(4 * index), np.round(index), numbers[0], 0 * index]
    y = kinds[rng.choice(len(kinds), p=[0.4, 0.15, 0.15, 0.15, 0.1, 0.05])]
    y = y + rng.choice([0, 0, 0.01, 1]) * y.std() * rng.normal(size=len(y))
    return y * 10.0 ** rng.choice([0, 0, -8, 8]) + rng.choice([0, 0, 1e3])


def draw(seed, most_rows=np.inf):
    rng = np.random.default_rng(seed)
    sizes = np.array([one for one in THRESHOLDS if one <= most_rows])
    n = rng.choice(sizes, p=sizes**-0.5 / np.sum(sizes**-0.5))
    n += rng.choice([-1, 0, 1, n // 5])
    columns, numbers = {}, [rng.random(n) if rng.random() < 0.6 else rng.integers(1, 10, n) * 1.0]
    for k in range(rng.integers(1, 11)):
        columns[f"c{k}"] = one = column(rng, n, numbers) if k else numbers[0]
        numbers.append(one * 1.0 if one.dtype.kind in "fib" else pd.factorize(one)[0] * 1.0)
    y = np.column_stack([output(rng, numbers) for _ in range(rng.choice([1, 1, 1, 3]))])
    rows = rng.integers(n, size=n) if rng.random() < 0.2 else np.arange(n)

    names = rng.choice(list(OPTIONS), rng.choice([0, 0, 1, 2, 4]), replace=False).tolist()
    names = [one for one in names if n <= MOST_ROWS_IF_EXACT or one not in OF_THE_PAPER]
    options = {name: OPTIONS[name][rng.integers(len(OPTIONS[name]))] for name in names}
    options["inference"] = str(rng.choice(["mcmc", "map", "map"]))
    if "ranges" in options and rng.random() < 0.5:
        options["inference"] = "fixed"
    return Bunch(
        X=pd.DataFrame(columns).iloc[rows], y=y[rows].squeeze(), options=options, seed=seed
    )


def refusal(case):
    """None if the table is fitted and gives sound numbers, or else the package's own message."""
    model = CompactGPRegressor(**case.options, random_state=case.seed)
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", RuntimeWarning)
        try:
            model.fit(case.X, case.y)
        except ValueError as error:
            if type(error) is not ValueError or not is_ours(error):
                raise
            return str(error)
        new = case.X[:30].apply(lambda one: one.take(np.roll(range(len(one)), 1)).array)
        new["c0"] = case.X["c0"][:30]
        found = [*model.predict(new, return_std=True), model.predict_interval(new)]
        try:
            found += model.loo_predict(return_std=True)
        except ValueError as error:
            if "at least 3 more rows" not in str(error):
                raise
    assert all(np.isfinite(one).all() for one in found)
    assert (found[1] >= 0).all()
    return None


def is_ours(error):
    """Whether a `raise` statement of the package made it."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    is_inside = Path(last.filename).is_relative_to(sklearn_csgp.__path__[0])
    return is_inside and last.line.startswith("raise")


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        case = draw(seed)
        try:
            outcome = f"refused: {found}" if (found := refusal(case)) else "fitted"
        except Exception:
            outcome = f"FAILED\n{traceback.format_exc()}"
        print(seed, case.X.shape, case.options, outcome, flush=True)
