"""Every kind of table, and every pair of kinds, against one dense joint Gaussian.

The reference stacks all the observations, writes down their covariance with the analytic
derivatives of the Matérn 5/2 kernel, and conditions once. Only the parameters come from the fit.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.utils import Bunch

from sklearn_csgp import CompactGPRegressor
from sklearn_csgp._emulator.evaluator import Evaluator
from sklearn_csgp.kernels import Matern

KINDS = ("slopes", "fidelity", "related", "category", "ordered", "missing", "known noise")
SETTINGS = {"kernel": Matern(), "degree": 0, "inference": "map", "nugget": 1e-4, "random_state": 0}
SETTINGS |= dict.fromkeys(("warp", "whiten", "heteroscedastic", "robust"), False)
N, VALUE = 30, -1


def function(X, code, level, output):
    base = np.sin(5 * X[:, 0]) * np.cos(3 * X[:, 1]) + 0.3 * np.sin(4 * X[:, 1] + code)
    base = np.where(output, 2 * base + 0.2 * np.sin(6 * X[:, 1]), base)
    return np.where(level, 1.3 * base + 0.3 * np.cos(5 * X[:, 0] + X[:, 1]), base)


def table(kinds, n, seed):
    """Rows as the user has them, and in the coordinates that the manual describes."""
    rng = np.random.default_rng(seed)
    U, code = rng.random((n, 2)), np.arange(n) % 3 * bool({"category", "ordered"} & kinds)
    X, coordinates = pd.DataFrame(U, columns=["a", "b"]), [U[:, 0], U[:, 1]]
    if "missing" in kinds:
        X.loc[np.arange(n) % 5 % 2 == 1, "b"] = np.nan  # enough rows to learn their noise
        coordinates += [X.b.isna()]
    if "category" in kinds:
        X["m"] = np.array(list("xyz"))[code]
        coordinates += [code == k for k in range(4)]
    if "ordered" in kinds:
        X["grade"] = pd.Categorical((code + np.arange(n) // 3) % 3, ordered=True)
        coordinates += [X.grade.cat.codes]
    return Bunch(X=X, U=U, code=code, Z=np.column_stack(coordinates).astype(float))


def fitted(kinds, solver):
    rows = table(kinds, N + 12 * ("fidelity" in kinds), 0)
    level, given = (np.arange(len(rows.U)) >= N).astype(int), {}

    def outputs(U):
        return np.column_stack([function(U, rows.code, level, k) for k in (0, 1)])

    y = outputs(rows.U)
    y[14:N, 1] = np.nan
    columns = [0, 1] if "related" in kinds else [0]
    slopes = np.full((*rows.X.shape, 2), np.nan)
    if "slopes" in kinds:
        for k, h in enumerate(1e-6 * np.eye(2)):
            slopes[k::2, k] = ((outputs(rows.U + h) - outputs(rows.U - h)) / 2e-6)[k::2]
        slopes[rows.X.isna().to_numpy()[..., None] | np.isnan(y)[:, None]] = np.nan
        given["gradient"] = slopes[..., columns]
    known = 1e-3 * (1 + rows.U[:, 0]) * ("known noise" in kinds)
    given |= {"noise_variance": known} if known.any() else {}
    given |= {"fidelity": level} if level.any() else {}
    more = {"solver": "vecchia", "n_neighbors": 200} if solver == "vecchia" else {}
    model = CompactGPRegressor(**SETTINGS, **more).fit(rows.X, y[:, columns], **given)
    return model, Bunch(**rows, y=y, level=level, slopes=slopes, known=known)


def stationary(model, keeps_sds):
    """The same parameters, without whatever held-out errors added to the variance."""
    emulator = model._fitted.emulator
    plain = [
        replace(p, std_factor=1.0, rise=None, gaps=p.gaps.none(len(p.outputs)))
        for p in emulator.processes
    ]
    emulator = replace(emulator, processes=tuple(plain))
    if not keeps_sds:
        donors = emulator.donors and replace(emulator.donors, sds=0 * emulator.donors.sds)
        emulator = replace(emulator, coefficient_sds=0 * emulator.coefficient_sds, donors=donors)
    return model._adopt(Evaluator(emulator))


def latent_processes(model, output):
    """From the lowest, with the parameters in the units of the table."""
    emulator, out = model._fitted.emulator, []
    for predictor in model._fitted.predictors:
        if output in (process := predictor.process).outputs:
            column, one = list(process.outputs).index(output), predictor.krigings.parameters[0]
            variance = process.draws.variance[0, column] * process.y_scale[column] ** 2
            parts = {part.name: 1e-5 * np.exp(part.values) for part in one.covariance.parts}
            if process.level > 0:
                link = emulator.coefficients[0, output], emulator.coefficient_sds[0, output]
            elif emulator.donors:
                link = emulator.donors.coefficients[output], emulator.donors.sds[output]
            else:
                link = 0, 0
            out.append(
                Bunch(
                    level=process.level,
                    lengths=one.ranges / np.diagonal(process.scaling.matrix),
                    variance=variance / (1 - 2 / process.dof),
                    nugget=one.nugget,
                    missing=parts.get("missing", [0])[0],
                    of_slopes=parts.get("slope noise", [one.nugget] * 2),
                    link=link,
                )
            )
    return sorted(out, key=lambda one: one.level)


def matern(left, right, lengths):
    """The covariances of observations, each a value or the slope along its `axis`."""
    gaps = (left.Z[:, None] - right.Z) / lengths
    r = np.sqrt(5 * np.sum(gaps**2, axis=2))
    k, first, second = (
        (1 + r + r * r / 3) * np.exp(-r),
        -5 / 3 * (1 + r) * np.exp(-r),
        25 / 3 * np.exp(-r),
    )
    u, v = ((one.axis[:, None] == np.arange(len(lengths))) / lengths for one in (left, right))
    along_u, along_v = np.einsum("ijk,ik->ij", gaps, u), np.einsum("ijk,jk->ij", gaps, v)
    is_u, is_v = (left.axis == VALUE)[:, None], right.axis == VALUE
    return (
        is_u * is_v * k
        + first * (is_v * along_u - is_u * along_v - u @ v.T)
        - second * along_u * along_v
    )


def missing_variance(chain, step):
    """Each level has its own error at a row that lacks an input, and inherits those below."""
    below = chain[step].link[0] ** 2 * missing_variance(chain, step - 1) if step else 0
    return below + chain[step].missing * chain[step].variance


def observations(rows, chain, output, spans):
    """Those of each process of the chain, with `step` for its place there."""
    found = []
    for step, process in enumerate(chain):
        column = 0 if process.level < 0 else output
        for i in np.flatnonzero(
            (rows.level == max(process.level, 0)) & ~np.isnan(rows.y[:, column])
        ):
            lacking = process.missing * rows.X.iloc[i].isna().any()
            noise = process.nugget * process.variance + rows.known[i]
            noise += missing_variance(chain, step) * rows.X.iloc[i].isna().any()
            found.append((rows.Z[i], VALUE, step, rows.y[i, column], noise))
            for k in np.flatnonzero(~np.isnan(rows.slopes[i, :, column])):
                noise = (process.of_slopes[k] + lacking) * process.variance / spans[k] ** 2
                found.append((rows.Z[i], k, step, rows.slopes[i, k, column], noise))
    columns = map(np.array, zip(*found, strict=True))
    return Bunch(**dict(zip(("Z", "axis", "step", "y", "noise"), columns, strict=True)))


def posterior(chain, data, new, more=None):
    """The mean and the covariance of the `new` functionals. Each process has a flat constant.

    `more` is a further term of the mean, at the data and at those, with a standard normal factor.
    """
    both = Bunch(**{k: np.concatenate([data[k], new[k]]) for k in new})
    weights = np.eye(len(chain))
    for k in range(1, len(chain)):
        weights[k] += chain[k].link[0] * weights[k - 1]
    weights, n = weights[both.step], len(data.y)
    K = sum(
        np.outer(w, w) * p.variance * matern(both, both, p.lengths)
        for w, p in zip(weights.T, chain, strict=True)
    )
    K = K if more is None else K + np.outer(more, more)
    F = (weights * (both.axis == VALUE)[:, None])[:, : data.step.max() + 1]
    system = np.block([[K[:n, :n] + np.diag(data.noise), F[:n]], [F[:n].T, 0 * F.T @ F]])
    right = np.vstack([K[:n, n:], F[n:].T])
    solved = np.linalg.solve(system, right)
    return data.y @ solved[:n], K[n:, n:] - right.T @ solved


def subset(data, rows):
    return Bunch(**{name: column[rows] for name, column in data.items()})


def error_of_the_coefficient(chain, data, new):
    """Its sd times the lower process's own mean, for a chain of two."""
    upper = Bunch(**{k: np.concatenate([data[k], new[k]]) for k in new})
    mean = posterior(
        chain, subset(data, data.step == 0), Bunch(**upper | {"step": 0 * upper.step})
    )[0]
    return chain[1].link[1] * mean * upper.step


