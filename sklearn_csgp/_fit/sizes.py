"""Estimate the memory that a fit needs, and refuse one that is too large before any slow step."""

from .._data.fields import MOST_IN_A_TABLE
from .._numerics.convergence import FEWEST_DRAWS
from .._runtime.memory import FLOAT_BYTES, TooLargeError, require_memory
from .settings import SAMPLERS, Settings

MONITOR_POINTS = 96  # at which every draw predicts
PAPER_WARMUP, PAPER_DRAWS = 500, 2500  # the defaults of adaptive Metropolis
_MOST_INPUTS = 1000  # each step towards the mode takes time as their cube
_MATRICES_OF_INPUTS = 12  # matrices (input, input) that are held at once
# The search for wild values, the grouping and the variance model hold so many copies of each output
# that they see, at up to so many rows. Of a field they see only a sample.
_COPIES_OF_Y, _ROWS_COPIED = 60, 4000
# Any other output of a field takes so many copies (the table, the runs, the local factors, the
# trend and the masks), and so many further numbers (its name, scales and variances).
_COPIES_OF_A_FIELD, _BESIDE_Y = 4, 100
_BYTES_PER_DRAW = 2000  # of Python objects, beside the arrays
_NEW_DRAWS_IN_A_WALK = 0.3  # the share of a random walk's draws that are new; repeats are free
_DRAWS_TO_SETTLE = 100  # what an automatic chain may well need


def monitored_outputs(n_outputs: int, settings: Settings) -> slice:
    """The outputs at which every draw predicts."""
    return slice(None, None, -(-n_outputs // settings.effort.most_monitored))


def require_room_for_table(n_rows: int, n_inputs: int, n_outputs: int, settings: Settings) -> None:
    """`n_inputs` counts each level of a category."""
    remedy = "Keep the inputs that matter, or their leading principal components."
    if n_inputs > _MOST_INPUTS and settings.inference != "fixed":
        raise TooLargeError(
            f"X has {n_inputs:,} inputs, counting each level of a category, and a fit can learn "
            f"ranges for {_MOST_INPUTS:,} at most. {remedy}"
        )
    what = f"A fit to {n_inputs:,} inputs"
    require_memory(FLOAT_BYTES * _MATRICES_OF_INPUTS * n_inputs**2, what, remedy)
    seen = min(n_outputs, MOST_IN_A_TABLE)
    numbers = seen * (_COPIES_OF_Y * min(n_rows, _ROWS_COPIED) + 2 * MONITOR_POINTS)
    numbers += (n_outputs - seen) * (_COPIES_OF_A_FIELD * n_rows + _BESIDE_Y)
    require_memory(
        FLOAT_BYTES * numbers,
        f"A fit to {n_outputs:,} outputs of {n_rows:,} rows",
        "Fit fewer outputs at a time.",
    )
    require_room_for_draws(settings, 1, 1)


def require_room_for_draws(settings: Settings, n_outputs: int, n_terms: int) -> None:
    """Raise if the draws of one output group would not fit in memory."""
    if settings.inference not in SAMPLERS:
        return
    is_walk = settings.inference != "mcmc"
    least = PAPER_DRAWS if is_walk else max(FEWEST_DRAWS, _DRAWS_TO_SETTLE // settings.n_chains)
    count = (settings.n_draws or least) * settings.n_chains
    count += (settings.n_warmup or 0) * (settings.n_chains if is_walk else 1)
    watched = len(range(n_outputs)[monitored_outputs(n_outputs, settings)])
    each = _BYTES_PER_DRAW + FLOAT_BYTES * (4 * MONITOR_POINTS * watched + n_terms * n_outputs)
    require_memory(
        count * each * (_NEW_DRAWS_IN_A_WALK if is_walk else 1),
        f"Keeping {count:,} draws of {n_outputs:,} output(s)",
        'Lower n_draws, n_warmup or n_chains, fit fewer outputs, or use inference="map".',
    )
