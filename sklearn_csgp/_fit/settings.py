"""Check the estimator's arguments, and hold them as `Settings`, with None for each "auto"."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from sklearn.base import clone

from .._data.arguments import check_choice, check_integer, check_number, check_ranges, is_auto
from .._data.embedding import Embedding
from .._inference.optimiser import TOLERANCE_PER_VALUE, Optimiser
from .._inference.range_bound import RangeBound
from .._linalg.registry import EXACT_SOLVERS, SOLVERS, require_installed
from .._model.priors import NUGGET, SIMULATOR_NUGGET, ScalarPrior
from .._typing import Floats
from ..kernels import Anova, Kernel

SAMPLERS = ("mcmc", "adaptive_metropolis")
SPARE_FLOPS = 5e10  # what sampling may spend without taking noticeable time
PATIENCE = 150  # likelihoods with a constant mean, which may go to the parameters' convergence
COUNTS = ("poisson", "negative_binomial")
_TRANSFORMS = (None, "log", "log1p", "logit", "auto")
_SWITCHES = ("whiten", "warp", "heteroscedastic", "robust")


@dataclass(frozen=True)
class Effort:
    """How hard inference tries, where no argument says. The defaults are the automatic recipe's."""

    # These two serve only an exact model: see `SamplingBudget`.
    spare_flops: float = SPARE_FLOPS
    patience: int = PATIENCE
    limits_draws: bool = True  # whether a lone chain ends at that budget, even if it is unsettled
    insists_on_surrogate: bool = False  # whether to keep multiple-try where Hamiltonian is quicker
    n_rounds: int = 4  # a chain of a given length is checked so often, and helped if it sticks
    most_monitored: int = 256  # outputs at which every draw predicts; a sample stands for more
    most_kept: int | None = None  # draws in a mixture, if fewer than memory allows
    largest_loss: float | None = None  # what an output may lose by sharing a kernel, if not usual
    # The gain in log density at which a point estimate on a huge table ends. It is coarse, since no
    # chain starts there, and each last step would be a pass over all the rows.
    huge_tolerance_per_row: float = TOLERANCE_PER_VALUE


@dataclass(frozen=True)
class Settings:
    """The checked arguments. What was given for each input is repeated for its coordinates."""

    kernel: Kernel | None
    C: float | None
    density: float | None
    range_prior: str
    degree: int | None
    max_interaction: int | None
    basis: Any
    coef_prior: str | None
    whiten: bool | None
    nugget: float | None
    inference: str
    ranges: Floats | None
    solver: str | None
    verbose: int
    n_neighbors: int | None
    warp: bool | None
    heteroscedastic: bool | None
    n_draws: int | None
    n_warmup: int | None
    n_chains: int
    n_jobs: int | None
    target_transform: str | None
    robust: bool | None
    likelihood: str
    embedding: Embedding
    # The next three are no arguments of the estimator. The paper's recipe changes them.
    expects_inert: bool = True  # see `RangeBound`
    counts_copies: bool = False  # see `pool_replicates`
    effort: Effort = field(default_factory=Effort)
    # Points that span the inputs, for a process whose own runs are too few to do so.
    design: Floats | None = None

    def with_embedding(self, embedding: Embedding) -> Self:
        kernel, ranges = self.kernel, self.ranges
        if self.whiten and embedding.has_discrete:
            raise ValueError(
                "whiten=True cannot be combined with categorical features or missing inputs, whose "
                'levels it would mix with the numbers. Use whiten="auto".'
            )
        if isinstance(kernel, Anova) and kernel.weights is not None and embedding.has_discrete:
            kernel = Anova(kernel.kernel, kernel._weights(len(embedding.first))[embedding.inputs])
        ranges = None if ranges is None else ranges[embedding.inputs]
        return replace(self, embedding=embedding, kernel=kernel, ranges=ranges)

    def for_a_trial(self) -> Self:
        """Clear whatever asks for the paper's model, whose score cannot judge a map or a link."""
        cleared: dict[str, Any] = dict.fromkeys(("kernel", "C", "density", "ranges", "solver"))
        return replace(self, **cleared, inference="map", expects_inert=True, counts_copies=False)

    def for_classes(self) -> Self:
        return replace(self, likelihood="bernoulli", nugget=0.0, robust=False)

    @classmethod
    def automatic(cls, embedding: Embedding) -> Self:
        """The settings of a point estimate, with everything else left to the data."""
        values: dict[str, Any] = {one.name: None for one in fields(cls) if one.name != "effort"}
        values |= {"range_prior": "simplex", "inference": "map", "likelihood": "gaussian"}
        values |= {"verbose": 0, "n_chains": 1, "expects_inert": True, "counts_copies": False}
        values["embedding"] = embedding
        return cls(**values)

    def range_bound(self, n_runs: int) -> RangeBound:
        return RangeBound(
            n_runs, self.embedding, self.C, self.range_prior == "cube", self.expects_inert
        )

    def optimiser(self, bound: RangeBound, **options: Any) -> Optimiser:
        return Optimiser(
            bound, self.inference != "fixed", self.nugget is None, self.nugget_prior, **options
        )

    @property
    def nugget_prior(self) -> ScalarPrior:
        """The paper's prior serves if C is given, and guides a point estimate under a density."""
        is_bounded = self.C is not None or (self.density is not None and self.inference == "map")
        return NUGGET if is_bounded else SIMULATOR_NUGGET

    @property
    def has_given_basis(self) -> bool:
        return not isinstance(self.basis, str | None)

    @property
    def fixes_mean(self) -> bool:
        """Whether the score may not choose the mean's terms. A flat prior gives no evidence."""
        return self.degree is not None or self.has_given_basis or self.coef_prior == "flat"

    @property
    def demands_neighbours(self) -> bool:
        return self.solver == "vecchia" or self.n_neighbors is not None