@pytest.mark.parametrize("solver", ["dense", "vecchia"])
@pytest.mark.parametrize("kinds", [*combinations(KINDS, 1), *combinations(KINDS, 2)], ids="+".join)
def test_the_posterior_is_that_of_the_joint_gaussian(kinds, solver):
    kinds = set(kinds)
    (model, rows), new, output = fitted(kinds, solver), table(kinds, 6, 1), int("related" in kinds)
    model = stationary(model, keeps_sds=not {"fidelity", "related"} <= kinds)
    chain = latent_processes(model, output)
    assert len(chain) == 1 + len({"fidelity", "related"} & kinds)
    fill = np.quantile(rows.X.b.dropna(), 0.5, method="lower")
    for one in (rows, new):
        one.Z[one.X.b.isna(), 1] = fill
    data = observations(rows, chain, output, np.ptp(rows.Z, axis=0))

    # With fidelities, the points alternate between the levels.
    is_cheap = (np.arange(6) % 2) * ("fidelity" in kinds)
    points = Bunch(Z=new.Z, axis=np.full(6, VALUE), step=len(chain) - 1 - is_cheap)
    more = error_of_the_coefficient(chain, data, points) if len(chain) == 2 else None
    mean, covariance = posterior(chain, data, points, more)
    own = [missing_variance(chain, step) for step in points.step]
    covariance += np.diag(own * new.X.b.isna())

    how = {"include_noise": False} | ({"fidelity": 1 - is_cheap} if is_cheap.any() else {})
    found, its_covariance = (
        one[..., output] for one in model.predict(new.X, return_cov=True, **how)
    )
    sds = np.sqrt(np.diag(covariance))
    assert_allclose((found - mean) / sds, 0, atol=2e-3)
    assert_allclose((its_covariance - covariance) / np.outer(sds, sds), 0, atol=2e-3)
    assert_allclose(model.predict(new.X, return_std=True, **how)[1][:, output], sds, rtol=2e-3)


@pytest.mark.parametrize(
    "kinds", [("slopes",), ("fidelity",), ("fidelity", "slopes")], ids="+".join
)
def test_leaving_out_a_run_of_the_highest_level_is_conditioning_on_the_rest(kinds):
    """The process variance is estimated again, so only the ratios of the stds are compared."""
    model, rows = fitted(set(kinds), "dense")
    chain = latent_processes(model := stationary(model, keeps_sds=False), 0)
    data, top = observations(rows, chain, 0, np.ptp(rows.Z, axis=0)), len(chain) - 1
    mean, std = (one[rows.level == top, 0] for one in model.loo_predict(return_std=True))
    expected = []
    for z in rows.Z[rows.level == top]:
        rest = subset(data, (z != data.Z).any(axis=1))
        point = Bunch(Z=z[None], axis=np.array([VALUE]), step=np.array([top]))
        expected.append([one.item() for one in posterior(chain, rest, point)])
    means, variances = np.transpose(expected)
    assert_allclose((mean - means) / std, 0, atol=0.1)
    assert_allclose(std / np.sqrt(variances + chain[-1].nugget * chain[-1].variance), 1, rtol=0.25)
