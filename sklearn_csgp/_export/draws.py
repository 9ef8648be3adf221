"""The tables of a process's mean and of its posterior draws.

The C code computes only raw terms: the Legendre polynomials, and a kernel's values at some centres.
The matrices that turn those into the basis's own terms are multiplied into the coefficients.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._covariance.maps import Mixing
from .._data.sites import Pooling
from .._emulator.predictor import Predictor
from .._linalg.exact import ExactFactor
from .._linalg.full import FullFactor
from .._linalg.functionals.matrix import FunctionalMatrix, Functionals
from .._linalg.vecchia.solver import VecchiaSolver
from .._model.kriging import Kriging
from .._typing import Floats
from ..features import InducingFeatures, KernelFeatures, LegendreFeatures
from ..kernels import Matern
from .geometry import kernel_of, legendre_of, maps_of, refusal, to_coordinates
from .tables import LANES, Tables, struct


class DrawTables:
    """Writes the draws that predict a new observation if `noisy`, and otherwise the function.

    `numbers` lists those draws. If the process `is_chained` in co-kriging, they include its main
    draw, with its factor. `is_local` says whether it predicts from neighbours.
    """

    def __init__(self, tables: Tables, predictor: Predictor, noisy: bool, is_chained: bool) -> None:
        self._tables, self._process = tables, predictor.process
        self._krigings, self._own = predictor.factorised.krigings, predictor.conditionals(noisy)
        self.is_local = isinstance(self._krigings.solver, VecchiaSolver)
        if self._process.neighbourhood is not None and not self.is_local:
            raise ValueError(
                "to_c cannot export a fit with so many slopes that it took the vecchia solver. "
                'Refit with solver="dense", or without the gradient.'
            )
        self._factored = {*self._own.of_variances.tolist(), *[self._process.main_draw] * is_chained}
        self.numbers = sorted({*self._own.of_means.tolist(), *self._factored})

    def basis(self) -> str:
        tables, basis, extra = self._tables, self._process.basis, self._process.basis.extra
        legendre, q, more = basis.legendre, self._n_terms, dict[str, Any]()
        if type(extra) is LegendreFeatures and not extra._undone:
            legendre = type(legendre)(np.vstack([legendre.powers, extra._fixed.powers]), 0, 0)
        elif extra is not None:
            kernel, to_centres = _kernel_and_metric(extra)
            more["to_centres"] = maps_of(tables, [to_centres])
            more["kernel"] = kernel_of(tables, kernel, extra.centres_.shape[1])
            more["centres"] = tables.points(to_centres(extra.centres_))
        tables.need(MAX_TERMS=q + LANES, MAX_NEAR_TERMS=(q + LANES) * self.is_local)
        return struct(
            n_terms=q,
            maps=maps_of(tables, basis.maps),
            legendre=legendre_of(tables, legendre),
            **more,
        )

    def of_raw_terms(self, coef: Floats) -> Floats:
        """Convert coefficients, with a row for each of the basis's terms, to the raw terms'."""
        basis = self._process.basis
        coef = coef.copy() if basis.projection is None else basis.projection @ coef
        if (mixing := getattr(basis.extra, "_mixing", None)) is not None:
            coef[-len(mixing) :] = np.triu(mixing) @ coef[-len(mixing) :]
        return coef

    def draws(self) -> str | None:
        return self._tables.structs("Draw", [self._draw(k) for k in self.numbers])

    def kriging(self, k: int) -> Kriging:
        return next(self._krigings.in_turn([k]))

    @cached_property
    def _n_terms(self) -> int:
        return len(self.of_raw_terms(self._process.draws.coef[0]))

    def _draw(self, k: int) -> str:
        tables, own, draws = self._tables, self._own, self._process.draws
        covariance = self._krigings.parameters[k].covariance
        kernel = kernel_of(tables, covariance.kernel, len(covariance.ranges))
        fields = self._of_neighbours(k) if self.is_local else self._of_runs(k)
        if k in self._factored:
            fields |= self._of_variance(k)
        return struct(
            weight=own.weights[own.of_means == k].sum(),
            reported_weight=own.reported_weights[own.of_means == k].sum(),
            is_refit=k >= len(draws) - draws.n_refits,
            maps=to_coordinates(tables, covariance),
            kernel=kernel,
            coef=tables.doubles(self.of_raw_terms(draws.coef[k])),
            **fields,
        )

    def _of_runs(self, k: int) -> dict[str, Any]:
        """The fields of draw k that an exact solver's mean needs."""
        tables, runs = self._tables, self._process.runs
        covariance = self._krigings.parameters[k].covariance
        out = {"weights": tables.doubles(self._process.draws.residual_weights[k])}
        if runs.steps is None:
            return out | {"runs": tables.points(covariance.coordinates(runs.X))}
        matrix = FunctionalMatrix(Functionals.of(runs), covariance)
        stencil = matrix._differences.tocsc()
        owners, entries = tables.ints(stencil.indices), tables.doubles(stencil.data)
        return out | {"runs": tables.points(matrix.points), "owners": owners, "stencil": entries}

    def _of_neighbours(self, k: int) -> dict[str, Any]:
        """The fields of draw k that kriging from neighbours needs, with a row for each site."""
        solver, parameters = self._krigings.solver, self._krigings.parameters[k]
        assert isinstance(solver, VecchiaSolver)
        pooling = Pooling(solver.sites, parameters.diagonal(self._process.runs))
        weights = pooling.means(self._process.draws.residual_weights[k])
        return {
            "weights": self._tables.doubles(weights),
            "site_noise": self._tables.doubles(pooling.noise),
        }

    def _of_variance(self, k: int) -> dict[str, Any]:
        """The further fields of a draw that serves the variance too."""
        tables, own, kriging = self._tables, self._own, self.kriging(k)
        root = self.of_raw_terms(inverse_root := np.triu(kriging.inverse_root))
        is_triangle = root.shape[0] == root.shape[1] and not np.tril(root, -1).any()
        root = np.pad(root, ((0, 0), (0, spare := len(root) - root.shape[1])))
        out: dict[str, Any] = {
            "variance": tables.doubles(own.weighted_variance[own.of_variances == k, 0].sum(axis=0)),
            "coef_root": tables.doubles(upper_rows(root) if is_triangle else root),
            "is_triangle": is_triangle,
        }
        covariance = self._krigings.parameters[k].covariance
        if (missing := covariance.missing) is not None:
            ones = np.ones((1, len(covariance.ranges)))
            out["missing_noise"] = tables.doubles(missing.by_input(ones))
        if not self.is_local:
            of_runs = np.pad(kriging.term_weights[:] @ inverse_root, ((0, 0), (0, spare)))
            out |= {"factor": self._factor(kriging.factor), "run_root": tables.doubles(of_runs)}
        return out

    def _factor(self, factor: Any) -> str:
        tables, n = self._tables, len(self._process.runs)
        borders: Sequence[np.ndarray]
        if isinstance(factor, FullFactor):  # as in `predict`, so that the rounding is alike
            return struct(entries=tables.doubles(upper_rows(factor.inverse_root)))
        if isinstance(factor, ExactFactor):
            own: Any = factor._cholesky
            tables.require_room(own._entries)
            order, panels = own._order, [own._panels[k] for k in range(len(own._fronts))]
            borders = [front.border for front in own._fronts]
        else:
            order, panels, borders = np.arange(n), [factor._root], [np.empty(0, int)]
        return struct(
            n_fronts=len(panels),
            order=tables.ints(order),
            starts=tables.ints(np.cumsum([0, *map(len, panels)])),
            border_starts=tables.ints(np.cumsum([0, *map(len, borders)])),
            borders=tables.ints(np.concatenate(borders)),
            entries=tables.doubles(np.concatenate([upper_rows(one) for one in panels])),
        )


def upper_rows(matrix: Floats) -> Floats:
    """The upper triangle as one vector: each row in turn, from its diagonal on."""
    return matrix[np.triu(np.ones(matrix.shape, bool))]


def _kernel_and_metric(features: Any) -> tuple[Any, Mixing]:
    """The kernel of a radial basis, and the map to the coordinates that it takes."""
    if type(features) is InducingFeatures:
        return features._kernel, Mixing(np.diag(1 / features._ranges))
    if type(features) is not KernelFeatures:
        raise refusal("basis", features)
    nu = features.smoothness_
    return Matern(nu), Mixing(features.metric_ / np.sqrt(3 if np.isinf(nu) else 2 * nu))
