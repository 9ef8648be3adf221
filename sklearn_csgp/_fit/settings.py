"""The estimator's arguments, checked, with None for each "auto"."""

from dataclasses import dataclass, replace
from typing import Any, Self

from sklearn.base import clone

from .._linalg.registry import EXACT_SOLVERS, SOLVERS, require_installed
from .._selection.request import Request
from .._utils.encoding import Encoding
from .._utils.validation import check_choice, check_integer, check_number, check_ranges, is_auto
from ..kernels import Anova, Kernel

SAMPLERS = ("mcmc", "adaptive_metropolis")
_SWITCHES = ("whiten", "warp", "heteroscedastic", "robust")


@dataclass(frozen=True)
class Settings(Request):
    """The request for a model, and how to sample it."""

    n_draws: int | None
    n_warmup: int | None
    n_chains: int
    n_jobs: int | None
    target_transform: str | None
    robust: bool | None
    encoding: Encoding

    @property
    def is_robust(self) -> bool:
        return self.preset.is_adaptive if self.robust is None else self.robust

    def with_encoding(self, encoding: Encoding) -> Self:
        """Whatever was given for each input is repeated for each of its columns."""
        kernel, ranges = self.kernel, self.ranges
        if isinstance(kernel, Anova) and kernel.weights is not None and encoding.levels:
            kernel = Anova(
                kernel.kernel, kernel._weights(len(encoding.first_columns))[encoding.inputs]
            )
        ranges = None if ranges is None else ranges[encoding.inputs]
        return replace(self, encoding=encoding, ties=encoding.ties, kernel=kernel, ranges=ranges)


def check_settings(arguments: dict[str, Any], n_inputs: int) -> Settings:
    """Raise for any argument that cannot be obeyed. The inputs are taken to be numbers."""
    given = {
        k: v for k, v in arguments.items() if k not in ("random_state", "categorical_features")
    }
    check_number("C", given["C"], auto=True)
    check_number("density", given["density"], most=1, auto=True)
    check_number("nugget", given["nugget"], zero=True, auto=True)
    for name, least in {
        "degree": 0,
        "max_interaction": 1,
        "n_draws": 1,
        "n_warmup": 0,
        "n_neighbors": 1,
    }.items():
        given[name] = check_integer(name, given[name], least, auto=True)
    given["n_chains"] = check_integer("n_chains", given["n_chains"], least=1)
    check_integer("verbose", given["verbose"], least=0)
    check_choice("range_prior", given["range_prior"], ("simplex", "cube"))
    check_choice("coef_prior", given["coef_prior"], ("auto", "flat", "shrinkage"))
    for name in _SWITCHES:
        check_choice(name, given[name], ("auto", True, False))
    if given["target_transform"] is not None:
        check_choice("target_transform", given["target_transform"], (None, "log", "auto"))
    check_choice("inference", given["inference"], (*SAMPLERS, "map", "fixed"))
    check_choice("solver", given["solver"], ("auto", *SOLVERS))
    require_installed(given["solver"])

    if not is_auto(kernel := given["kernel"]):
        if not isinstance(kernel, Kernel):
            raise ValueError(
                f'kernel must be "auto" or an instance of sklearn_csgp.kernels.Kernel, such as '
                f"Wendland(); got {kernel!r}."
            )
        kernel._check()
        if isinstance(kernel, Anova):
            kernel._weights(n_inputs)
        given["kernel"] = clone(kernel)
        if not kernel.compact and not is_auto(given["density"]) and given["density"] < 1:
            raise ValueError(
                f"{kernel!r} has no zeros, so density={given['density']} cannot be met. "
                'Use a compact kernel, or density="auto".'
            )
    basis = given["basis"]
    is_transformer = hasattr(basis, "fit") and hasattr(basis, "transform")
    if not (is_transformer or (isinstance(basis, str) and basis in ("auto", "legendre"))):
        raise ValueError(f'basis must be "auto", "legendre" or a transformer; got {basis!r}.')
    if given["ranges"] is not None:
        given["ranges"] = check_ranges(given["ranges"], n_inputs)
    elif given["inference"] == "fixed":
        raise ValueError('inference="fixed" needs ranges: give one for each input.')
    resolved: dict[str, Any] = {k: None if is_auto(v) else v for k, v in given.items()}
    resolved["target_transform"] = given["target_transform"]  # here None is a value of its own
    for name in _SWITCHES:
        resolved[name] = None if resolved[name] is None else bool(resolved[name])
    settings = Settings(**resolved, ties=None, encoding=Encoding.of_numbers(n_inputs))
    _check_neighbours(settings)
    return settings


def _check_neighbours(settings: Settings) -> None:
    if settings.n_neighbors and settings.solver in EXACT_SOLVERS:
        raise ValueError(
            f'n_neighbors={settings.n_neighbors} cannot be obeyed by solver="{settings.solver}", '
            'which is exact and uses every row. Use solver="vecchia", or n_neighbors="auto".'
        )
    if settings.demands_neighbours and (settings.density or 1) < 1:
        raise ValueError(
            f"density={settings.density} limits the exact solvers' matrix, which "
            'solver="vecchia" never forms. Set its cost by n_neighbors, with density="auto".'
        )
