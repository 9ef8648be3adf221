"""Read `threshold` and `side`: which values of the outputs count as a failure."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from .._data.arguments import check_choice
from .._data.labels import listed
from .._data.names import Names
from .._typing import Floats, Ints


@dataclass(frozen=True)
class Limits:
    """A run fails if any of the `outputs` passes its threshold. A sign is 1 above, and -1 below."""

    outputs: Ints
    thresholds: Floats
    signs: Floats

    @classmethod
    def of(cls, threshold: Any, side: Any, output: Any, output_names: np.ndarray) -> Self:
        names = Names.of_outputs(output_names)
        if not isinstance(threshold, Mapping):
            if output is None and len(output_names) > 1:
                raise ValueError(
                    f"The emulator has the outputs {listed(names.all)}. Say which one fails by "
                    "output, or give threshold as a dict with an entry for each that can."
                )
            threshold = {0 if output is None else output: threshold}
        elif output is not None:
            raise ValueError("threshold already names its outputs, so leave output out.")
        outputs = [names.place(one, "output") for one in threshold]
        values = list(threshold.values())
        if not (
            values and all(isinstance(one, Real) and np.isfinite(float(one)) for one in values)
        ):
            raise ValueError(f"threshold must be a finite number for each output; got {values!r}.")
        sides = [side] * len(outputs)
        if isinstance(side, Mapping):
            by_place = {names.place(one, "side"): own for one, own in side.items()}
            if lacking := [names.all[k] for k in outputs if k not in by_place]:
                raise ValueError(f"side, as a dict, needs an entry for {listed(lacking)} too.")
            sides = [by_place[k] for k in outputs]
        for own in sides:
            check_choice("side", own, ("below", "above"))
        signs = np.where(np.equal(sides, "above"), 1.0, -1.0)
        return cls(np.array(outputs), np.array(values, float), signs)

    def excess(self, values: Floats) -> Floats:
        """How far each limit is passed, positive for a failure. Outputs are the second axis."""
        own = np.moveaxis(values[:, self.outputs], 1, -1)
        return np.moveaxis(self.signs * (own - self.thresholds), -1, 1)
