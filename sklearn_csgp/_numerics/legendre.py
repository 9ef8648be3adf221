"""Products of Legendre polynomials, which are orthonormal on [0, 1] in each input."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import comb
from typing import Self

import numpy as np

from .._runtime.compilation import compiled
from .._runtime.memory import FLOAT_BYTES, require_memory
from .._typing import Floats, Ints

_LARGEST_TERM = 1e60  # keeps the terms and their squares finite


def count_terms(n_inputs: int, degree: int, max_interaction: int) -> int:
    sizes = range(min(max_interaction, n_inputs, degree) + 1)
    return sum(comb(n_inputs, size) * comb(degree, size) for size in sizes)


@dataclass(frozen=True, eq=False)
class Legendre:
    """A basis. `powers` (term, input) has the degrees, with the terms in order of total degree."""

    powers: Ints
    degree: int
    max_interaction: int

    @classmethod
    def complete(cls, n_inputs: int, degree: int, max_interaction: int) -> Self:
        _require_memory(n_inputs, count_terms(n_inputs, degree, max_interaction))
        rows = [np.zeros(n_inputs, int)]
        for total in range(1, degree + 1):
            for size in range(1, min(max_interaction, total, n_inputs) + 1):
                for inputs in combinations(range(n_inputs), size):
                    for cuts in combinations(range(1, total), size - 1):
                        rows.append(np.zeros(n_inputs, int))
                        rows[-1][list(inputs)] = np.diff([0, *cuts, total])
        return cls(np.array(rows), degree, max_interaction)

    def within(self, highest_powers: Ints) -> Self:
        """The basis without the terms in which some input's degree exceeds its `highest_powers`."""
        return replace(self, powers=self.powers[(self.powers <= highest_powers).all(axis=1)])

    def __call__(self, X: Floats) -> Floats:
        """Evaluate the basis, as (point, term)."""
        _require_memory(len(X), len(self.powers))
        out = np.ones((len(X), len(self.powers)))
        if len(self.powers) > 1:
            _multiply_terms(np.array(X, float, order="C"), *self._plan, out)
        return out

    @cached_property
    def _plan(self) -> tuple[Ints, int, float]:
        """The arguments of `_multiply_terms`.

        They are each term's factors, as places in a table (input, degree); the highest degree; and
        the limit on a centred input that keeps the terms finite.
        """
        is_used, degree = self.powers > 0, int(self.powers.max())
        inputs = np.argsort(~is_used, axis=1, kind="stable")[:, : is_used.sum(axis=1).max()]
        factors = inputs * (degree + 1) + np.take_along_axis(self.powers, inputs, axis=1)
        return np.ascontiguousarray(factors.T), degree, _LARGEST_TERM ** (1 / degree)


@compiled
def _multiply_terms(X: Floats, factors: Ints, degree: int, limit: float, out: Floats) -> None:
    """Tabulate each point's polynomials by Bonnet's recursion, and multiply out the terms."""
    table = np.empty(X.shape[1] * (degree + 1))
    for i in range(len(X)):
        for k in range(X.shape[1]):
            x, before, value = max(-limit, min(2 * X[i, k] - 1, limit)), 0.0, 1.0
            for p in range(degree + 1):
                table[k * (degree + 1) + p] = value * np.sqrt(2 * p + 1)
                before, value = value, ((2 * p + 1) * x * value - p * before) / (p + 1)
        for f in range(len(factors)):
            for j in range(out.shape[1]):
                out[i, j] *= table[np.uint64(factors[f, j])]


def _require_memory(n_rows: int, n_terms: int) -> None:
    what = f"A basis of {n_terms:,} Legendre terms"
    require_memory(FLOAT_BYTES * n_rows * n_terms, what, "Lower degree or max_interaction.")
