"""The uncertainty of a warp beyond the runs, where nothing shows how it goes on.

The warp is continued as a straight line, which a smooth kernel would trust. How far the mean would
move if the warp kept on bending joins the discrepancy.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._covariance.maps import InputMap, Mixing, Warping, through
from .._typing import Floats, Ints
from .frozen import Process

_MOST_BEND = 1.0  # the most by which the warp's mean slope beyond an edge may change, as a share


@dataclass(frozen=True)
class WarpEdges:
    """A process's warp at its two ends. The process's maps are split into `before` and `after`.

    `after` starts with the warp, unless that is sampled. `ends` (2, input) are where the runs end,
    and `bends` are the warp's second derivatives at its outermost knots over its slopes there.
    """

    before: tuple[InputMap, ...]
    after: tuple[InputMap, ...]
    ends: Floats
    bends: Floats

    @classmethod
    def of(cls, process: Process) -> Self | None:
        """None if the process has no warp, or trusts it. A sampled warp is taken at the mode."""
        every = (*process.maps, *process.covariance.fixed_maps)
        warps = [(k, one) for k, one in enumerate(every) if isinstance(one, Warping)]
        if not (process.doubts_its_warp and warps):
            return None
        (place, warp), X = warps[0], process.runs.X
        for one in reversed(process.maps[place:]):
            assert isinstance(one, Warping | Mixing)
            X = one.inverse(X)
        gaps, rises = np.diff(warp.knots)[:, [0, -1]], np.diff(warp.slopes)[:, [0, -1]]
        bends = rises / np.where(gaps > 0, gaps, np.inf) / warp.slopes[:, [0, -1]]
        ends = np.array([X.min(axis=0), X.max(axis=0)])
        return cls(process.maps[:place], process.maps[place:], ends, bends.T)

    def bent(self, inputs: Floats) -> tuple[Ints, Floats]:
        """The positions of the points beyond the runs, and where the further bend takes them.

        Those places have been through all the process's maps.
        """
        X = through(self.before, inputs)
        beyond = X - np.clip(X, *self.ends)
        changes = np.where(beyond < 0, *self.bends) * beyond / 2
        shifts = beyond * np.clip(changes, -_MOST_BEND, _MOST_BEND)
        rows = np.flatnonzero(shifts.any(axis=1))
        return rows, through(self.after, X[rows] + shifts[rows]) if len(rows) else X[:0]
