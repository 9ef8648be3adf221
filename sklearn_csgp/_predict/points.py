"""New points, as the user gave them and after the maps of the pipeline."""

from dataclasses import dataclass
from typing import Any, Self

from sklearn import config_context

from .._utils.typing import Floats, Ints
from .._utils.validation import as_matrix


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
    with config_context(transform_output="default"):
        for step in maps:
            out.append(as_matrix(step.transform(out[-1])))
    return out
