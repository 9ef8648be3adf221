"""Let an output that was seldom measured borrow from a "donor", which was measured more often.

The borrower is then a multiple of its donor plus a process of its own, as a costly fidelity is of a
cheap one.
"""

from dataclasses import replace

import numpy as np

from .._data.fields import is_field
from .._data.observations import Observations
from .._data.replicates import FEWEST_ROWS
from .._emulator.evaluator import Evaluator
from .._emulator.frozen import DONOR, Donors, Emulator, Process
from .._emulator.predictor import Predictor
from .._numerics.statistics import LEAST
from .._typing import Floats, Ints
from .groups import fit_columns, fit_groups, in_order
from .inheritance import Parents, reestimated, with_offsets
from .missing import bands
from .recipes import Recipe

_CANDIDATES = 3  # donors that are tried for an output: those most correlated with it
# The log odds that the best donor needs. By chance, about one unrelated output in 50 reaches them.
_CONVINCING = 4.0


def fit_lowest(
    emulator: Emulator, table: Observations, recipe: Recipe, rng: np.random.Generator
) -> Evaluator:
    """Fit the lowest fidelity: first the outputs with the most rows, then those that may borrow."""
    # Co-kriging takes the outputs one by one, and draws from their whole correlation matrix.
    may_borrow = recipe.borrows and not is_field(table.y.shape[1])
    sets = bands(~np.isnan(table.y), table.is_value, FEWEST_ROWS) if may_borrow else []
    if len(sets) < 2:
        return Evaluator(replace(emulator, processes=tuple(fit_groups(table, recipe, rng))))
    first, *others = sets
    rest = np.sort(np.concatenate(others))
    found = [Predictor(one) for one in fit_columns(table, first, recipe, rng)]
    lenders = Evaluator(emulator, found)
    donors, offsets = _choose(lenders, table, first, rest)
    means = table.observed(lambda X: lenders.plug_in_mean(X, lenders.terms[0]))
    borrowed = donors.coefficients * means[:, donors.outputs]
    more = fit_columns(replace(table, y=table.y - borrowed - offsets), rest, recipe, rng)
    if not donors.coefficients.any():
        return Evaluator(emulator, in_order(found + [Predictor(one) for one in more]))
    found += copies_of_donors(donors, found, [])
    found += [Predictor(with_offsets(one, table, offsets, lenders)) for one in more]
    emulator = replace(emulator, donors=donors)
    return Evaluator(emulator, reestimated(emulator, in_order(found)))


def copies_of_donors(
    donors: Donors | None, originals: list[Predictor], old: list[Process]
) -> list[Predictor]:
    """Copy each donor's process for its borrowers, at the fidelity `DONOR` below the lowest.

    An `old` copy stays if its donor is not among the `originals`.
    """
    if donors is None:
        return []
    out, is_copied = [], np.zeros(len(donors.outputs), bool)
    for predictor in originals:
        process = predictor.process
        if len(borrowers := np.flatnonzero(np.isin(donors.outputs, process.outputs))):
            places = np.searchsorted(process.outputs, donors.outputs[borrowers])
            out.append(replace(process.of_outputs(places), outputs=borrowers, level=DONOR))
            is_copied[borrowers] = True
    for process in old:
        if len(places := np.flatnonzero(~is_copied[process.outputs])):
            out.append(process.of_outputs(places))
    return [Predictor(one) for one in out]


def _choose(
    lenders: Evaluator, table: Observations, first: Ints, rest: Ints
) -> tuple[Donors, Floats]:
    """Choose donors among the `first` outputs for the `rest`. Also return the offsets, like y."""
    t, values = table.y.shape[1], table.without_slopes
    means = lenders.linked_mean(values.X, 0)[:, first]
    borrowers, candidates = list[int](), list[int]()
    for j in rest:
        is_there = ~np.isnan(values.y[:, j])
        y, m = (one[is_there] - one[is_there].mean(axis=0) for one in (values.y[:, j], means))
        likeness = np.abs(y @ m) / (np.linalg.norm(m, axis=0) + LEAST)
        best = [k for k in np.argsort(-likeness)[:_CANDIDATES] if likeness[k] > 0]
        borrowers, candidates = borrowers + [j] * len(best), [*candidates, *first[best]]

    donors, offsets = Donors(np.full(t, -1), np.zeros(t), np.zeros(t)), np.zeros(table.y.shape)
    odds, pairs = np.full(t, _CONVINCING), table.of_outputs(np.array(borrowers, int))
    for k, found in Parents.of(lenders).relate(pairs, np.array(candidates)) if borrowers else []:
        if found.log_odds > odds[j := borrowers[k]]:
            odds[j], offsets[:, j] = found.log_odds, found.inherited
            donors.outputs[j] = candidates[k]
            donors.coefficients[j], donors.sds[j] = found.coefficient, found.sd
    return donors, offsets
