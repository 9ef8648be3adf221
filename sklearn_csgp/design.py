"""Choose where to run the simulator next."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from ._data.arguments import check_choice, check_integer, check_number
from ._data.frames import is_frame, take_rows
from ._data.names import Names
from ._data.validation import check_fidelity
from ._design.acquisition import Acquisition
from ._design.aim import Aim
from ._design.batch import Integrated, bytes_to_pick, pick_batch
from ._design.belief import Belief
from ._design.criteria import Variance
from ._design.fidelities import joint_over_fidelities
from ._design.past_runs import feasible_values, likely_to_finish, would_repeat
from ._design.shortlist import shortlisted
from ._design.study import Study
from ._inspection.input_table import InputTable
from ._inspection.pipelines import final_step
from ._runtime.memory import require_memory
from ._runtime.remarks import remarking
from ._typing import Floats, Ints

__all__ = ["Study", "select_next_fidelities", "select_next_runs"]

_CRITERIA = ("auto", "variance", "integrated_variance", "expected_improvement")
_MOST_COVARIANCES = 2**27  # entries in the shortlist's covariances, over all outputs: 1 GB


@remarking
def select_next_runs(
    estimator: Any,
    candidates: ArrayLike,
    n_runs: int,
    *,
    criterion: str = "auto",
    output: int | str | None = None,
    minimize: Any = None,
    maximize: Any = None,
    constraints: Mapping[Any, Any] | None = None,
    contour: tuple[int | str, float] | None = None,
    shortlist: int = 2000,
) -> Ints:
    """Pick a batch of candidates at which to run the simulator.

    After each pick the covariance is updated as if that run had been observed, so the
    batch spreads out. Add the results with :meth:`~sklearn_csgp.CompactGPRegressor.update`.
    A :class:`Study` does all of that for you, and needs no candidates.

    Candidates that have been run are passed over while there are enough others, unless the output
    is a count, or replicates or ``noise_variance`` show that a repeat would differ. If some runs
    failed, so are candidates that are less than 85% as likely to finish as the safest.

    Parameters
    ----------
    estimator : CompactGPRegressor, or a pipeline or search that ends in one
        Fitted.
    candidates : array-like of shape (n_candidates, n_features)
    n_runs : int
        The size of the batch.
    criterion : {"auto", "variance", "integrated_variance", "expected_improvement"}, default="auto"
        "auto" follows the aim below, and is "variance" without one.
        "variance" goes where the function is least certain, often at the edges.
        "integrated_variance" cuts the mean variance over all the candidates the most.
        "expected_improvement" looks for the **minimum**, unless an aim says otherwise.
    output : int or str, optional
        The position or the name of the one output to consider.
        By default all count equally, whatever their units, which
        "expected_improvement" does not allow.
    minimize, maximize, constraints, contour
        The aim, as in :class:`Study`.
    shortlist : int, default=2000
        Only this many candidates (or ``n_runs``, if more) compete: half are the best at the
        start, and half the best in each part of the candidates' box. Memory grows with its
        square, so with over 33 outputs it is cut to what takes 1 GB.

    Returns
    -------
    ndarray of shape (n_runs,)
        Positions in ``candidates``, in the order picked.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import CompactGPRegressor
    >>> from sklearn_csgp.design import select_next_runs
    >>> X = np.r_[0:0.3:8j, 0.7:1:8j][:, None]
    >>> model = CompactGPRegressor(random_state=0).fit(X, np.sin(9 * X[:, 0]))
    >>> select_next_runs(model, [[0.1], [0.5], [0.9]], n_runs=1)
    array([1])
    """
    n_runs = check_integer("n_runs", n_runs, least=1)
    shortlist = check_integer("shortlist", shortlist, least=1)
    check_choice("criterion", criterion, _CRITERIA)
    model, points, inputs = _read_candidates(estimator, candidates, n_runs)
    aim = _aim_of(criterion, output, Aim.of(minimize, maximize, constraints, contour), model)
    is_open = ~would_repeat(model, inputs)
    open_ = np.flatnonzero(is_open | (is_open.sum() < n_runs))
    open_ = open_[likely_to_finish(1 - model.predict_failure(take_rows(points, open_)), n_runs)]
    points, inputs = take_rows(points, open_), inputs[open_]

    def belief_in(one: int | None) -> Belief:
        outputs = _chosen_outputs(output if one is None else one, model)
        return Belief(model, outputs, follows_logarithms=one is not None)

    acquisition = Acquisition(aim, belief_in, feasible_values(model, aim), points)
    size = _shortlist_size(min(shortlist, len(inputs)), n_runs, len(model.output_groups_), 1)
    scores, reference = acquisition.scores(points), None
    if criterion == "integrated_variance":
        rows, reference = _shortlist_with_reference(inputs, scores, size, n_runs)
    elif n_runs == 1:  # no covariance can change the first pick
        return open_[[np.argmax(scores)]]
    else:
        rows = shortlisted(inputs, scores, size, n_runs)
    picks = acquisition.pick(take_rows(points, rows), n_runs, np.zeros(len(rows)), reference)
    return open_[rows[picks]]


@remarking
def select_next_fidelities(
    estimator: Any,
    candidates: ArrayLike,
    n_runs: int,
    costs: Mapping[float, float],
    *,
    output: int | str | None = None,
    shortlist: int = 1000,
) -> Bunch:
    """Pick a batch of candidates, and the fidelity at which to run each.

    Each pick cuts the mean variance of the highest fidelity, over the candidates, the most for its
    cost. A candidate may be picked at several fidelities.

    Parameters
    ----------
    estimator : CompactGPRegressor, or a pipeline or search that ends in one
        Fitted with ``fidelity``.
    candidates, n_runs, output, shortlist
        As in :func:`select_next_runs`. Memory also grows with the number of fidelities, squared.
    costs : dict
        The cost of one run, in any unit, for each fidelity that may be run.

    Returns
    -------
    Bunch
        ``rows`` holds positions in ``candidates``, in the order picked, and ``fidelity`` their
        fidelities.
    """
    n_runs = check_integer("n_runs", n_runs, least=1)
    shortlist = check_integer("shortlist", shortlist, least=1)
    model, points, inputs = _read_candidates(estimator, candidates, n_runs)
    safe = likely_to_finish(1 - model.predict_failure(points), n_runs)
    points, inputs = take_rows(points, safe), inputs[safe]
    fidelities, n_outputs = model.fidelities_.levels, len(model.output_groups_)
    prices, outputs = _read_costs(costs, model), _chosen_outputs(output, model)
    size = _shortlist_size(min(shortlist, len(inputs)), n_runs, n_outputs, len(fidelities))

    variance = Belief(model, outputs, follows_logarithms=False).moments(points)[1]
    rows, reference = _shortlist_with_reference(inputs, variance, size, n_runs)
    covariance, noise = joint_over_fidelities(model, take_rows(points, rows), outputs)
    left = Integrated(covariance, noise, len(rows) * (len(fidelities) - 1) + reference)
    criterion, weights = Variance(np.empty((0, 2))), -np.log(prices).repeat(len(rows))
    picks = pick_batch(criterion, np.zeros((1, len(noise))), [left], n_runs, weights)
    places, picks = np.divmod(picks, len(rows))
    return Bunch(rows=safe[rows[picks]], fidelity=fidelities[places])


def _shortlist_size(wanted: int, n_runs: int, n_outputs: int, n_fidelities: int) -> int:
    size = max(n_runs, min(wanted, int(np.sqrt(_MOST_COVARIANCES / n_outputs) / n_fidelities)))
    require_memory(
        bytes_to_pick(size * n_fidelities, n_outputs),
        f"Choosing among {size:,} candidates",
        "Lower shortlist, or lower n_runs and choose the rest after an update.",
    )
    return size


def _read_costs(costs: Any, model: Any) -> Floats:
    """The cost of a run at each fidelity, which is infinite for one that may not be run."""
    if not (isinstance(costs, Mapping) and costs):
        raise ValueError(f"costs must map levels of fidelity to the cost of a run; got {costs!r}.")
    for fidelity, cost in costs.items():
        check_number(f"costs[{fidelity!r}]", cost)
    if model.training_.fidelity is None:
        raise ValueError("The emulator was fitted without fidelity. Use select_next_runs.")
    fidelities, given = model.fidelities_.levels, check_fidelity(list(costs), len(costs))
    if len(unknown := np.setdiff1d(given, fidelities)):
        raise ValueError(
            f"costs names {unknown[0]:g}, which is none of the levels that were fitted: "
            f"{fidelities.tolist()}."
        )
    prices = np.full(len(fidelities), np.inf)
    prices[np.searchsorted(fidelities, given)] = list(costs.values())
    return prices


def _read_candidates(estimator: Any, candidates: Any, n_runs: int) -> tuple[Any, Any, Floats]:
    """The regressor, the candidates as it takes them, and the same as numbers."""
    model, points = final_step(estimator, candidates)
    table = InputTable.of(model, points)
    if n_runs > len(numbers := table.numbers(points)):
        raise ValueError(f"n_runs={n_runs} is more than the {len(numbers)} candidates. Give more.")
    is_table = is_frame(points) or table.labels
    return model, take_rows(points, np.arange(len(numbers))) if is_table else numbers, numbers


def _aim_of(criterion: str, output: int | str | None, aim: Aim, model: Any) -> Aim:
    """Reconcile the aim with `criterion` and `output`, and give its outputs by position."""
    names, seeks_optimum = model.output_names_, criterion == "expected_improvement"
    if seeks_optimum and not aim.targets:
        one = 0 if output is None and len(names) == 1 else output
        objective = Names.of_outputs(names).place(one, "output"), 1
        return replace(aim, objectives=(objective,)).among(names)
    if aim.targets and not (criterion == "auto" or (seeks_optimum and aim.objectives)):
        raise ValueError(f"criterion={criterion!r} does not serve this aim. Leave it out.")
    if aim.targets and output is not None:
        raise ValueError("The aim already says which outputs count. Leave output out.")
    return aim.among(names)


def _chosen_outputs(output: int | str | None, model: Any) -> Ints:
    names = model.output_names_
    if output is None:
        return np.arange(len(names))
    return np.array([Names.of_outputs(names).place(output, "output")])


def _shortlist_with_reference(
    inputs: Floats, scores: Floats, size: int, n_runs: int
) -> tuple[Ints, Ints]:
    """The shortlisted candidates, and the positions among those to integrate the variance over.

    The latter are all the candidates if they fit, and otherwise a fixed sample of half the size.
    """
    if len(inputs) <= size:
        sample = np.arange(len(inputs))
    else:
        sample = np.random.default_rng(0).choice(len(inputs), -(-size // 2), replace=False)
    rows = np.union1d(sample, shortlisted(inputs, scores, max(n_runs, size // 2), n_runs))
    return rows, np.searchsorted(rows, sample)
