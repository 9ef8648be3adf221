"""Choose the mean's regression terms by least squares, and sort them into coefficient groups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular
from sklearn.base import clone
from sklearn.utils import Bunch

from ..._data.observations import Observations
from ..._data.sites import Pooling, Sites
from ..._linalg import dense
from ..._linalg.regression import coefficient_root
from ..._model.likelihood import FLAT
from ..._model.terms import Basis
from ..._numerics.legendre import Legendre, count_terms
from ..._runtime.memory import FLOAT_BYTES, require_memory
from ..._typing import Floats, Ints
from ...features import KernelFeatures
from ..settings import Settings
from .grids import DegreeLimit

_STUDY_ROWS, MOST_ENTRIES_IN_A_STUDY = 4000, 3e7  # the second limits the rows times the terms
_HIGHEST_DEGREE, _MOST_INTERACTION = 10, 4
_MOST_TERMS, _MOST_TERMS_BESIDE_OTHERS = 500, 100  # Legendre terms, alone and with an extra basis
_ROWS_PER_TERM, _SITES_PER_TERM = 4, 2  # the fewest that a basis usually needs
_AS_GOOD = 1.03  # a smaller basis wins if its held-out error is within this ratio of the best
# On few rows, a basis that leaves this held-out error may use all but a few of the sites.
_EXACT, _SPARE_SITES, _MOST_TERMS_IF_EXACT = 1e-4, 2, 30
_STRONG_TREND = 0.5  # a plane that explains this share of the variance is a trend
_NEARLY_AS_MUCH = 0.9  # an ample mean explains this share of what the best in the study does
_ROWS_FOR_KERNEL_FEATURES = 1000


@dataclass(frozen=True)
class Mean:
    """A basis, the `degree_study` that chose it, its terms at the runs, and `Model.scale_index`."""

    basis: Basis
    study: Bunch | None
    terms: Floats
    scale_index: Ints

    @property
    def is_ample(self) -> bool:
        """Whether no higher degree in the study explains much more."""
        if self.study is None:
            return True
        nse, is_within = self.study.nse, self.study.degree <= self.basis.legendre.degree
        own, best = np.fmax.reduce(nse[is_within], initial=0), np.fmax.reduce(nse, initial=0)
        return bool(own >= _NEARLY_AS_MUCH * best)

    @property
    def has_trend(self) -> bool:
        """Whether a plane explains so much that it should go on beyond the data."""
        study = self.study
        return study is not None and bool(np.any(study.nse[study.degree == 1] > _STRONG_TREND))


def wants_kernel_features(n_rows: int, settings: Settings) -> bool:
    """Whether basis="auto" may add `KernelFeatures` to the mean."""
    is_open = settings.basis is None and settings.coef_prior != "flat"
    return is_open and n_rows >= _ROWS_FOR_KERNEL_FEATURES


def choose_mean(
    runs: Observations,
    settings: Settings,
    limit: DegreeLimit,
    rng: np.random.Generator,
    with_features: bool = False,
) -> Mean:
    """The mean that best suits the runs without any process. Their inputs must be scaled.

    `with_features` adds `KernelFeatures`, unless the user gave a basis.
    """
    X, y = runs.X, runs.y
    n, extra, degree = len(X), KernelFeatures() if with_features else None, settings.degree
    if settings.has_given_basis:
        extra, degree = clone(settings.basis), degree or 0
    if extra is not None:
        unseeded = [
            k for k, v in extra.get_params().items() if k.endswith("random_state") and v is None
        ]
        extra.set_params(**{name: int(rng.integers(2**31)) for name in unseeded})

    study, interaction = None, settings.max_interaction
    if degree is None or (interaction is None and degree > 1):
        most = min(
            _MOST_TERMS if extra is None else _MOST_TERMS_BESIDE_OTHERS,
            MOST_ENTRIES_IN_A_STUDY // n,
            limit.terms,
        )
        n_sites = len(Sites.of(X[:_STUDY_ROWS]))  # replicates determine no more terms
        n_rows = max(runs.n_rows, limit.n_rows)
        usual = min(most, n_rows // _ROWS_PER_TERM, n_sites // _SITES_PER_TERM)
        most = max(usual, min(most, n_sites - _SPARE_SITES, _MOST_TERMS_IF_EXACT))
        study = degree_study(runs[:_STUDY_ROWS], degree, interaction, int(most), limit)
        best = _best_in_study(study, usual)
        degree, interaction = int(study.degree[best]), int(study.max_interaction[best])
    assert degree is not None
    _check_size(runs, count_terms(X.shape[1], degree, interaction or 1), settings)
    if extra is not None:
        extra.fit(X, y[:, 0] if y.shape[1] == 1 else y)
    legendre = Legendre.complete(X.shape[1], degree, interaction or 1)
    if settings.degree is None:
        legendre = legendre.within(limit.powers)
    return build_mean(runs, legendre, extra, study, settings)


def _best_in_study(study: Bunch, usual_terms: float) -> int:
    """The place of the smallest basis that is about as good as any.

    One with more than `usual_terms` counts only if it fits exactly.
    """
    errors = np.sqrt(np.fmax(1 - study.nse, 1e-12))
    errors[(study.n_terms > max(usual_terms, study.n_terms.min())) & (errors > _EXACT)] = np.inf
    return int(np.argmin(np.where(errors <= _AS_GOOD * errors.min(), study.n_terms, np.inf)))


def build_mean(
    runs: Observations, legendre: Legendre, extra: Any, study: Bunch | None, settings: Settings
) -> Mean:
    """Evaluate a basis at the runs, and put its coefficients under the requested prior."""
    terms = runs.observed(basis := Basis(legendre, extra))
    _check_size(runs, terms.shape[1], settings)
    if settings.coef_prior == "flat":
        projection, log_volume = _orthogonalise(terms)
        basis = replace(basis, projection=projection, log_volume=log_volume)
        return Mean(basis, study, terms @ projection, np.full(projection.shape[1], FLAT))
    # The constant keeps its flat prior. Each degree, and the extra basis, has a prior variance.
    scale_index = np.full(terms.shape[1], legendre.degree)
    scale_index[: len(legendre.powers)] = legendre.powers.sum(axis=1) - 1
    return Mean(basis, study, terms, scale_index)


def degree_study(
    runs: Observations,
    degree: int | None,
    interaction: int | None,
    most_terms: int,
    limit: DegreeLimit,
) -> Bunch:
    """The Nash-Sutcliffe efficiency of least squares on each candidate basis.

    Each site is held out in turn, with its replicates, which least squares allows in closed form.
    `limit` binds only if the degree is not given.
    """
    X, y = runs.X, runs.y
    d, rows, sites = X.shape[1], [], Sites.of(X)
    pooling, weights = Pooling(sites, 1 / runs.counts), np.sqrt(runs.counts)[:, None]
    means, y = weights * pooling.means(y)[sites.of_rows], weights * y
    scatter = runs.scatter.sum()
    degrees = range(min(_HIGHEST_DEGREE, limit.total) + 1) if degree is None else [degree]
    for m in [interaction] if interaction else range(1, min(d, _MOST_INTERACTION) + 1):
        sizes = {p: count_terms(d, p, m) for p in degrees if interaction or p >= m or m == 1}
        sizes = {p: q for p, q in sizes.items() if q <= max(1, most_terms)}
        if not sizes:
            continue
        # Terms come in order of degree, so one orthogonalisation serves every degree.
        legendre = Legendre.complete(d, max(sizes), m)
        if degree is None:
            legendre = legendre.within(limit.powers)
            totals = legendre.powers.sum(axis=1)
            sizes = {p: int(np.sum(totals <= p)) for p in sizes if p <= totals.max()}
        terms = weights * legendre(X)
        root = coefficient_root(dense.gram(terms), np.full(terms.shape[1], 1e-9))[0]
        dense.multiply(terms, dense.inverse_triangle(root))
        for p, q in sizes.items():
            residuals = means - terms[:, :q] @ (terms[:, :q].T @ y)
            left_over = np.maximum(
                1 - dense.squared_norms(terms[:, :q], 1) / pooling.proportions, 1e-9
            )
            squares = scatter + np.sum((y - means + residuals / left_over[:, None]) ** 2)
            rows.append((p, m, q, 1 - squares / (runs.n_rows * y.shape[1])))
    if not rows:  # the given degree is too high to study; interactions would only add terms
        assert degree is not None
        rows.append((degree, 1, count_terms(d, degree, 1), np.nan))
    names = ("degree", "max_interaction", "n_terms", "nse")
    return Bunch(**dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))


def _check_size(runs: Observations, q: int, settings: Settings) -> None:
    n = len(runs)
    require_memory(
        FLOAT_BYTES * q * (3 * n + 2 * q),
        f"A mean of {q:,} terms on {n:,} rows",
        "Lower degree or max_interaction, or use a smaller basis.",
    )
    if settings.coef_prior == "flat" and runs.n_rows < q + 3:
        raise ValueError(
            f"A flat prior on {q} terms needs at least {q + 3} distinct rows, and there are "
            f"{runs.n_rows}. "
            'Lower degree or max_interaction, or use coef_prior="shrinkage".'
        )


def _orthogonalise(terms: Floats) -> tuple[Floats, float]:
    """A map to orthonormal columns that drops dependent ones, and the log volume it removes."""
    norms = np.sqrt(dense.squared_norms(terms, 0))
    norms[norms < 1e-12 * norms.max()] = np.inf
    triangle, order = qr(terms / norms, mode="raw", pivoting=True, overwrite_a=True)[1:]
    pivots = np.abs(np.diagonal(triangle))
    rank = int(np.sum(pivots > 1e-10))
    kept = order[:rank]
    projection = np.zeros((len(norms), rank))
    projection[kept] = solve_triangular(triangle[:rank, :rank], np.eye(rank)) / norms[kept, None]
    return projection, float(np.log(pivots[:rank] * norms[kept]).sum())
