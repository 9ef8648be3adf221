"""New points, as the user gave them and after the maps of the pipeline."""

from dataclasses import dataclass
from typing import Any, Self

from .._model.terms import transformed
from .._utils.typing import Floats, Ints


@dataclass(frozen=True)
class Points:
    """`inputs` are in the user's units, and `X` in the model's."""

    inputs: Floats
    X: Floats

    @classmethod
    def through(cls, maps: list[Any], inputs: Floats) -> Self:
        return cls(inputs, stages(maps, inputs)[-1])

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Ints | slice) -> "Points":
        return Points(self.inputs[rows], self.X[rows])


def stages(maps: list[Any], inputs: Floats) -> list[Floats]:
    """The inputs before each fitted map, and after the last."""
    out = [inputs]
    for step in maps:
        out.append(transformed(step, out[-1]))
    return out
