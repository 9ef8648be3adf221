"""Warn of a doubtful fit: ranges at their bound, a mode not found, or chains too short."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from .._inference.range_bound import RangeBound
from .._numerics.convergence import HIGHEST_R_HAT, STUCK_R_HAT
from .._runtime.remarks import remark
from .budget import HARMFUL_ERROR
from .selection.density_bound import DensityBound
from .settings import SAMPLERS, Settings

_LEAST_ESS = 20  # a given n_draws is too few if the effective sample size (ESS) is below this
_AIMED_ESS = 100  # the advised n_draws should reach this ESS
_LONG_CHAIN = 1000  # draws; from here on, settled predictions excuse a smaller ESS
_UNMIXED = 1.2  # an R-hat at which the Monte Carlo error itself cannot be believed
_NO_DRIFT = 0.005  # where the mean alone fits the runs, no parameter moves a prediction
# The ranges press against their bound if they leave less of it than both of these shares. The
# second is divided by the number of ranges.
_SLACK, _SLACK_IN_ALL = 0.02, 0.2
_HARMFUL_SHORTFALL = 1.2  # stds this many times too small cover 90% where they claim 95%


def advise(fitted: dict[str, Any], settings: Settings, bound: RangeBound) -> None:
    """Give the warnings that the report of one process, `fitted`, calls for."""
    if isinstance(bound, DensityBound) and bound.was_cut:
        remark(
            f"Too little memory was free for the usual budget, so the density was cut to "
            f"{bound.density:.3g}, and the same call with more memory would give another model. "
            "Free some memory, or set density to get the same model everywhere."
        )
    on_the_chains = settings.inference in SAMPLERS and _on_the_chains(fitted, settings)
    for message in filter(
        None, (_on_the_bound(fitted, settings), _on_the_mode(fitted), on_the_chains)
    ):
        remark(ConvergenceWarning(message))


def _on_the_bound(fitted: dict[str, Any], settings: Settings) -> str | None:
    """Only a bound that the user gave draws a warning. An automatic one is meant to be used up."""
    slack = 1 - fitted["diagnostics_"]["cutoff_usage"]
    is_pressed = slack < min(_SLACK, _SLACK_IN_ALL / len(fitted["ranges_"]))
    if not (is_pressed and (settings.C or settings.density)):
        return None
    name = "C" if settings.C else "density"
    return (
        f"The ranges are pressed against the bound set by {name}={getattr(settings, name):g}: "
        f"the data ask for longer ones. If the time is affordable, raise {name}; otherwise "
        "give the mean more to do, with a higher degree or a richer basis."
    )


def _on_the_chains(fitted: dict[str, Any], settings: Settings) -> str | None:
    diagnostics, n_draws = Bunch(**fitted["diagnostics_"]), fitted["n_draws_"]
    ess, r_hat = diagnostics.ess.min(), diagnostics.r_hat.max()
    disagree = settings.n_chains > 1 and r_hat > HIGHEST_R_HAT
    is_short = diagnostics.monte_carlo_error > HARMFUL_ERROR
    if settings.n_draws is not None:
        is_short = not ess >= _LEAST_ESS and (is_short or n_draws < _LONG_CHAIN)
    is_short |= r_hat > _UNMIXED and diagnostics.drift > HARMFUL_ERROR * diagnostics.std_factor
    is_short |= r_hat > STUCK_R_HAT and diagnostics.drift > _NO_DRIFT
    if not (is_short or disagree):
        return None
    has_maps = not {"warp", "metric"}.isdisjoint(diagnostics.part_ess)
    if settings.inference == "mcmc" and r_hat <= HIGHEST_R_HAT:
        enough = max(4 * n_draws, 100 * int(np.ceil(n_draws * _AIMED_ESS / ess / 100)))
    else:  # the ESS of a chain that has not mixed does not yet grow with its length
        enough = max(4 * n_draws, _LONG_CHAIN * (4 if has_maps else 1))
    found = f"effective sample size {ess:.0f}, r_hat {r_hat:.2f}"
    found = "too few draws to measure" if np.isnan(ess) else found
    found += ", so the chains disagree" * bool(disagree)
    message = f"The chain is too short ({found}). Raise n_draws to {enough} or more."
    quicker = ' Or leave less to sample, with warp=False, whiten=False and n_draws="auto".'
    return message + quicker * has_maps


def _on_the_mode(fitted: dict[str, Any]) -> str | None:
    if fitted["diagnostics_"]["mode_converged"]:
        return None
    return (
        "The search for the mode did not converge, so the fit may be poor. Drop inputs that "
        "have no effect, or try another random_state or, with an exact solver, starting ranges."
    )


def warn_of_overfitting(shortfall: float) -> None:
    """Warn if cross-validation shows the stds to be too small by a harmful factor, `shortfall`."""
    message = (
        f"With so many inputs for the rows, the point estimate overfits: under cross-validation "
        f'its intervals are {shortfall:.1f} times too narrow. Use inference="mcmc".'
    )
    if shortfall >= _HARMFUL_SHORTFALL:
        remark(ConvergenceWarning(message))