def check_settings(arguments: dict[str, Any], n_inputs: int) -> Settings:
    """Raise for any argument that cannot be obeyed. `with_embedding` adds any categories later."""
    given = {
        k: v for k, v in arguments.items() if k not in ("random_state", "categorical_features")
    }
    check_number("C", given["C"], auto=True)
    check_number("density", given["density"], most=1, auto=True)
    check_number("nugget", given["nugget"], zero=True, auto=True)
    lowest = {"degree": 0, "max_interaction": 1, "n_draws": 1, "n_warmup": 0, "n_neighbors": 1}
    for name, least in lowest.items():
        given[name] = check_integer(name, given[name], least, auto=True)
    given["n_chains"] = check_integer("n_chains", given["n_chains"], least=1)
    check_integer("verbose", given["verbose"], least=0)
    check_choice("range_prior", given["range_prior"], ("simplex", "cube"))
    check_choice("coef_prior", given["coef_prior"], ("auto", "flat", "shrinkage"))
    for name in _SWITCHES:
        check_choice(name, given[name], ("auto", True, False))
    if given["target_transform"] is not None:
        check_choice("target_transform", given["target_transform"], _TRANSFORMS)
    check_choice("likelihood", given["likelihood"], ("gaussian", *COUNTS))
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
    settings = Settings(**resolved, embedding=Embedding.of_numbers(n_inputs))
    _check_neighbours(settings)
    return _for_counts(settings) if settings.likelihood in COUNTS else settings


def _for_counts(settings: Settings) -> Settings:
    asked = f'likelihood="{settings.likelihood}"'
    if settings.target_transform not in (None, "auto"):
        raise ValueError(
            f"{asked} already models the logarithm of the expected count. Use "
            "target_transform=None."
        )
    if settings.nugget or (settings.heteroscedastic and settings.likelihood == "poisson"):
        name = "nugget" if settings.nugget else "heteroscedastic"
        raise ValueError(
            f'{asked} has its own noise, so {name} cannot be obeyed. Use {name}="auto". For counts '
            'that vary more than Poisson\'s, "negative_binomial" learns by how much, and where.'
        )
    return replace(settings, nugget=0.0, target_transform=None)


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
