"""Emulators of each kind of table, with their answers. It uses the public API alone.

``python tests/emulator/fixtures.py FILE.pickle`` writes them with whichever release is installed.
If that can `save`, one of them also goes to FILE.csgp.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

import sklearn_csgp
from sklearn_csgp import CompactGPRegressor, KernelFeatures
from sklearn_csgp.kernels import Anova, Matern, Wendland

ARCHIVED = "categories"
METALS = np.array(["iron", "tin", "zinc"])


def wave(X):
    return np.sin(5 * X[:, 0] ** 2 + X[:, 1]) + X[:, 1]


def slopes_of_wave(X):
    cosine = np.cos(5 * X[:, 0] ** 2 + X[:, 1])
    return np.column_stack([10 * X[:, 0] * cosine, cosine + 1])


def with_labels(X, labels):
    return np.array([X[:, 0].tolist(), labels.tolist(), X[:, 1].tolist()], dtype=object).T


def cases():
    """The name, the settings, the arguments of `fit` and of any update, and the new points."""
    rng = np.random.default_rng(0)
    X, more, new = rng.random((60, 2)), rng.random((6, 2)), rng.random((9, 2))
    new[-2:] = [[1.3, -0.2], [9, 9]]
    noise = 0.03 * rng.normal(size=60)
    y, quick, near = wave(X) + noise, {"inference": "map"}, {"solver": "vecchia", "n_neighbors": 8}
    plain, added = {"X": X, "y": y}, {"X": more, "y": wave(more)}

    yield "sampled warp", {"warp": True, "degree": 2}, plain, added, new
    ridge = np.sin(7 * X.sum(axis=1)) + X[:, 0] + noise
    yield "sampled metric", {"warp": False, "degree": 2}, {"X": X, "y": ridge}, None, new
    yield "anova", {"kernel": Anova(Matern(2.5))}, {"X": X[:30], "y": y[:30]}, None, new
    yield "fixed warp", near | {"warp": True, "n_draws": 30}, plain, added, new
    yield "basis", quick | {"basis": KernelFeatures(8), "warp": True}, plain, None, new
    paper = {"kernel": Wendland(), "C": 1.2, "degree": 2, "coef_prior": "flat", "n_draws": 20}
    yield "paper", paper | {"solver": "builtin"}, {"X": X[:40], "y": y[:40]}, None, new

    many = rng.random((150, 2))
    uneven = {"X": many, "y": wave(many) + 0.5 * many[:, 0] ** 3 * rng.normal(size=150)}
    yield "varying noise", quick | {"heteroscedastic": True}, uneven, added, new
    ridge = {"X": many, "y": np.sin(9 * many.sum(axis=1)) + 0.01 * rng.normal(size=150)}
    yield "fixed metric", near | quick, ridge, None, new
    line = np.random.default_rng(0).normal(size=(300, 2))
    line[:, 0] = np.linspace(0, 1, 300)
    noisy = {"X": line[:, :1], "y": np.sin(9 * line[:, 0]) + (0.1 + line[:, 0] ** 2) * line[:, 1]}
    yield (
        "weighted noise",
        quick,
        noisy,
        {"X": more[:, :1], "y": np.sin(9 * more[:, 0])},
        new[:, 1:],
    )
    tracks = np.column_stack([np.repeat(X[:10], 12, axis=0), rng.random(120)])
    curves = {"X": tracks, "y": np.sin(3 * tracks[:, 2]) + wave(tracks)}
    yield (
        "tracks",
        quick | {"robust": False},
        curves,
        None,
        np.column_stack([new, new[::-1, 0] % 1]),
    )
    grid = np.column_stack([X[:, 0], np.arange(60) % 3 / 2])
    yield "grid", quick, {"X": grid, "y": wave(grid) + noise}, None, new

    def tied(X):
        return np.column_stack([X, X.sum(axis=1), np.ones(len(X))])

    yield "whitened", quick | {"whiten": True}, {"X": tied(X), "y": y}, None, tied(new)
    decades = np.column_stack([10 ** (6 * X[:, 0]), X[:, 1]])
    yield "decades", quick, {"X": decades, "y": y}, None, decades[:5] * 1.1

    twice = np.vstack([X[:20]] * 3)
    replicated = {"X": twice, "y": wave(twice) + noise}
    yield "replicates", {}, replicated, {"X": X[18:22], "y": y[18:22]}, new
    known = replicated | {"noise_variance": rng.uniform(5e-4, 2e-3, 60)}
    yield "known noise", quick, known, None, new
    yield "known noise, neighbours", quick | near, known, None, new
    yield "logarithm", {"target_transform": "log"}, {"X": X, "y": np.exp(y)}, None, new[:-1]
    yield "wild", quick, {"X": X, "y": np.where(np.arange(60) == 7, -999, y)}, None, new

    labels, points = np.resize(METALS, 60), np.resize([*METALS, "gold"], 9)
    shifted = y + (labels == "tin")
    table = {"X": with_labels(X, labels), "y": shifted}
    yield "categories", {"warp": True}, table, None, with_labels(new, points)
    yield "categories, neighbours", quick | near, table, None, with_labels(new, points)
    table = {"X": np.column_stack([X, labels[:, None] == METALS]), "y": shifted}
    yield "one-hot", quick, table, None, np.column_stack([new, points[:, None] == METALS])

    several = np.column_stack([y, 2 * y + noise[::-1], X[:, 1] + 10 * noise[::-1], np.ones(60)])
    yield "groups", quick, {"X": X, "y": several}, None, new
    gapped = several[:, :3].copy()
    gapped[:5, 1] = gapped[30:, 2] = np.nan
    yield "gaps", quick, {"X": X, "y": gapped}, {"X": X[:3] / 2, "y": gapped[:3]}, new

    def exact(X):
        return {"X": X, "y": wave(X), "gradient": slopes_of_wave(X)}

    yield "slopes", quick, exact(X[:12]), exact(more[:2]), new
    yield "slopes, neighbours", quick | near, exact(X[:20]), None, new

    level = np.arange(60) >= 45
    both = np.column_stack([y + level * X[:, 0], X[:, 1] + (3 - 2 * level) * noise[::-1]])
    cheap = {"X": more, "y": np.column_stack([wave(more), more[:, 1]]), "fidelity": 0}
    yield "fidelities", quick, {"X": X, "y": both, "fidelity": level}, cheap, new
    logs = {"X": X, "y": np.exp(both[:, 0]), "fidelity": level}
    yield "fidelities, logarithm", quick | {"target_transform": "log"}, logs, None, new[:-1]
    levels = exact(X[:18]) | {"fidelity": np.arange(18) >= 12}
    yield "fidelities, slopes", quick, levels, exact(more[:2]) | {"fidelity": 0}, new

    if hasattr(CompactGPRegressor, "predict_failure"):
        yield from cases_from_format_6()
    if hasattr(CompactGPRegressor, "feature_importances_"):
        yield from cases_from_format_7()


def cases_from_format_7():
    rng, quick = np.random.default_rng(2), {"inference": "map"}
    X, more, new = rng.random((60, 24)), rng.random((4, 24)), rng.random((9, 24))
    y = wave(X) + 0.03 * rng.normal(size=60)
    yield "screened", {"warp": True}, {"X": X, "y": y}, {"X": more, "y": wave(more)}, new
    ridge = {"X": (many := rng.random((150, 24))), "y": np.sin(1.5 * many.sum(axis=1))}
    yield "low rank", quick | {"nugget": 1e-6, "warp": False}, ridge, None, new

    X, more, new = X[:20, :2], more[:, :2], new[:, :2]
    places = np.linspace(0, 1, 510)

    def field(X):
        return np.sin(3 * X[:, :1] + places) * X[:, 1:] + rng.normal(0, 0.01, (len(X), 510))

    yield "field", quick, {"X": X, "y": field(X)}, {"X": more, "y": field(more)}, new[:2]
    X = rng.random((80, 2))
    basis = sklearn_csgp.features.InducingFeatures(Anova(Matern(2.5), 0.5), 0.5, 12)
    noisy = {"X": X, "y": wave(X) + 0.03 * rng.normal(size=80)}
    yield "inducing basis", quick | {"basis": basis}, noisy, None, new


def cases_from_format_6():
    rng = np.random.default_rng(1)
    X, more, new = rng.random((60, 2)), rng.random((6, 2)), rng.random((9, 2))
    y, quick, near = wave(X), {"inference": "map"}, {"solver": "vecchia", "n_neighbors": 8}
    noisy, rows = y + 0.03 * rng.normal(size=60), np.arange(60)

    def lost(X):
        return np.where((np.arange(len(X)) % 4 == 0)[:, None] & [False, True], np.nan, X)

    def graded(X):
        ranks = pd.Categorical.from_codes((5 * X[:, 1]).astype(int), [*"edcba"], ordered=True)
        return pd.DataFrame({"x": X[:, 0], "grade": ranks})

    yield "missing inputs", quick, {"X": lost(X), "y": y}, None, lost(new)
    yield "ordered", quick, {"X": graded(X), "y": noisy}, None, graded(new)
    sized = {"X": with_labels(X, METALS[rows % 3]), "y": noisy * 30.0 ** (rows % 3)}
    yield "level scales", quick, sized, None, with_labels(new, np.resize(METALS, 9))
    seldom = np.column_stack([noisy, np.where(rows < 10, 2 * y + X[:, 0], np.nan)])
    yield "donor", quick, {"X": X, "y": seldom}, None, new

    counts = {"X": X, "y": rng.poisson(np.exp(y + 1) * rng.gamma(3, 1 / 3, 60))}
    added = {"X": more, "y": np.arange(6)}
    yield "poisson", quick | near | {"likelihood": "poisson"}, counts, added, new
    varying = {"likelihood": "negative_binomial", "heteroscedastic": True}
    yield "negative binomial", varying, counts, added, new
    for name in ("log1p", "logit"):
        yield name, quick | {"target_transform": name}, {"X": X, "y": y.clip(0, 1)}, None, new
    failing = np.where(X.sum(axis=1) > 1.3, -999, noisy)
    yield "failed runs", quick, {"X": X, "y": failing}, {"X": more[:1], "y": [np.nan]}, new
    classes = {"X": X, "y": METALS[np.digitize(noisy, [0.4, 1.2])]}
    yield "classes", quick, classes, {"X": more[:3], "y": METALS}, new


def answers(model, X):
    """All that an emulator says, by name."""
    if is_classifier(model):
        return {"probabilities": model.predict_proba(X), "left out": model.loo_predict_proba()}
    with warnings.catch_warnings(action="ignore"):
        found = {
            "moments": np.array(model.predict(X, return_std=True)),
            "latent": np.array(model.predict(X, return_std=True, include_noise=False)),
            "covariance": model.predict(X, return_cov=True)[1],
            "interval": model.predict_interval(X),
            "gradient": model.predict_gradient(X),
            "draws": model.sample_y(X, 3, random_state=0),
            "fitted": model.fitted_values(),
            "rows left out": np.array(model.loo_predict(return_std=True)),
            "sites left out": np.array(model.loo_predict(return_std=True, leave_out="site")),
            "log likelihood": model.log_marginal_likelihood(),
            "correlation": model.output_correlation()[:9],
            "last group": np.array(model.estimators_[-1].predict(X, return_std=True)),
            "terms": model.pipeline_.transform(np.full((1, model.pipeline_.n_features_in_), 0.3)),
            "ranges": model.ranges_,
            "outliers": model.outliers_,
        }
        if hasattr(model, "predict_failure"):
            found["failure"] = model.predict_failure(X)
    return found


def fitted():
    """By name: a fitted emulator, some new points, and its answers there."""
    out = {}
    for name, settings, table, added, X in cases():
        with warnings.catch_warnings(action="ignore"):
            kind = sklearn_csgp.CompactGPClassifier if name == "classes" else CompactGPRegressor
            model = kind(random_state=0, **settings).fit(**table)
            if added is not None:
                model.update(**added)
        out[name] = model, X, answers(pickle.loads(pickle.dumps(model)), X)
    return out


if __name__ == "__main__":
    path, emulators = Path(sys.argv[1]), fitted()
    path.write_bytes(pickle.dumps(emulators))
    if hasattr(CompactGPRegressor, "save"):
        emulators[ARCHIVED][0].save(path.with_suffix(".csgp"))
