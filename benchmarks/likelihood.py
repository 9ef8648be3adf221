"""One likelihood at new ranges: each step's time, beside the plain recipe's.

This reaches into the private engine, since the steps are not separate in the public API.
"""

from argparse import Namespace

import numpy as np
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from sklearn_csgp import LegendreFeatures, cutoff_for_density
from sklearn_csgp._covariance import Covariance
from sklearn_csgp._data.observations import Observations
from sklearn_csgp._linalg.assembly import Correlations
from sklearn_csgp._linalg.cholmod import CholmodCholesky
from sklearn_csgp._linalg.dissection import Structure
from sklearn_csgp._linalg.multifrontal import MultifrontalCholesky
from sklearn_csgp._linalg.pairs import Pairs
from sklearn_csgp._linalg.registry import make_solver
from sklearn_csgp._model.likelihood import FLAT, Conditional, Model, Parameters
from sklearn_csgp._runtime.threads import own_threads
from sklearn_csgp.kernels import TruncatedPower

from .harness import Table, load_compiled_code, panels, peak_flops, timed

SIZES = (2500, 5000, 10_000, 20_000)
DENSITIES = (0.002, 0.02, 1.0)
DENSE_ROWS = 10_000
STEPS = ("pairs and ordering", "kernel values", "factorisation", "solves")
REPEATS, COMPARISONS = 3, 9  # a ratio of medians of three moves by a quarter between runs
KERNEL = TruncatedPower()


def plain_recipe(model: Model, ranges: np.ndarray) -> float:
    """SciPy's k-d tree, NumPy for the kernel, and CHOLMOD with METIS."""
    scaled, n = model.solver.X / ranges, len(model.y)
    i, j = KDTree(scaled).query_pairs(1.0, p=np.inf, output_type="ndarray").T
    values = np.ones(len(i))
    for column in scaled.T.copy():
        values *= KERNEL.correlation(np.abs(column[i] - column[j]))
    upper = coo_array((values, (i.astype(np.int32), j.astype(np.int32))), (n, n)).tocsr()
    pattern = Structure(np.arange(n), scaled, Pairs(upper.indptr, upper.indices), fronts=[])
    factor = CholmodCholesky(pattern, upper.data, np.ones(n))
    root = np.linalg.qr(factor.whiten(np.hstack([model.terms, model.y])), mode="r")
    logs = np.log(np.abs(np.diagonal(root)))
    return -np.log(factor.pivots).sum() / 2 - logs[:-1].sum() - model.dof * logs[-1]


def builtin(model: Model, ranges: np.ndarray) -> float:
    with own_threads():
        return Conditional(model, Parameters(Covariance(KERNEL, ranges))).log_likelihood


def step_times(model: Model, ranges: np.ndarray) -> list[float]:
    with own_threads():
        search, plan = timed(lambda: model.solver.structure(Covariance(KERNEL, ranges)))
        pairs = Correlations(KERNEL, ranges, plan.points, plan.points, plan.pairs)
        assemble, values = timed(pairs.values)
        factorise, factor = timed(lambda: MultifrontalCholesky(plan, values, np.ones(len(model.y))))
        return [search, assemble, factorise, timed(lambda: factor.whiten(model.terms))[0]]


def compare(model: Model, ranges: np.ndarray) -> tuple[float, float]:
    """Median times of the two, taken in turn, having checked that they agree."""
    times = []
    for _ in range(COMPARISONS):
        (own, value), (plain, check) = (
            timed(lambda method=method: method(model, ranges)) for method in (builtin, plain_recipe)
        )
        np.testing.assert_allclose(value, check, rtol=1e-8)
        times.append((own, plain))
    return tuple(np.median(times, axis=0))


def run(options: Namespace) -> None:
    load_compiled_code()
    rng, table = np.random.default_rng(0), Table(options.output / "likelihood.csv")
    peak = peak_flops()
    figure, axes = panels(1, len(STEPS), size=(2.7, 3.0), sharey=True)
    for density in DENSITIES:
        sizes, steps = [n for n in SIZES if density < 1 or n <= DENSE_ROWS], []
        for n in sizes:
            X = rng.random((n, 4))
            terms, y = LegendreFeatures().fit_transform(X), rng.normal(size=(n, 1))
            solver = make_solver("builtin", X)
            model = Model(
                solver, Observations.of_single_rows(X, y), terms, np.full(terms.shape[1], FLAT)
            )
            ranges = np.full(4, cutoff_for_density(X, density) / 4)
            steps.append(np.median([step_times(model, ranges) for _ in range(REPEATS)], axis=0))
            if density < 1:
                (own, plain), speed = (
                    compare(model, ranges),
                    model.solver.structure(Covariance(KERNEL, ranges)).flops / steps[-1][2],
                )
                table.add(
                    {
                        "rows": n,
                        "density": f"{density:.1%}",
                        "seconds": own,
                        "plain recipe": plain,
                        "ratio": own / plain,
                        "factorisation GFlop/s": speed / 1e9,
                        f"share of matrix product ({peak / 1e9:.0f})": speed / peak,
                    }
                )
        for ax, step, seconds in zip(axes, STEPS, np.transpose(steps), strict=True):
            ax.loglog(sizes, seconds, "o-", label=f"density {density:.1%}")
            ax.set(
                title=step,
                xlabel="rows",
                xticks=SIZES,
                xticklabels=[f"{n / 1e3:g}k" for n in SIZES],
            )
            ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
            ax.grid(alpha=0.3)
    axes[0].set_ylabel("seconds")
    axes[0].legend()
    figure.savefig(options.output / "likelihood.png")
